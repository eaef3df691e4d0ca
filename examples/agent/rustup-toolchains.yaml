# This agent configuration, for `gleaner-agent run --config`, defines the hook that examples/rustup-toolchains.yaml names.
# The hook has rustup uninstall each toolchain that nobody has run for 30 days, except the default one. It goes by access
# times, so the disk must not be mounted with noatime. The agent's image needs rustup and a shell. See docs/hooks.md.
apiVersion: gleaner.dev/v1alpha1
kind: AgentConfig
hooks:
  - name: rustup-toolchains
    run:
      command:
        - sh
        - -ec
        - &script |
          cd "$RUSTUP_HOME/toolchains"
          kibibytes=0
          # A toolchain that was added with `rustup toolchain link` is not a directory, and cannot be installed again.
          for name in $(find . -mindepth 1 -maxdepth 1 -type d -mtime +29 | cut -c3-); do
            grep -qxF "default_toolchain = \"$name\"" ../settings.toml && continue
            [ -n "$(find "$name/bin" -type f -atime -30)" ] && continue
            kibibytes=$((kibibytes + $(du -sk "$name" | cut -f1)))
            [ "$0" = survey ] || rustup toolchain uninstall "$name"
          done
          echo $((kibibytes * 1024))
        - run
      env: {RUSTUP_HOME: /var/cache/rustup}
    survey:
      command: [sh, -ec, *script, survey]
      env: {RUSTUP_HOME: /var/cache/rustup}
    interval: 1d
    surveyInterval: 1h
