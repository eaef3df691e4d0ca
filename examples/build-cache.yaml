# This policy serves one build cache for Bazel, ccache, sccache and Gradle across the build nodes, with three copies of
# each blob. See docs/store.md for the chart values that it needs, and docs/pool.md for replication.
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
        # Two of the three replicas must take each write, so reads and writes go on while one node is down.
        replicas: 3
        tenants:
          - {name: experiments, quota: 50Gi}
      eviction:
        maxSize: 500Gi
        maxAge: 30d
        maxFilesystemPercent: 85
