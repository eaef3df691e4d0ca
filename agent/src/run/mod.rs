//! `gleaner-agent run`: one worker thread for each of the node's shards, and one keeper for its Lease.

mod cadence;
mod emergency;
mod job;
mod keeper;
mod metrics;
mod reporter;
mod status;
mod worker;

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::bail;
use futures::StreamExt;
use gleaner_crds::{CacheShard, Span, names};
use gleaner_daemon::cluster::ClusterOptions;
use gleaner_daemon::events::Events;
use gleaner_daemon::logs::LogOptions;
use gleaner_daemon::probes::{self, ProbeState};
use gleaner_daemon::process;
use gleaner_daemon::watch::{self, Change};
use kube::{Api, Client, ResourceExt};
use prometheus_client::registry::Registry;
use tokio::runtime::Handle;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::config::AgentConfig;
use crate::factory::DriverFactory;
use crate::host::{Host, HostOptions};
use crate::stores::{Collector, Hosting, SecretOptions, Stores};
use emergency::Emergency;
use keeper::Keeper;
use metrics::Metrics;
use worker::Inbox;

/// For each directory shard.
const SHORTLIST_BYTES: usize = 8 << 20;
/// Time for jobs to stop and return their tokens, well within a pod's 30 seconds.
const STOP_WITHIN: Duration = Duration::from_secs(10);

#[derive(clap::Args, Debug)]
pub struct Options {
    /// The Node that this agent runs on
    #[arg(long, value_name = "NODE", env = "NODE_NAME", value_parser = names::node)]
    node_name: String,
    /// The controller's namespace, where the Leases are
    #[arg(short, long, value_name = "NS")]
    namespace: String,
    #[command(flatten)]
    host: HostOptions,
    /// Address for /metrics, /healthz and /readyz [default: none]
    #[arg(long, value_name = "ADDR", value_parser = probes::address)]
    listen: Option<SocketAddr>,
    /// File that defines the hooks and buckets that policies may name
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Socket of a `gleaner-agent trim-helper` [default: trim in this process]
    #[arg(long, value_name = "FILE")]
    trim_socket: Option<PathBuf>,
    /// Shortest time between routine surveys; large and quiet shards get longer
    #[arg(long, value_name = "DURATION", default_value = "10s")]
    survey_interval: Span,
    /// Where stores listen, and where their peers find them
    #[arg(long, value_name = "IP", default_value = "127.0.0.1", value_parser = own_address, help_heading = "Store")]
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

fn own_address(text: &str) -> Result<IpAddr, &'static str> {
    let address = text.parse().ok().filter(|address: &IpAddr| !address.is_unspecified());
    address.ok_or("give one IP address of this pod, with no port: peers are told to use it")
}

/// What all the workers share.
struct Node {
    identity: String,
    client: Client,
    factory: DriverFactory,
    keeper: Keeper,
    emergency: Emergency,
    events: Events,
    metrics: Metrics,
    survey_interval: Duration,
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    options.logs.install();
    let stop = process::stop_requested()?;
    let config = AgentConfig::load(options.config.as_deref())?;
    let access = options.secrets.follow(options.store_anonymous_writes, &Handle::current())?;
    let client = options.cluster.connect().await?;
    let stores =
        Arc::new(Stores::new(Hosting { address: options.store_address, access, cluster: Some(client.clone()) }));
    let mut registry =
        Registry::with_prefix_and_labels("gleaner", [("node".into(), options.node_name.clone().into())].into_iter());
    registry.register_collector(Box::new(Collector(stores.clone())));
    let node = Arc::new(Node {
        identity: process::identity(),
        factory: DriverFactory {
            host: Arc::new(Host::new(options.host)),
            config,
            stores,
            trim_socket: options.trim_socket,
            runtime: Handle::current(),
            shortlist_bytes: SHORTLIST_BYTES,
        },
        keeper: Keeper::default(),
        emergency: Emergency::default(),
        events: Events::start(client.clone(), "gleaner-agent", &options.node_name),
        metrics: Metrics::register(&mut registry),
        survey_interval: options.survey_interval.0.max(Duration::from_secs(1)),
        client,
    });
    let probe_state = ProbeState::new();
    let probes = probes::serve(options.listen, registry, probe_state.clone()).await?;
    let mut crew = Crew { node: node.clone(), inboxes: HashMap::new(), workers: JoinSet::new() };
    tracing::info!(node = options.node_name, agent = node.identity, "started");

    let result = tokio::select! {
        result = crew.follow(&options.node_name, &probe_state) => result,
        () = node.keeper.keep(&node.client, &options.namespace, &options.node_name) => Ok(()),
        () = node.factory.stores.show_readiness(&probe_state) => Ok(()),
        result = probes => result.map_err(Into::into),
        () = stop => Ok(()),
    };
    crew.inboxes.values().for_each(|inbox| inbox.close());
    if timeout(STOP_WITHIN, async { while crew.workers.join_next().await.is_some() {} }).await.is_err() {
        tracing::warn!("a worker did not stop in time, so its token has to expire");
    }
    tracing::info!("stopped");
    result
}

struct Crew {
    node: Arc<Node>,
    /// By the name of the shard.
    inboxes: HashMap<String, Arc<Inbox>>,
    workers: JoinSet<anyhow::Result<()>>,
}

impl Crew {
    /// Keeps one worker running for each shard of this node.
    async fn follow(&mut self, node_name: &str, probe_state: &ProbeState) -> anyhow::Result<()> {
        let own = watch::Config::default().fields(&format!("spec.nodeName={node_name}"));
        let mut changes = watch::changes::<CacheShard>(Api::all(self.node.client.clone()), own);
        let mut first_list = Some(HashMap::new());
        loop {
            probe_state.heartbeat();
            let change: Change<CacheShard> = tokio::select! {
                Some(change) = changes.next() => change,
                Some(ended) = self.workers.join_next() => { ended??; continue }
                () = sleep(Duration::from_secs(30)) => continue,
            };
            match (change.into_object(), &mut first_list) {
                (Some((name, shard)), Some(list)) => drop(list.insert(name, shard)),
                (Some((name, shard)), None) => self.deliver(name, shard).await?,
                (None, _) => {
                    // Where paths overlap the first to start wins, so start with those that held theirs, and then the oldest.
                    let mut shards: Vec<CacheShard> =
                        first_list.take().into_iter().flatten().filter_map(|(_, shard)| shard).collect();
                    shards.sort_by_key(|shard| {
                        (!status::held_its_path(shard), shard.creation_timestamp(), shard.name_any())
                    });
                    for shard in shards {
                        self.deliver(shard.name_any(), Some(shard)).await?;
                    }
                    probe_state.set_ready();
                }
            }
        }
    }

    async fn deliver(&mut self, name: String, shard: Option<CacheShard>) -> anyhow::Result<()> {
        let shard = shard.filter(|shard| shard.metadata.deletion_timestamp.is_none());
        if let Some(inbox) = self.inboxes.remove(&name) {
            match shard {
                Some(shard) if inbox.is_for(&shard) => {
                    inbox.put(shard);
                    self.inboxes.insert(name, inbox);
                    return Ok(());
                }
                _ => {
                    // Its successor would take over its path and its metrics, which it gives up as it ends.
                    inbox.close();
                    let _ = timeout(Duration::from_secs(3), inbox.ended()).await;
                }
            }
        }
        let Some(shard) = shard else { return Ok(()) };
        let (inbox, opened, worker) = worker::spawn(self.node.clone(), shard)?;
        self.workers.spawn(async move {
            if !worker.await {
                bail!("the worker of a shard died");
            }
            Ok(())
        });
        self.inboxes.insert(name, inbox);
        // A dead disk must not hold up the node's other shards.
        let _ = timeout(Duration::from_secs(1), opened).await;
        Ok(())
    }
}
