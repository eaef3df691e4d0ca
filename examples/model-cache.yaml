# This policy evicts Hugging Face models from GPU nodes. Its jobs run only at night, and only one at a time in each
# zone. See docs/directories.md and docs/scheduling.md.
apiVersion: gleaner.dev/v1alpha1
kind: GcPolicy
metadata:
  name: model-cache
spec:
  nodeSelector:
    matchLabels: {pool: gpu}
  scheduling:
    spread: {maxTokens: 1}
    windows:
      - {start: "22:00", end: "05:00", timeZone: Europe/Berlin}
  shards:
    - name: hub
      path: /mnt/models/hub
      directory: {layout: HuggingFace}
      eviction:
        maxFilesystemPercent: 80
        # A relatime mount records a file's reads only once a day, so minAge must be longer than a day.
        minAge: 2d
        pinned: ["models--meta-llama--*"]
