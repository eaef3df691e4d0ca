# This agent configuration, for `gleaner-agent run --config`, defines the hook that examples/uv-cache.yaml names.
# The hook has uv empty its own cache once that has grown to 20 GiB. uv cannot remove only its least recently used
# packages. The agent's image needs uv. See docs/hooks.md.
apiVersion: gleaner.dev/v1alpha1
kind: AgentConfig
hooks:
  - name: uv-cache
    run:
      # uv waits until no other uv process is using the cache. Environments that are already installed keep their
      # files, unless they were made with `--link-mode symlink`.
      command: [uv, cache, clean, --no-config, --cache-dir, /var/cache/uv]
    survey:
      command: [uv, cache, size, --no-config, --cache-dir, /var/cache/uv]
    # The survey reports the whole cache, so this is the limit on its size.
    minReclaimable: 20Gi
    surveyInterval: 10m
