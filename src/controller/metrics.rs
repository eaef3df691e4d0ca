//! The controller's metrics. They are by policy, and the agents export whatever is by node.

use std::time::Duration;

use gleaner_crds::policy::{SignalSource, Skip};
use gleaner_daemon::metrics::{Labels, register};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use super::policy::{Policy, Signals};
use super::summary::saturating_i64;
use crate::schedule::{ReleaseReason, Tokens};
use crate::signals::SignalsError;

/// Handles to the registered metrics. Clones share their values.
#[derive(Clone)]
pub struct Metrics {
    leader: Gauge,
    tokens: Family<Labels, Gauge>,
    fleet_tokens: Family<Labels, Gauge>,
    shards: Family<Labels, Gauge>,
    urgent_shards: Family<Labels, Gauge>,
    reclaimable_bytes: Family<Labels, Gauge>,
    signal_source: Family<Labels, Gauge>,
    signals_degraded: Family<Labels, Gauge>,
    grants: Family<Labels, Counter>,
    releases: Family<Labels, Counter>,
    rescores: Family<Labels, Counter>,
    api_writes: Family<Labels, Counter>,
    token_wait: Histogram,
    turn_duration: Histogram,
}

impl Metrics {
    pub fn register(registry: &mut Registry) -> Self {
        // The buckets run from a quarter of a second to 18 hours.
        let token_wait = Histogram::new(exponential_buckets(0.25, 4.0, 10));
        registry.register("token_wait_seconds", "How long a shard had work before it got a token", token_wait.clone());
        // The buckets run from 0.1 ms to 1.6 s.
        let turn_duration = Histogram::new(exponential_buckets(0.0001, 4.0, 8));
        registry.register("planner_turn_seconds", "How long one turn of the planner loop took", turn_duration.clone());

        Self {
            leader: register(registry, "leader", "1 on the leading controller"),
            tokens: register(registry, "policy_tokens", "Tokens that the policy's jobs hold"),
            fleet_tokens: register(registry, "policy_fleet_tokens", "The policy's budget"),
            shards: register(registry, "policy_shards", "Shards by state: Working, or the reason for a skip"),
            urgent_shards: register(
                registry,
                "policy_urgent_shards",
                "Shards that have waited maxWait, were asked for, or whose disk is filling",
            ),
            reclaimable_bytes: register(
                registry,
                "policy_reclaimable_bytes",
                "What the policy's shards could give back",
            ),
            signal_source: register(registry, "policy_signal_source", "1 for the source of pressure that is in force"),
            signals_degraded: register(
                registry,
                "policy_signals_degraded",
                "1 while Prometheus is configured and its answers cannot be used",
            ),
            grants: register(registry, "grants", "Tokens offered"),
            releases: register(registry, "releases", "Tokens that came back, by how"),
            rescores: register(registry, "rescores", "Re-scores, by how reading the signals went"),
            api_writes: register(
                registry,
                "api_writes",
                "Writes to the API server, apart from leader election and Events",
            ),
            token_wait,
            turn_duration,
        }
    }

    pub fn start_term(&self) {
        self.leader.set(1);
    }

    /// A standby knows nothing about the policies, so it exports none of their gauges.
    pub fn end_term(&self) {
        self.leader.set(0);
        self.clear_policy_gauges();
    }

    /// Drops every policy's gauges. Those of a policy that still exists come back with [`Self::set_policy_gauges`].
    pub fn clear_policy_gauges(&self) {
        self.tokens.clear();
        self.fleet_tokens.clear();
        self.shards.clear();
        self.urgent_shards.clear();
        self.reclaimable_bytes.clear();
        self.signal_source.clear();
        self.signals_degraded.clear();
    }

    /// Sets every gauge of the policy called `name`.
    pub fn set_policy_gauges(&self, name: &str, policy: &Policy, tokens_held: Tokens) {
        let summary = &policy.summary;
        let is_degraded = matches!(policy.signals, Signals::Failed(_));
        let labels = vec![("policy", name.to_string())];
        self.tokens.get_or_create(&labels).set(tokens_held.into());
        self.fleet_tokens.get_or_create(&labels).set(policy.object.spec.scheduling.fleet_tokens.into());
        self.urgent_shards.get_or_create(&labels).set(summary.urgent_count);
        self.reclaimable_bytes.get_or_create(&labels).set(saturating_i64(summary.reclaimable_bytes));
        self.signals_degraded.get_or_create(&labels).set(is_degraded.into());

        // Every state and source is set, so that one which no longer applies goes back to zero.
        for state in [None].into_iter().chain(Skip::ALL.map(Some)) {
            let labels = vec![("policy", name.to_string()), ("state", Skip::state_name(state))];
            self.shards.get_or_create(&labels).set(summary.count_in_state(state));
        }
        for source in [SignalSource::Prometheus, SignalSource::Agents] {
            let labels = vec![("policy", name.to_string()), ("source", format!("{source:?}"))];
            let is_in_force = policy.signal_source() == Some(source);
            self.signal_source.get_or_create(&labels).set(is_in_force.into());
        }
    }

    pub fn count_grant(&self, policy: &str, waited: Duration) {
        self.grants.get_or_create(&vec![("policy", policy.into())]).inc();
        self.token_wait.observe(waited.as_secs_f64());
    }

    pub fn count_release(&self, why: ReleaseReason) {
        self.releases.get_or_create(&vec![("how", format!("{why:?}"))]).inc();
    }

    pub fn count_rescore(&self, policy: &str, signals: &Signals) {
        let result = match signals {
            Signals::Failed(SignalsError::InvalidQuery(_) | SignalsError::Unevaluated(_)) => "InvalidQuery",
            Signals::Failed(SignalsError::Unavailable(_)) => "Unavailable",
            _ => "Ok",
        };
        self.rescores.get_or_create(&vec![("policy", policy.into()), ("result", result.into())]).inc();
    }

    /// Counts one write to an object of this `kind`, such as `Lease`.
    pub fn count_write(&self, kind: &'static str, has_succeeded: bool) {
        let result = if has_succeeded { "Ok" } else { "Error" };
        self.api_writes.get_or_create(&vec![("kind", kind.into()), ("result", result.into())]).inc();
    }

    /// Records how long one turn of the leader's loop took.
    pub fn observe_turn(&self, duration: Duration) {
        self.turn_duration.observe(duration.as_secs_f64());
    }
}
