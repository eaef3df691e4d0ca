//! Keeps one worker thread running for each CacheShard of this node, and keeps each worker's assignment up to date.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::anyhow;
use futures::StreamExt;
use gleaner_crds::{CacheShard, GcPolicy};
use gleaner_daemon::probes::ProbeState;
use gleaner_daemon::watch::{self, Change};
use kube::{Api, Client, ResourceExt};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::assignment::{self, Assignment, MountTable};
use super::cluster_view::{ClusterView, NodeObject};
use super::node::NodeContext;
use super::status::StatusWriter;
use super::worker::{self, Inbox, WorkerHandle};
use crate::host::HostOptions;

/// How often the assignments are decided again while nothing happens in the cluster. A new mount can make an overlap.
const MOUNT_CHECK_INTERVAL: Duration = Duration::from_secs(2);
/// How long jobs get to stop and return their tokens when the agent stops. A pod's default grace period is 30 seconds.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(10);

/// Starts, updates and stops the workers as the node, the policies and the node's CacheShards change.
pub struct Supervisor {
    node: Arc<NodeContext>,
    client: Client,
    host: HostOptions,
    /// The node's shards as they are stored, by name.
    shards: HashMap<String, CacheShard>,
    cluster: Arc<ClusterView>,
    /// Each running worker's inbox, by the name of its shard.
    inboxes: HashMap<String, Arc<Inbox>>,
    /// The inboxes of the workers that have been told to stop, until they have.
    stopping: HashMap<String, Arc<Inbox>>,
    /// One task for each worker. It writes the worker's statuses, and fails if the worker's thread panics.
    tasks: JoinSet<anyhow::Result<()>>,
}

/// Which watches have delivered the whole of their first list.
#[derive(Default)]
struct SyncedWatches {
    node: bool,
    policies: bool,
    shards: bool,
}

impl Supervisor {
    pub fn new(node: Arc<NodeContext>, client: Client, mut host: HostOptions) -> Self {
        // The table of mounts has only real paths. If there is no such directory, each shard reports that.
        if let Ok(real_path) = host.host_root.canonicalize() {
            host.host_root = real_path;
        }
        Self {
            node,
            client,
            host,
            shards: HashMap::new(),
            cluster: Arc::default(),
            inboxes: HashMap::new(),
            stopping: HashMap::new(),
            tasks: JoinSet::new(),
        }
    }

    /// Looks after the CacheShards of `node_name`. It returns only if a worker dies or cannot be started.
    pub async fn run(&mut self, node_name: &str, probe_state: &ProbeState) -> anyhow::Result<()> {
        let client = self.client.clone();
        let only_this_node = |field: &str| watch::Config::default().fields(&format!("{field}={node_name}"));
        let mut shards = watch::changes::<CacheShard>(Api::all(client.clone()), only_this_node("spec.nodeName"));
        let mut nodes = watch::changes::<NodeObject>(Api::all(client.clone()), only_this_node("metadata.name"));
        let mut policies = watch::changes::<GcPolicy>(Api::all(client), watch::Config::default());
        let mut synced = SyncedWatches::default();
        let mut is_ready = false;
        loop {
            probe_state.heartbeat();
            tokio::select! {
                Some(change) = shards.next() => {
                    synced.shards |= matches!(change, Change::Synced);
                    self.apply_shard_change(change);
                }
                Some(change) = nodes.next() => {
                    synced.node |= matches!(change, Change::Synced);
                    Arc::make_mut(&mut self.cluster).apply_node_change(change);
                }
                Some(change) = policies.next() => {
                    synced.policies |= matches!(change, Change::Synced);
                    Arc::make_mut(&mut self.cluster).apply_policy_change(change);
                }
                Some(ended) = self.tasks.join_next() => ended??,
                () = sleep(MOUNT_CHECK_INTERVAL) => {}
            }
            // No worker starts on a part of the picture. The part that is missing may be what stops it.
            if !(synced.shards && synced.node && synced.policies) {
                continue;
            }
            self.reconcile_workers(node_name)?;
            if !is_ready {
                is_ready = true;
                probe_state.set_ready();
            }
        }
    }

    /// Tells every worker to stop, and waits for their last statuses to be written.
    pub async fn stop_all(&mut self) {
        for inbox in self.inboxes.values() {
            inbox.close();
        }
        let all_ended = async { while self.tasks.join_next().await.is_some() {} };
        if timeout(SHUTDOWN_TIMEOUT, all_ended).await.is_err() {
            tracing::warn!("a worker did not stop in time, so its token has to expire");
        }
    }

    fn apply_shard_change(&mut self, change: Change<CacheShard>) {
        let Some((name, shard)) = change.into_object() else { return };
        match shard.filter(|shard| shard.metadata.deletion_timestamp.is_none()) {
            Some(shard) => self.shards.insert(name, shard),
            None => self.shards.remove(&name),
        };
    }

    /// Gives each shard a worker with its present assignment, and stops the workers of the shards that are gone.
    fn reconcile_workers(&mut self, node_name: &str) -> anyhow::Result<()> {
        let mounts = Arc::new(MountTable::read(&self.host));
        let mut unneeded = std::mem::take(&mut self.inboxes);
        let mut without_worker = Vec::new();
        for assignment in assignment::assign(node_name, self.shards.values(), &self.cluster, &mounts) {
            let name = assignment.shard.name_any();
            if unneeded.get(&name).is_some_and(|inbox| inbox.is_for(&assignment.shard))
                && let Some(inbox) = unneeded.remove(&name)
            {
                inbox.update(assignment);
                self.inboxes.insert(name, inbox);
            } else {
                without_worker.push(assignment);
            }
        }

        for (name, inbox) in unneeded {
            inbox.close();
            self.stopping.insert(name, inbox);
        }
        self.stopping.retain(|_, inbox| !inbox.has_worker_ended());

        // A worker releases its path, its store and its metrics by the shard's name. So if a shard was deleted and
        // created again, the new worker waits for the old one, however long a slow disk holds that up.
        for assignment in without_worker {
            if !self.stopping.contains_key(&assignment.shard.name_any()) {
                self.start_worker(assignment)?;
            }
        }
        Ok(())
    }

    fn start_worker(&mut self, assignment: Assignment) -> anyhow::Result<()> {
        let name = assignment.shard.name_any();
        let writer = StatusWriter::new(self.client.clone(), &assignment.shard, self.node.metrics.clone());
        let WorkerHandle { inbox, statuses, ended } = worker::spawn(self.node.clone(), assignment)?;
        self.tasks.spawn(async move {
            writer.run(statuses).await;
            ended.await.map_err(|_| anyhow!("the worker of a shard died"))
        });
        self.inboxes.insert(name, inbox);
        Ok(())
    }
}
