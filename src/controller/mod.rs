//! The controller. One replica is the leader, which creates shards, scores them and grants tokens.
//!
//! Start at `leader`, which has the only loop. It feeds every change in the cluster into `state`, asks the modules
//! below what to do, and has `writer` do it. Those modules make no calls and read no clock, so their tests need no
//! cluster.
//!
//! | Module | Decides |
//! |---|---|
//! | `shard_write`, `backlog` | Which CacheShards to create, change or delete, and in what order |
//! | `shard_report` | What the planner in [`crate::schedule`] is told about a shard |
//! | `ledger` | What each node's Lease says, and when a token is free again |
//! | `summary`, `status` | A policy's totals, ranking and conditions |
//! | `publish` | When a status or a scoreboard is worth a write, and which Events follow |
//!
//! `fleet` and `policy` hold the leader's copy of the cluster's objects. `election` decides which replica leads.

mod backlog;
mod election;
mod fleet;
mod leader;
mod ledger;
mod metrics;
mod policy;
mod publish;
mod shard_report;
mod shard_write;
mod state;
mod status;
mod summary;
mod writer;

#[cfg(test)]
mod fixtures;

use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use gleaner_crds::HumanDuration;
use gleaner_crds::units::UnitError;
use gleaner_daemon::cluster::ClusterOptions;
use gleaner_daemon::events::Events;
use gleaner_daemon::logs::LogOptions;
use gleaner_daemon::probes::{self, ProbeState};
use gleaner_daemon::process;
use kube::{Api, Client};
use prometheus_client::registry::Registry;

use crate::retain;
use crate::signals::{Prometheus, PrometheusOptions};
use election::Election;
use metrics::Metrics;

const LEASE_DURATION_SECONDS: RangeInclusive<u64> = 2..=600;

// The flags of `gleaner controller`. This is a plain comment, because clap could show a doc comment as help.
#[derive(clap::Args, Clone, Debug)]
pub struct Options {
    /// Namespace for the Leases; the agents must be given the same
    #[arg(short, long, value_name = "NS")]
    namespace: String,
    /// Address for /metrics, /healthz and /readyz [default: none]
    #[arg(long, value_name = "ADDR", value_parser = probes::parse_listen_address)]
    listen: Option<SocketAddr>,
    /// How long a grant, and leadership, last without a renewal (2s to 10m)
    #[arg(long, value_name = "DURATION", default_value = "15s", value_parser = parse_lease_duration)]
    lease_duration: Duration,
    #[command(flatten)]
    prometheus: PrometheusOptions,
    #[command(flatten)]
    retain: retain::Options,
    #[command(flatten)]
    cluster: ClusterOptions,
    #[command(flatten)]
    logs: LogOptions,
}

#[derive(Debug, thiserror::Error)]
enum LeaseDurationError {
    #[error(transparent)]
    Malformed(#[from] UnitError),
    #[error("choose from 2s to 10m")]
    OutOfRange,
}

fn parse_lease_duration(text: &str) -> Result<Duration, LeaseDurationError> {
    let HumanDuration(duration) = text.parse()?;
    if !LEASE_DURATION_SECONDS.contains(&duration.as_secs()) {
        return Err(LeaseDurationError::OutOfRange);
    }
    Ok(duration)
}

/// The clients, settings and metrics that outlive any one term of leadership.
struct Context {
    client: Client,
    /// The namespace of the Leases and the scoreboards.
    namespace: String,
    lease_duration: Duration,
    prometheus: Option<Prometheus>,
    events: Events,
    metrics: Metrics,
    retain: Arc<retain::Setup>,
    retain_metrics: retain::Metrics,
    probe_state: Arc<ProbeState>,
}

/// Runs one replica of the controller, until it is told to stop or meets an error that it cannot retry.
pub async fn run(options: Options) -> anyhow::Result<()> {
    options.logs.install();
    let stop_requested = process::stop_requested()?;
    let identity = process::new_identity();
    let prometheus = Prometheus::new(&options.prometheus)?;
    let sources = options.retain.sources()?;
    let (client, server) = options.cluster.connect_with_address().await?;

    let mut registry = Registry::with_prefix("gleaner");
    let context = Context {
        events: Events::start(client.clone(), "gleaner-controller", &identity),
        metrics: Metrics::register(&mut registry),
        retain: Arc::new(retain::Setup::new(&options.retain, sources, client.clone(), server, &options.namespace)),
        retain_metrics: retain::Metrics::register(&mut registry),
        probe_state: ProbeState::new(),
        namespace: options.namespace,
        lease_duration: options.lease_duration,
        prometheus,
        client,
    };
    let probes = probes::serve(options.listen, registry, context.probe_state.clone()).await?;
    let leases = Api::namespaced(context.client.clone(), &context.namespace);
    let mut election = Election::new(leases, identity, context.lease_duration);

    let result = tokio::select! {
        result = lead_whenever_elected(&context, &mut election) => result,
        result = probes => result.map_err(Into::into),
        () = stop_requested => Ok(()),
    };

    // The grants stay as they are. The next leader takes them over, or they expire.
    election.resign().await;
    tracing::info!("stopped");
    result
}

/// Waits as a standby, leads until the term is lost, and becomes a standby again.
async fn lead_whenever_elected(context: &Context, election: &mut Election) -> anyhow::Result<()> {
    loop {
        let term = election.win(&context.probe_state).await;
        tracing::info!("leading");
        context.metrics.start_term();

        tokio::select! {
            result = leader::lead(context, &term) => result?,
            () = election.renew_until_lost(&term) => {}
        }

        tracing::warn!("no longer leading");
        context.metrics.end_term();
        context.retain_metrics.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lease_lasts_from_two_seconds_to_ten_minutes() {
        assert_eq!(parse_lease_duration("2s").unwrap(), Duration::from_secs(2));
        assert_eq!(parse_lease_duration("10m").unwrap(), Duration::from_secs(600));
        for text in ["1s", "10m1s"] {
            assert_eq!(parse_lease_duration(text).unwrap_err().to_string(), "choose from 2s to 10m");
        }
        assert!(parse_lease_duration("soon").unwrap_err().to_string().starts_with("\"soon\" is not a duration"));
    }
}
