# For `gleaner-agent run --config`. Packs half-empty btrfs chunks together, which returns
# their space to the unallocated pool. The agent needs btrfs-progs, awk and CAP_SYS_ADMIN.
apiVersion: gleaner.dev/v1alpha1
kind: AgentConfig
hooks:
  - name: btrfs-balance
    run:
      command: [btrfs, balance, start, -dusage=50, /mnt/data]
      stopSignal: SIGINT # btrfs takes this as a request to cancel
    cancel:
      command: [btrfs, balance, cancel, /mnt/data]
    survey:
      # Allocated less used, in the data chunks.
      command:
        - awk
        - 'BEGIN { while ((("btrfs filesystem df --raw " ARGV[1]) | getline) > 0) if (/^Data/) { split($0, f, /[=,]/); printf "%.0f", f[3] - f[5] } }'
        - /mnt/data
    minReclaimable: 1Gi
    interval: 1d
    timeout: 1h
    size: Heavy
