# This is the policy that `make demo` runs. Its times are short, so that there is something to watch.
apiVersion: gleaner.dev/v1alpha1
kind: GcPolicy
metadata:
  name: demo
spec:
  nodeSelector:
    matchLabels: {pool: demo}
  scheduling:
    # At first the shards are only scored. The demo then switches to Targeted.
    mode: Observe
    rescoreInterval: 5s
    fleetTokens: 1
  shards:
    - name: builds
      path: /var/cache/builds
      directory: {}
      eviction:
        maxAge: 14d
        # The default, 3h, would protect the files that the demo has just made.
        minAge: 1s
