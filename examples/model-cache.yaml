# Hugging Face models on GPU nodes, evicted only at night and one node per zone at a time.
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
        minAge: 2d # under relatime a read shows only once a day
        pinned: ["models--meta-llama--*"]
