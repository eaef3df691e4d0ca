# In place of an fstrim cron job: two nodes at a time, never a busy one, and at least weekly.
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
