# Files whose row in a database is gone go to a trash. The controller defines the source `catalog`.
apiVersion: gleaner.dev/v1alpha1
kind: GcPolicy
metadata:
  name: orphans
spec:
  nodeSelector:
    matchLabels: {pool: storage}
  dryRun: true # until `kubectl get shards -o yaml` shows counts that you believe
  shards:
    - name: pieces
      path: /mnt/ssd/pieces
      directory: {}
      retain:
        source: catalog
        keyPattern: '(..)/(.+)\.piece' # ab/cdef.piece has the key abcdef
