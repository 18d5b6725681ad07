# A standing cluster for Jupyter. The notebook's pod needs the label afdask-client: "true", the same
# version of afdask, and the afdask-data volume at /data. kustomization.yaml sets the image.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: afdask
  labels:
    app.kubernetes.io/name: afdask  # The operator copies it to every pod, for the network policy.
spec:
  worker:
    replicas: 4
    spec:
      automountServiceAccountToken: false
      securityContext: &pod-security
        runAsNonRoot: true
        runAsUser: 1000
        runAsGroup: 1000
        fsGroup: 1000
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      volumes: &volumes
        - {name: data, persistentVolumeClaim: {claimName: afdask-data}}
        - {name: cache, emptyDir: {}}
        - {name: tmp, emptyDir: {}}
      containers:
        - name: worker
          image: &image afdask
          securityContext: &container-security
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts: &mounts
            - {name: data, mountPath: /data}
            - {name: cache, mountPath: /cache}
            - {name: tmp, mountPath: /tmp}
          # The operator sets DASK_WORKER_NAME and DASK_SCHEDULER_ADDRESS.
          args: [dask, worker, --name, $(DASK_WORKER_NAME), --host, $(POD_IP), --nthreads, "2",
                 --memory-limit, 1800MiB, --no-dashboard, --dashboard-address, "127.0.0.1:0"]
          env:
            - name: POD_IP
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
          resources:
            requests: {cpu: "2", memory: 2Gi}
            limits: {memory: 2Gi}
  scheduler:
    spec:
      automountServiceAccountToken: false
      securityContext: *pod-security
      volumes: *volumes
      containers:
        - name: scheduler
          image: *image
          securityContext: *container-security
          volumeMounts: *mounts
          # All of the pod's addresses, since kubectl port-forward connects to its loopback.
          args: [dask, scheduler, --host, 0.0.0.0, --port, "8786", --dashboard-address, "0.0.0.0:8787"]
          env:
            # Pods are evicted for reasons of their own, so their tasks get more tries than Dask's 3.
            - {name: DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES, value: "10"}
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          readinessProbe:
            httpGet: {port: http-dashboard, path: /health}
          resources:
            requests: {cpu: 500m, memory: 1Gi}
            limits: {memory: 1Gi}
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: afdask
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
        - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
