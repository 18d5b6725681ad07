# Set the image, the workers and the arguments here. Then start the run: kubectl apply -k deploy/kubernetes
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

images:
  - name: afdask
    newName: afdask  # Where you pushed the image.
    newTag: 0.2.0

patches:
  - target: {kind: DaskJob}
    patch: |
      # The number of workers. Each has 2 cores and 2 GiB.
      - op: add
        path: /spec/cluster/spec/worker/replicas
        value: 4
      # The arguments of `afdask run`. Put numbers in quotes, as in: --bootstraps, "100"
      - op: add
        path: /spec/job/spec/containers/0/args
        value: [--cohort, /data/cohort.zarr, --out, /data/study]

resources:
  - storage.yaml
  - network-policy.yaml
  - job.yaml  # Or cluster.yaml, for a standing cluster that notebooks connect to.
