# This policy keeps three caches on CI nodes within their limits, and trims the SSD under them at most once a day. See
# docs/directories.md and docs/trim.md.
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
      # If the SSD is not mounted here, the agent leaves this shard alone.
      mountPoint: /mnt/ssd
      directory: {layout: BazelDisk}
      eviction: {maxSize: 200Gi, maxAge: 14d, maxFilesystemPercent: 85}
    - name: go
      path: /mnt/ssd/go-build
      directory: {layout: GoBuild}
      eviction: {maxSize: 50Gi, maxFilesystemPercent: 85}
    - name: tools
      path: /mnt/ssd/tools
      # Each NAME/VERSION directory is kept or evicted as a whole.
      directory: {layout: Trees, depth: 2}
      eviction:
        maxAge: 30d
        pinned: ["toolchains/**"]
    - name: ssd
      path: /mnt/ssd
      trim: {minInterval: 1d}
