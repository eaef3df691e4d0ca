# For `gleaner-agent serve -f examples/local-store.yaml`: a cache on 127.0.0.1:8080, with no cluster.
apiVersion: gleaner.dev/v1alpha1
kind: GcPolicy
metadata:
  name: local-store
spec:
  nodeSelector: # which `serve` ignores
    matchLabels: {pool: local}
  shards:
    - name: cache
      path: /var/tmp/gleaner-store
      store: {port: 8080}
      eviction: {maxSize: 10Gi}
