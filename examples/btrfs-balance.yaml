# This policy runs the hook that examples/agent/btrfs-balance.yaml defines. A policy can only name a hook: the command
# itself is in the agent's configuration. See docs/hooks.md.
apiVersion: gleaner.dev/v1alpha1
kind: GcPolicy
metadata:
  name: btrfs-balance
spec:
  nodeSelector:
    matchLabels: {filesystem: btrfs}
  shards:
    - name: balance
      # The hook starts only while the disk under this path is not busy.
      path: /mnt/data
      hook: {name: btrfs-balance}
