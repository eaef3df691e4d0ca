//! The controller: one leader that stamps out shards, scores nodes and grants tokens.
//!
//! `leader` is the only loop, and the only owner of `state`. What it calls is
//! pure (`stamp`, `view`, `ledger`, `board`, `status`), except for `writer`,
//! which carries out what they decide.

mod board;
mod election;
mod fleet;
mod leader;
mod ledger;
mod metrics;
mod policy;
mod publish;
mod stamp;
mod state;
mod status;
mod view;
mod writer;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use gleaner_crds::Span;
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

#[derive(clap::Args, Clone, Debug)]
pub struct Options {
    /// Namespace for the Leases; the agents must be given the same
    #[arg(short, long, value_name = "NS")]
    namespace: String,
    /// Address for /metrics, /healthz and /readyz [default: none]
    #[arg(long, value_name = "ADDR", value_parser = probes::address)]
    listen: Option<SocketAddr>,
    /// How long a grant, and leadership, last without a renewal (2s to 10m)
    #[arg(long, value_name = "DURATION", default_value = "15s", value_parser = lease_duration)]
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

fn lease_duration(text: &str) -> Result<Duration, String> {
    let Span(duration) = text.parse().map_err(|error| format!("{error}"))?;
    (2..=600).contains(&duration.as_secs()).then_some(duration).ok_or_else(|| "choose from 2s to 10m".into())
}

/// What outlives any one term of leadership.
struct Context {
    client: Client,
    namespace: String,
    lease_duration: Duration,
    prometheus: Option<Prometheus>,
    events: Events,
    metrics: Metrics,
    retain: Arc<retain::Setup>,
    retain_metrics: retain::Metrics,
    probe_state: Arc<ProbeState>,
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    options.logs.install();
    let stop = process::stop_requested()?;
    let identity = process::identity();
    let prometheus = Prometheus::new(&options.prometheus)?;
    let sources = options.retain.sources()?;
    let (client, server) = options.cluster.locate().await?;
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
        result = serve_terms(&context, &mut election) => result,
        result = probes => result.map_err(Into::into),
        () = stop => Ok(()),
    };
    // Grants stay as they are: the next leader takes them over, or they expire.
    election.resign().await;
    tracing::info!("stopped");
    result
}

async fn serve_terms(context: &Context, election: &mut Election) -> anyhow::Result<()> {
    loop {
        let term = election.win(&context.probe_state).await;
        tracing::info!("leading");
        context.metrics.start_term();
        tokio::select! {
            result = leader::lead(context, &term) => result?,
            () = election.keep(&term) => {}
        }
        tracing::warn!("no longer leading");
        context.metrics.end_term();
        context.retain_metrics.clear();
    }
}
