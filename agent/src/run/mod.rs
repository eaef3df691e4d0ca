//! `gleaner-agent run`: the node agent.
//!
//! The [`supervisor`] watches this node's CacheShards and keeps one [`worker`] thread running for each. It
//! also watches the Node and the policies, and gives each worker an [`assignment`] that says what it may do. The
//! [`grant_watcher`] reads the node's Lease, which carries its tokens. A worker surveys its shard, and runs a [`job`]
//! when it is given a token or finds an [`emergency`]. It answers the controller through the shard's [`status`].

mod api_server;
mod assignment;
mod cluster_view;
mod emergency;
mod grant_watcher;
mod job;
mod metrics;
mod node;
mod status;
mod supervisor;
mod survey_schedule;
#[cfg(test)]
mod testing;
mod worker;

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use gleaner_crds::{HumanDuration, names};
use gleaner_daemon::cluster::ClusterOptions;
use gleaner_daemon::logs::LogOptions;
use gleaner_daemon::probes::{self, ProbeState};
use gleaner_daemon::process;
use prometheus_client::registry::Registry;
use tokio::runtime::Handle;

use crate::config::AgentConfig;
use crate::factory::DriverFactory;
use crate::host::{Host, HostOptions};
use crate::stores::{SecretOptions, ServerOptions, StoreCollector, Stores};
use api_server::KubeApiServer;
use emergency::EmergencySlot;
use grant_watcher::GrantWatcher;
use metrics::Metrics;
use node::NodeContext;
use supervisor::Supervisor;

/// How much memory each directory shard may use for its list of entries to evict.
const SHORTLIST_BYTES: usize = 8 << 20;
const MIN_SURVEY_INTERVAL: Duration = Duration::from_secs(1);

/// The flags of `gleaner-agent run`.
#[derive(clap::Args, Debug)]
pub struct Options {
    /// The Node that this agent runs on
    #[arg(long, value_name = "NODE", env = "NODE_NAME", value_parser = names::parse_node_name)]
    node_name: String,
    /// The controller's namespace, where the Leases are
    #[arg(short, long, value_name = "NS")]
    namespace: String,
    #[command(flatten)]
    host: HostOptions,
    /// Address for /metrics, /healthz and /readyz [default: none]
    #[arg(long, value_name = "ADDR", value_parser = probes::parse_listen_address)]
    listen: Option<SocketAddr>,
    /// File that defines the hooks and buckets that policies may name
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Socket of a `gleaner-agent trim-helper` [default: trim in this process]
    #[arg(long, value_name = "FILE")]
    trim_socket: Option<PathBuf>,
    /// Shortest time between routine surveys; large and quiet shards get longer
    #[arg(long, value_name = "DURATION", default_value = "10s")]
    survey_interval: HumanDuration,
    /// Where stores listen, and where their peers find them
    #[arg(long, value_name = "IP", default_value = "127.0.0.1", value_parser = parse_store_address, help_heading = "Store")]
    store_address: IpAddr,
    /// Let anyone who can reach a store write to it
    #[arg(long, conflicts_with = "store_read_token_file", help_heading = "Store")]
    store_anonymous_writes: bool,
    #[command(flatten)]
    secrets: SecretOptions,
    #[command(flatten)]
    cluster: ClusterOptions,
    #[command(flatten)]
    logs: LogOptions,
}

/// The value of `--store-address` is not an address that a peer could connect to.
#[derive(Debug, thiserror::Error)]
#[error("give one IP address of this pod, with no port: peers are told to use it")]
struct BadStoreAddress;

fn parse_store_address(text: &str) -> Result<IpAddr, BadStoreAddress> {
    match text.parse::<IpAddr>() {
        Ok(address) if !address.is_unspecified() => Ok(address),
        _ => Err(BadStoreAddress),
    }
}

/// Runs the agent until it is told to stop, or until one of its parts fails.
pub async fn run(options: Options) -> anyhow::Result<()> {
    options.logs.install();
    let stop_requested = process::stop_requested()?;
    let config = AgentConfig::load(options.config.as_deref())?;
    let access = options.secrets.load_and_refresh(options.store_anonymous_writes, &Handle::current())?;
    let client = options.cluster.connect().await?;

    let server_options = ServerOptions { address: options.store_address, access, cluster: Some(client.clone()) };
    let stores = Arc::new(Stores::served(server_options));
    let node_label = ("node".into(), options.node_name.clone().into());
    let mut registry = Registry::with_prefix_and_labels("gleaner", std::iter::once(node_label));
    registry.register_collector(Box::new(StoreCollector(stores.clone())));

    let node = Arc::new(NodeContext {
        identity: process::new_identity(),
        factory: DriverFactory {
            host: Arc::new(Host::new(options.host.clone())),
            config,
            stores: stores.clone(),
            trim_socket: options.trim_socket,
            runtime: Handle::current(),
            shortlist_bytes: SHORTLIST_BYTES,
        },
        grants: GrantWatcher::default(),
        emergency_slot: EmergencySlot::default(),
        api_server: Box::new(KubeApiServer::new(client.clone(), &options.node_name)),
        metrics: Metrics::register(&mut registry),
        survey_interval: options.survey_interval.0.max(MIN_SURVEY_INTERVAL),
    });
    let probe_state = ProbeState::new();
    let probe_server = probes::serve(options.listen, registry, probe_state.clone()).await?;
    let mut supervisor = Supervisor::new(node.clone(), client.clone(), options.host);
    tracing::info!(node = options.node_name, agent = node.identity, "started");

    let result = tokio::select! {
        result = supervisor.run(&options.node_name, &probe_state) => result,
        () = node.grants.run(&client, &options.namespace, &options.node_name) => Ok(()),
        () = stores.track_readiness(&probe_state) => Ok(()),
        result = probe_server => result.map_err(Into::into),
        () = stop_requested => Ok(()),
    };
    supervisor.stop_all().await;
    tracing::info!("stopped");
    result
}
