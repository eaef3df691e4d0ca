# This policy runs the hook that examples/agent/uv-cache.yaml defines. Only uv itself can clean its cache safely.
# See docs/hooks.md.
apiVersion: gleaner.dev/v1alpha1
kind: GcPolicy
metadata:
  name: uv-cache
spec:
  nodeSelector:
    matchLabels: {pool: ci}
  shards:
    - name: uv
      # The hook starts only while the disk under this path is not busy.
      path: /var/cache/uv
      hook: {name: uv-cache}
