# This policy replaces an fstrim cron job. It trims two nodes at a time, and waits while a node's disk is busy. A node
# is due once 50 GiB has been freed on it, and at least once a week. See docs/trim.md.
apiVersion: gleaner.dev/v1alpha1
kind: GcPolicy
metadata:
  name: trim-only
spec:
  nodeSelector:
    matchLabels: {disk: local-ssd}
  scheduling:
    fleetTokens: 2
  shards:
    - name: ssd
      path: /mnt/ssd
      trim: {minFreed: 50Gi, maxInterval: 7d}
