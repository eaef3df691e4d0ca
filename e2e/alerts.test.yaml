# For `promtool test rules`. Each alert fires for its cause, and not for what merely resembles it.
rule_files: [../charts/gleaner/files/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'gleaner_shard_evicted_while_protected_total{cache_shard="bad"}', values: 0 0 1x10}
      - {series: 'gleaner_shard_evicted_while_protected_total{cache_shard="good"}', values: 0x12}
    alert_rule_test:
      - {eval_time: 1m, alertname: GleanerEvictedWhileProtected}
      - eval_time: 5m
        alertname: GleanerEvictedWhileProtected
        exp_alerts:
          - exp_labels: {severity: critical, cache_shard: bad}
            exp_annotations: {summary: bad removed an entry that was protected. Suspend its policy and report it.}

  - interval: 1m
    input_series:
      - {series: 'gleaner_shard_filesystem_used_ratio{node="stuck", driver="directory"}', values: 0.91+0.001x40}
      - {series: 'gleaner_shard_reclaimable_bytes{node="stuck", driver="directory"}', values: 0x40}
      - {series: 'gleaner_shard_filesystem_used_ratio{node="stuck", driver="trim"}', values: 0.91+0.001x40}
      - {series: 'gleaner_shard_reclaimable_bytes{node="stuck", driver="trim"}', values: 999x40}
      - {series: 'gleaner_shard_filesystem_used_ratio{node="waiting", driver="directory"}', values: 0.91+0.001x40}
      - {series: 'gleaner_shard_reclaimable_bytes{node="waiting", driver="directory"}', values: 999x40}
      - {series: 'gleaner_shard_filesystem_used_ratio{node="draining", driver="directory"}', values: 0.99-0.001x40}
    alert_rule_test:
      - eval_time: 30m
        alertname: GleanerDiskFillingWithNothingEvictable
        exp_alerts:
          - exp_labels: {severity: warning, node: stuck}
            exp_annotations: {summary: "A disk on stuck is over 90% full, and Gleaner may remove nothing from it."}

  - interval: 1m
    input_series:
      - {series: 'gleaner_leader{pod="a"}', values: 1x5 0x20}
      - {series: 'gleaner_leader{pod="b"}', values: 0x6 1x3 stale}
    alert_rule_test:
      - {eval_time: 10m, alertname: GleanerNoLeader}
      - eval_time: 20m
        alertname: GleanerNoLeader
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "No controller is leading, so only emergency jobs run."}

  - interval: 1m
    input_series:
      - {series: 'gleaner_policy_signals_degraded{policy="outage"}', values: 1x30}
      - {series: 'gleaner_policy_signals_degraded{policy="blip"}', values: 0x15 1x3 0x12}
      - {series: 'gleaner_policy_signals_degraded{policy="gap"}', values: 0x30}
      - {series: 'gleaner_policy_shards{policy="gap", state="NoSignal"}', values: 3x30}
    alert_rule_test:
      - eval_time: 18m
        alertname: GleanerStaleSignals
        exp_alerts:
          - exp_labels: {severity: warning, policy: gap}
            exp_annotations: {summary: "Policy gap cannot use Prometheus, or has nodes with no signal."}
          - exp_labels: {severity: warning, policy: outage}
            exp_annotations: {summary: "Policy outage cannot use Prometheus, or has nodes with no signal."}

  - interval: 1m
    input_series:
      - {series: 'gleaner_shard_waiting_seconds{node="a", policy="p"}', values: 86000+60x40}
      - {series: 'gleaner_shard_waiting_seconds{node="b", policy="p"}', values: 0+60x40}
      - {series: 'gleaner_shard_stalled{node="a", policy="p"}', values: 1x40}
      - {series: 'gleaner_shard_stalled{node="a", policy="q"}', values: 0x40}
    alert_rule_test:
      - {eval_time: 5m, alertname: GleanerNodeStarved}
      - eval_time: 10m
        alertname: GleanerNodeStarved
        exp_alerts:
          - exp_labels: {severity: warning, node: a, policy: p}
            exp_annotations: {summary: "a has had work and no job for a day. `gleaner explain a` says why."}
      - eval_time: 35m
        alertname: GleanerShardStalled
        exp_alerts:
          - exp_labels: {severity: warning, policy: p}
            exp_annotations: {summary: "Shards of policy p cannot work. `kubectl get shards` says why."}

  - interval: 1m
    input_series:
      - {series: 'gleaner_store_requests_total{policy="p", shard="full", result="Full"}', values: 0+5x40}
      - {series: 'gleaner_store_requests_total{policy="p", shard="once", result="Full"}', values: 0 9x40}
      - {series: 'gleaner_pool_ready{policy="p", shard="cut"}', values: 0x40}
      - {series: 'gleaner_pool_ready{policy="p", shard="well"}', values: 1x40}
      - {series: 'gleaner_retain_shards{source="waiting", state="NeedsApproval"}', values: 1x40}
      - {series: 'gleaner_retain_shards{source="well", state="Swept"}', values: 9x40}
      - {series: 'gleaner_retain_cycles_total{source="well", result="Failed"}', values: 0 1x40}
      - {series: 'gleaner_retain_cycles_total{source="failing", result="Failed"}', values: 0+1x40}
    alert_rule_test:
      - eval_time: 40m
        alertname: GleanerStoreRefusingWrites
        exp_alerts:
          - exp_labels: {severity: warning, policy: p, shard: full}
            exp_annotations: {summary: "Store p/full is full of protected blobs, or a tenant is at its quota."}
      - eval_time: 40m
        alertname: GleanerPoolBelowQuorum
        exp_alerts:
          - exp_labels: {severity: warning, policy: p, shard: cut}
            exp_annotations: {summary: Shards of p/cut reach too few of their peers.}
      - eval_time: 40m
        alertname: GleanerRetainNeedsAttention
        exp_alerts:
          - exp_labels: {severity: warning, source: waiting}
            exp_annotations: {summary: "Retain from waiting is failing or waits for an approval. `gleaner status` says which."}
          - exp_labels: {severity: warning, source: failing}
            exp_annotations: {summary: "Retain from failing is failing or waits for an approval. `gleaner status` says which."}
