groups:
  - name: gleaner
    rules:
      - alert: GleanerEvictedWhileProtected
        expr: increase(gleaner_shard_evicted_while_protected_total[1h]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.cache_shard }} removed an entry that was protected. Suspend its policy and report it."
      - alert: GleanerDiskFillingWithNothingEvictable
        expr: |
          max by (node) (gleaner_shard_filesystem_used_ratio > 0.9 and deriv(gleaner_shard_filesystem_used_ratio[30m]) >= 0)
          unless on (node) (gleaner_shard_filesystem_used_ratio > 0.9 and gleaner_shard_reclaimable_bytes{driver!="trim"} > 0)
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "A disk on {{ $labels.node }} is over 90% full, and Gleaner may remove nothing from it."
      - alert: GleanerNoLeader
        expr: absent(gleaner_leader == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No controller is leading, so only emergency jobs run.
      - alert: GleanerStaleSignals
        expr: max by (policy) (gleaner_policy_signals_degraded or gleaner_policy_shards{state="NoSignal"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Policy {{ $labels.policy }} cannot use Prometheus, or has nodes with no signal."
      - alert: GleanerNodeStarved
        expr: max by (node, policy) (gleaner_shard_waiting_seconds) > 24 * 3600
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} has had work and no job for a day. `gleaner explain {{ $labels.node }}` says why."
      - alert: GleanerShardStalled
        expr: count by (policy) (gleaner_shard_stalled == 1)
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Shards of policy {{ $labels.policy }} cannot work. `kubectl get shards` says why."
      - alert: GleanerStoreRefusingWrites
        expr: sum by (policy, shard) (rate(gleaner_store_requests_total{result="Full"}[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Store {{ $labels.policy }}/{{ $labels.shard }} is full of protected blobs, or a tenant is at its quota."
      - alert: GleanerPoolBelowQuorum
        expr: count by (policy, shard) (gleaner_pool_ready == 0)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Shards of {{ $labels.policy }}/{{ $labels.shard }} reach too few of their peers."
      - alert: GleanerRetainNeedsAttention
        expr: |
          max by (source) (gleaner_retain_shards{state=~"NeedsApproval|Refused"}) > 0
          or max by (source) (increase(gleaner_retain_cycles_total{result="Failed"}[3h])) > 2
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Retain from {{ $labels.source }} is failing or waits for an approval. `gleaner status` says which."
