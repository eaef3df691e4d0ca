# This policy evicts the KV-cache blocks that vLLM or llm-d offload to a local NVMe drive. The blocks turn over within
# minutes, so mount the drive with strictatime,lazytime. Every read then counts as a use. See docs/directories.md.
apiVersion: gleaner.dev/v1alpha1
kind: GcPolicy
metadata:
  name: kv-offload
spec:
  nodeSelector:
    matchLabels: {pool: inference}
  scheduling:
    rescoreInterval: 15s
    fleetTokens: 50
  shards:
    - name: blocks
      path: /mnt/nvme/kv
      mountPoint: /mnt/nvme
      directory: {layout: KvBlocks}
      eviction:
        maxFilesystemPercent: 80
        maxInodePercent: 80
        headroomPercent: 10
        minAge: 10m
      hotWhen: {latencyMilliseconds: 5, queueDepth: 128}
