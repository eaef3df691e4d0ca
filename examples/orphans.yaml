# This policy moves the files whose row in a database is gone to a trash. The source `catalog`, which lists the live
# keys, must be defined in the controller's configuration. See docs/retain.md.
apiVersion: gleaner.dev/v1alpha1
kind: GcPolicy
metadata:
  name: orphans
spec:
  nodeSelector:
    matchLabels: {pool: storage}
  # Remove dryRun once `kubectl get shards -o yaml` shows the counts of orphans that you expect.
  dryRun: true
  shards:
    - name: pieces
      path: /mnt/ssd/pieces
      directory: {}
      retain:
        source: catalog
        # A file's key is the capture groups joined together, so ab/cdef.piece has the key abcdef.
        keyPattern: '(..)/(.+)\.piece'
