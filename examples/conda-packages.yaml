# This policy runs the hook that examples/agent/conda-packages.yaml defines. Only conda itself can clean its cache safely.
# See docs/hooks.md.
apiVersion: gleaner.dev/v1alpha1
kind: GcPolicy
metadata:
  name: conda-packages
spec:
  nodeSelector:
    matchLabels: {pool: ci}
  shards:
    - name: conda
      # The hook starts only while the disk under this path is not busy.
      path: /var/cache/conda
      hook: {name: conda-packages}
