//! Keeps one worker thread running for each CacheShard of this node.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::anyhow;
use futures::StreamExt;
use gleaner_crds::CacheShard;
use gleaner_daemon::probes::ProbeState;
use gleaner_daemon::watch;
use kube::{Api, Client, ResourceExt};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::node::NodeContext;
use super::status::StatusWriter;
use super::worker::{self, Inbox, WorkerHandle};

/// How often the loop tells the liveness probe that it is alive while nothing happens.
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(30);
/// How long to wait for a new worker to open its shard. A dead disk must not hold up the node's other shards.
const OPEN_TIMEOUT: Duration = Duration::from_secs(1);
/// How long to wait for the worker of a deleted shard to end.
const WORKER_END_TIMEOUT: Duration = Duration::from_secs(3);
/// How long jobs get to stop and return their tokens when the agent stops. A pod's default grace period is 30 seconds.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(10);

/// Starts, updates and stops the workers as the node's CacheShards change.
pub struct Supervisor {
    node: Arc<NodeContext>,
    client: Client,
    /// Each running worker's inbox, by the name of its shard.
    inboxes: HashMap<String, Arc<Inbox>>,
    /// One task for each worker. It writes the worker's statuses, and fails if the worker's thread panics.
    tasks: JoinSet<anyhow::Result<()>>,
}

impl Supervisor {
    pub fn new(node: Arc<NodeContext>, client: Client) -> Self {
        Self { node, client, inboxes: HashMap::new(), tasks: JoinSet::new() }
    }

    /// Watches the CacheShards of `node_name`. It returns only if a worker dies or cannot be started.
    pub async fn run(&mut self, node_name: &str, probe_state: &ProbeState) -> anyhow::Result<()> {
        let only_this_node = watch::Config::default().fields(&format!("spec.nodeName={node_name}"));
        let mut changes = watch::changes::<CacheShard>(Api::all(self.client.clone()), only_this_node);
        // The shards that exist at the start are collected first, because the order in which they start matters.
        let mut initial_shards: Option<HashMap<String, Option<CacheShard>>> = Some(HashMap::new());
        loop {
            probe_state.heartbeat();
            let change = tokio::select! {
                Some(change) = changes.next() => change,
                Some(ended) = self.tasks.join_next() => {
                    ended??;
                    continue;
                }
                () = sleep(HEARTBEAT_INTERVAL) => continue,
            };
            let Some((name, shard)) = change.into_object() else {
                // The watch has now listed every shard.
                let listed = initial_shards.take().unwrap_or_default();
                for shard in in_starting_order(listed.into_values().flatten().collect()) {
                    self.apply(shard.name_any(), Some(shard)).await?;
                }
                probe_state.set_ready();
                continue;
            };
            if let Some(initial_shards) = &mut initial_shards {
                initial_shards.insert(name, shard);
            } else {
                self.apply(name, shard).await?;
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

    /// Brings the worker for `name` in line with `shard`, which is `None` if the shard is gone.
    async fn apply(&mut self, name: String, shard: Option<CacheShard>) -> anyhow::Result<()> {
        let Some(shard) = shard.filter(|shard| shard.metadata.deletion_timestamp.is_none()) else {
            self.stop_worker(&name).await;
            return Ok(());
        };
        if let Some(inbox) = self.inboxes.get(&name)
            && inbox.is_for(&shard)
        {
            inbox.update(shard);
            return Ok(());
        }
        // If the shard was deleted and created again, the old worker must first release its path and its metrics.
        self.stop_worker(&name).await;
        self.start_worker(name, shard).await
    }

    async fn stop_worker(&mut self, name: &str) {
        if let Some(inbox) = self.inboxes.remove(name) {
            inbox.close();
            let _ = timeout(WORKER_END_TIMEOUT, inbox.worker_ended()).await;
        }
    }

    async fn start_worker(&mut self, name: String, shard: CacheShard) -> anyhow::Result<()> {
        let writer = StatusWriter::new(self.client.clone(), &shard, self.node.metrics.clone());
        let WorkerHandle { inbox, statuses, opened, ended } = worker::spawn(self.node.clone(), shard)?;
        self.tasks.spawn(async move {
            writer.run(statuses).await;
            ended.await.map_err(|_| anyhow!("the worker of a shard died"))
        });
        self.inboxes.insert(name, inbox);
        let _ = timeout(OPEN_TIMEOUT, opened).await;
        Ok(())
    }
}

/// Where two shards' paths overlap, the first to start holds the path. So the shards that held their paths before
/// this agent started go first, and then the oldest.
fn in_starting_order(mut shards: Vec<CacheShard>) -> Vec<CacheShard> {
    shards.sort_by_key(|shard| (!held_its_path(shard), shard.creation_timestamp(), shard.name_any()));
    shards
}

fn held_its_path(shard: &CacheShard) -> bool {
    let held_path = shard.status.as_ref().and_then(|status| status.held_path.as_ref());
    let wanted_path = shard.spec.config.path.as_ref().map(|path| &path.0);
    held_path.is_some() && held_path == wanted_path
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn shards_that_held_their_paths_start_first_and_then_the_oldest() {
        let shard = |name: &str, year: u32, held_path: Option<&str>| {
            serde_json::from_value(json!({
                "metadata": {"name": name, "creationTimestamp": format!("{year}-01-01T00:00:00Z")},
                "spec": {"nodeName": "a", "path": "/cache", "directory": {}},
                "status": {"heldPath": held_path},
            }))
            .unwrap()
        };
        let shards = vec![
            shard("newer", 2024, None),
            shard("held-another-path", 2025, Some("/other")),
            shard("holder", 2026, Some("/cache")),
            shard("oldest", 2023, None),
        ];
        let names: Vec<String> = in_starting_order(shards).iter().map(ResourceExt::name_any).collect();
        assert_eq!(names, ["holder", "oldest", "newer", "held-another-path"]);
    }
}
