# This agent configuration, for `gleaner-agent run --config`, defines the hook that examples/btrfs-balance.yaml names.
# The hook packs half-empty btrfs chunks together, which turns the emptied chunks back into unallocated space. The agent
# needs btrfs-progs, awk and CAP_SYS_ADMIN. See docs/hooks.md.
apiVersion: gleaner.dev/v1alpha1
kind: AgentConfig
hooks:
  - name: btrfs-balance
    run:
      command: [btrfs, balance, start, -dusage=50, /mnt/data]
      # btrfs takes SIGINT as a request to cancel the balance.
      stopSignal: SIGINT
    cancel:
      command: [btrfs, balance, cancel, /mnt/data]
    survey:
      # The survey prints the bytes that are allocated to data chunks and are not in use.
      command:
        - awk
        - 'BEGIN { while ((("btrfs filesystem df --raw " ARGV[1]) | getline) > 0) if (/^Data/) { split($0, f, /[=,]/); printf "%.0f", f[3] - f[5] } }'
        - /mnt/data
    minReclaimable: 1Gi
    interval: 1d
    timeout: 1h
    size: Heavy
