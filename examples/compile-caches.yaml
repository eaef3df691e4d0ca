# This policy evicts compiled kernels and graphs from GPU nodes. See docs/directories.md.
apiVersion: gleaner.dev/v1alpha1
kind: GcPolicy
metadata:
  name: compile-caches
spec:
  nodeSelector:
    matchLabels: {pool: gpu}
  shards:
    - name: triton
      # This is TRITON_CACHE_DIR.
      path: /mnt/cache/triton
      directory: {layout: Triton}
      # A relatime mount records a file's reads only once a day, so minAge must be longer than a day.
      eviction: {maxSize: 10Gi, maxAge: 30d, minAge: 2d}
    - name: inductor
      # Each workload has a directory in here as its TORCHINDUCTOR_CACHE_DIR, which is kept or evicted as a whole.
      path: /mnt/cache/inductor
      directory: {layout: Trees}
      eviction: {maxSize: 20Gi, maxAge: 30d, minAge: 2d}
    - name: vllm
      # vLLM makes a directory in here for each model and configuration.
      path: /mnt/cache/vllm/torch_compile_cache/torch_aot_compile
      directory: {layout: Trees}
      eviction: {maxSize: 20Gi, maxAge: 30d, minAge: 2d}
