# Build caches on CI nodes, with a daily trim of the SSD under them.
apiVersion: gleaner.dev/v1alpha1
kind: GcPolicy
metadata:
  name: ci-runners
spec:
  nodeSelector:
    matchLabels: {pool: ci}
  shards:
    - name: bazel
      path: /mnt/ssd/bazel-disk
      mountPoint: /mnt/ssd # do nothing if the SSD is not mounted
      directory: {layout: BazelDisk}
      eviction: {maxSize: 200Gi, maxAge: 14d, maxFilesystemPercent: 85}
    - name: go
      path: /mnt/ssd/go-build
      directory: {layout: GoBuild}
      eviction: {maxSize: 50Gi, maxFilesystemPercent: 85}
    - name: tools
      path: /mnt/ssd/tools
      directory: {layout: Trees, depth: 2} # NAME/VERSION goes whole or not at all
      eviction:
        maxAge: 30d
        pinned: ["toolchains/**"]
    - name: ssd
      path: /mnt/ssd
      trim: {minInterval: 1d}
