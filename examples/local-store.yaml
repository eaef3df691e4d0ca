# This policy serves a build cache on 127.0.0.1:8080, with no cluster. Run it with `gleaner-agent serve -f
# examples/local-store.yaml`. See docs/store.md.
apiVersion: gleaner.dev/v1alpha1
kind: GcPolicy
metadata:
  name: local-store
spec:
  # Every policy needs a nodeSelector, but `serve` ignores it.
  nodeSelector:
    matchLabels: {pool: local}
  shards:
    - name: cache
      path: /var/tmp/gleaner-store
      store: {port: 8080}
      eviction: {maxSize: 10Gi}
