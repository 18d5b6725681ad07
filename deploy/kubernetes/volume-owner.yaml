# Optional: gives the volume to the pods' user, for storage that ignores fsGroup, as many ReadWriteMany volumes do.
# It runs as root, so the restricted pod standard refuses it. There, or where the storage squashes root, have an
# administrator set the owner instead.
apiVersion: batch/v1
kind: Job
metadata:
  name: afdask-volume-owner
spec:
  backoffLimit: 0
  template:
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      securityContext:
        runAsUser: 0
        seccompProfile: {type: RuntimeDefault}
      volumes:
        - {name: data, persistentVolumeClaim: {claimName: afdask-data}}
      containers:
        - name: owner
          image: busybox:1.37
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL], add: [CHOWN]}
          volumeMounts:
            - {name: data, mountPath: /data}
          args: [chown, "1000:1000", /data]
