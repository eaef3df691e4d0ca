# This policy runs the hook that examples/agent/rustup-toolchains.yaml defines. Only rustup can remove a toolchain safely.
# See docs/hooks.md.
apiVersion: gleaner.dev/v1alpha1
kind: GcPolicy
metadata:
  name: rustup-toolchains
spec:
  nodeSelector:
    matchLabels: {pool: ci}
  shards:
    - name: rustup
      # The hook starts only while the disk under this path is not busy.
      path: /var/cache/rustup
      hook: {name: rustup-toolchains}
