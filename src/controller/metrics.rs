//! The controller's metrics. They are by policy: what is by node comes from the agents.

use std::time::Duration;

use gleaner_crds::policy::{SignalSource, Skip};
use gleaner_daemon::metrics::{Labels, add};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use super::policy::{Policy, Signals};
use crate::schedule::{Release, Tokens};
use crate::signals::Failure;

#[derive(Clone)]
pub struct Metrics {
    leader: Gauge,
    tokens: Family<Labels, Gauge>,
    fleet_tokens: Family<Labels, Gauge>,
    shards: Family<Labels, Gauge>,
    urgent: Family<Labels, Gauge>,
    reclaimable: Family<Labels, Gauge>,
    source: Family<Labels, Gauge>,
    degraded: Family<Labels, Gauge>,
    grants: Family<Labels, Counter>,
    releases: Family<Labels, Counter>,
    rescores: Family<Labels, Counter>,
    writes: Family<Labels, Counter>,
    token_wait: Histogram,
    turn: Histogram,
}

impl Metrics {
    pub fn register(registry: &mut Registry) -> Self {
        let token_wait = Histogram::new(exponential_buckets(0.25, 4.0, 10));
        registry.register("token_wait_seconds", "How long a shard had work before it got a token", token_wait.clone());
        let turn = Histogram::new(exponential_buckets(0.0001, 4.0, 8));
        registry.register("planner_turn_seconds", "How long one turn of the planner loop took", turn.clone());
        Self {
            leader: add(registry, "leader", "1 on the leading controller"),
            tokens: add(registry, "policy_tokens", "Tokens that the policy's jobs hold"),
            fleet_tokens: add(registry, "policy_fleet_tokens", "The policy's budget"),
            shards: add(registry, "policy_shards", "Shards by state: Working, or the reason for a skip"),
            urgent: add(
                registry,
                "policy_urgent_shards",
                "Shards that have waited maxWait, were asked for, or whose disk is filling",
            ),
            reclaimable: add(registry, "policy_reclaimable_bytes", "What the policy's shards could give back"),
            source: add(registry, "policy_signal_source", "1 for the source of pressure that is in force"),
            degraded: add(
                registry,
                "policy_signals_degraded",
                "1 while Prometheus is configured and its answers cannot be used",
            ),
            grants: add(registry, "grants", "Tokens offered"),
            releases: add(registry, "releases", "Tokens that came back, by how"),
            rescores: add(registry, "rescores", "Re-scores, by how reading the signals went"),
            writes: add(registry, "api_writes", "Writes to the API server, apart from leader election and Events"),
            token_wait,
            turn,
        }
    }

    pub fn start_term(&self) {
        self.leader.set(1);
    }

    pub fn end_term(&self) {
        self.leader.set(0);
        self.forget_policies();
    }

    /// Drops every policy's gauges. Those that still exist come back with the next `show`.
    pub fn forget_policies(&self) {
        for family in [
            &self.tokens,
            &self.fleet_tokens,
            &self.shards,
            &self.urgent,
            &self.reclaimable,
            &self.source,
            &self.degraded,
        ] {
            family.clear();
        }
    }

    pub fn show(&self, name: &str, policy: &Policy, held: Tokens) {
        let set = |family: &Family<Labels, Gauge>, extra: Option<(&'static str, String)>, value: i64| {
            family.get_or_create(&[("policy", name.to_string())].into_iter().chain(extra).collect()).set(value);
        };
        set(&self.tokens, None, held.into());
        set(&self.fleet_tokens, None, policy.object.spec.scheduling.fleet_tokens.into());
        set(&self.urgent, None, policy.board.urgent);
        set(&self.reclaimable, None, policy.board.reclaimable.try_into().unwrap_or(i64::MAX));
        set(&self.degraded, None, matches!(policy.signals, Signals::Failed(_)).into());
        for state in [None].into_iter().chain(Skip::ALL.map(Some)) {
            set(
                &self.shards,
                Some(("state", Skip::state(state))),
                policy.board.states.get(&state).copied().unwrap_or(0),
            );
        }
        for source in [SignalSource::Prometheus, SignalSource::Agents] {
            set(&self.source, Some(("source", format!("{source:?}"))), (policy.source() == Some(source)).into());
        }
    }

    pub fn count_grant(&self, policy: &str, waited: Duration) {
        self.grants.get_or_create(&vec![("policy", policy.into())]).inc();
        self.token_wait.observe(waited.as_secs_f64());
    }

    pub fn count_release(&self, why: Release) {
        self.releases.get_or_create(&vec![("how", format!("{why:?}"))]).inc();
    }

    pub fn count_rescore(&self, policy: &str, signals: &Signals) {
        let result = match signals {
            Signals::Failed(Failure::InvalidQuery(_) | Failure::Unevaluated(_)) => "InvalidQuery",
            Signals::Failed(Failure::Unavailable(_)) => "Unavailable",
            _ => "Ok",
        };
        self.rescores.get_or_create(&vec![("policy", policy.into()), ("result", result.into())]).inc();
    }

    pub fn count_write(&self, kind: &'static str, ok: bool) {
        self.writes
            .get_or_create(&vec![("kind", kind.into()), ("result", if ok { "Ok" } else { "Error" }.into())])
            .inc();
    }

    pub fn time_turn(&self, took: Duration) {
        self.turn.observe(took.as_secs_f64());
    }
}
