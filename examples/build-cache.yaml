# One cache for Bazel, ccache, sccache and Gradle across the build nodes, with three copies of each blob.
apiVersion: gleaner.dev/v1alpha1
kind: GcPolicy
metadata:
  name: build-cache
spec:
  nodeSelector:
    matchLabels: {pool: ci}
  shards:
    - name: remote
      path: /mnt/ssd/gleaner
      mountPoint: /mnt/ssd
      store:
        port: 8080
        memory: 128Mi
        replicas: 3 # two must take a write, so all goes on while a node is down
        tenants:
          - {name: experiments, quota: 50Gi}
      eviction:
        maxSize: 500Gi
        maxAge: 30d
        maxFilesystemPercent: 85
