# Runs the hook that agent/btrfs-balance.yaml defines. A policy can name a hook, and no more.
apiVersion: gleaner.dev/v1alpha1
kind: GcPolicy
metadata:
  name: btrfs-balance
spec:
  nodeSelector:
    matchLabels: {filesystem: btrfs}
  shards:
    - name: balance
      path: /mnt/data # the disk whose load decides when it may run
      hook: {name: btrfs-balance}
