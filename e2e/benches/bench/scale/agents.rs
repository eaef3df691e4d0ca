//! Simulates every agent of a large fleet. Each one reports on its shard, claims the tokens that it is offered, and
//! returns each token after a few seconds.

use std::collections::{HashMap, HashSet, VecDeque};
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use futures::{StreamExt, stream};
use gleaner_crds::CacheShard;
use gleaner_crds::conditions::{self, Health, Reason};
use gleaner_crds::grant::{Grant, Stage};
use gleaner_crds::shard::{CacheShardStatus, Claim, JobSize, NextJob, Outcome};
use gleaner_daemon::cluster::write_status;
use gleaner_daemon::watch::{self, Change};
use gleaner_e2e::fleet::Fleet;
use gleaner_e2e::{RUNTIME, cluster};
use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::api::core::v1::{ContainerImage, Node};
use kube::{Api, ResourceExt};
use tokio::task::JoinSet;

/// How long a simulated job may take.
const JOB_MILLISECONDS: Range<u64> = 1000..7000;

/// How many Nodes are created at once, and how many new shards get their first status at once.
const SETUP_CONCURRENCY: usize = 16;

/// How many statuses are written at once when the benchmark changes many.
const UPDATE_CONCURRENCY: usize = 4;

/// The agents of a whole fleet. They stop when this is dropped.
pub struct SimulatedAgents {
    responder: Responder,
    _watches: JoinSet<()>,
}

impl SimulatedAgents {
    /// Creates `nodes` Nodes, and starts to watch for their shards and grants.
    pub fn start(fleet: &Fleet, nodes: usize) -> Self {
        let node_api: Api<Node> = Api::all(fleet.client.clone());
        RUNTIME.block_on(stream::iter(0..nodes).for_each_concurrent(SETUP_CONCURRENCY, async |index| {
            node_api.create(&Default::default(), &realistic_node(index)).await.unwrap();
        }));

        let responder = Responder { api: Api::all(fleet.client.clone()), state: Arc::default() };
        let mut watches = JoinSet::new();
        let _runtime = RUNTIME.enter();

        let shards = watch::changes(Api::all(fleet.client.clone()), watch::Config::default());
        let shard_responder = responder.clone();
        watches.spawn(
            shards.for_each_concurrent(SETUP_CONCURRENCY, move |change| shard_responder.clone().on_shard(change)),
        );

        let leases = watch::changes(Api::all(fleet.client.clone()), watch::Config::default());
        let lease_responder = responder.clone();
        watches.spawn(leases.for_each_concurrent(None, move |change| lease_responder.clone().on_lease(change)));

        Self { responder, _watches: watches }
    }

    /// Makes `count` status changes that call for no token. Each adds one reclaimable byte to a shard.
    pub fn add_reclaimable_bytes(&self, count: usize) {
        let names = self.shard_names();
        self.update_statuses(names.iter().cycle().take(count), |status| status.reclaimable_bytes += 1);
    }

    /// Makes every shard report that it has much to reclaim.
    pub fn report_work(&self) {
        self.update_statuses(self.shard_names().iter(), |status| {
            status.reclaimable_bytes = 1 << 36;
            status.next_job.get_or_insert(random_job());
        });
    }

    pub fn finished_jobs(&self) -> usize {
        self.responder.state.lock().unwrap().finished_jobs
    }

    /// For each token that was returned, how long it took until the controller made its next offer.
    pub fn reoffer_delay_seconds(&self) -> Vec<f64> {
        self.responder.state.lock().unwrap().reoffer_delay_seconds.clone()
    }

    pub fn clear_reoffer_delays(&self) {
        self.responder.state.lock().unwrap().reoffer_delay_seconds.clear();
    }

    fn shard_names(&self) -> Vec<String> {
        self.responder.state.lock().unwrap().shards.keys().cloned().collect()
    }

    fn update_statuses<'a>(&self, names: impl Iterator<Item = &'a String>, change: impl Fn(&mut CacheShardStatus)) {
        let updates = stream::iter(names)
            .for_each_concurrent(UPDATE_CONCURRENCY, |name| self.responder.update_status(name, &change));
        RUNTIME.block_on(updates);
    }
}

/// What the agents know and have measured.
#[derive(Default)]
struct State {
    /// Every shard that has reported, by name.
    shards: HashMap<String, KnownShard>,
    /// The ids of the tokens that have been claimed. A watch shows each token many times.
    claimed_tokens: HashSet<i64>,
    /// The ids of the tokens whose jobs have started.
    started_tokens: HashSet<i64>,
    /// When each token was returned, for those that no new offer has followed yet.
    return_times: VecDeque<Instant>,
    reoffer_delay_seconds: Vec<f64>,
    finished_jobs: usize,
}

impl State {
    /// Returns whether the offer is new. A new offer is matched with the earliest return that is still unmatched.
    fn record_offer(&mut self, token_id: i64) -> bool {
        let is_new = self.claimed_tokens.insert(token_id);
        if is_new && let Some(returned) = self.return_times.pop_front() {
            self.reoffer_delay_seconds.push(returned.elapsed().as_secs_f64());
        }
        is_new
    }

    fn record_return(&mut self) {
        self.return_times.push_back(Instant::now());
        self.finished_jobs += 1;
    }
}

#[derive(Clone)]
struct KnownShard {
    uid: String,
    status: CacheShardStatus,
}

/// Responds to changes of shards and Leases as the agents would.
#[derive(Clone)]
struct Responder {
    api: Api<CacheShard>,
    state: Arc<Mutex<State>>,
}

impl Responder {
    /// Applies `change` to a shard's status, and writes the result to the API server.
    async fn update_status(&self, name: &str, change: impl FnOnce(&mut CacheShardStatus)) {
        let shard = {
            let mut state = self.state.lock().unwrap();
            let shard = state.shards.get_mut(name).unwrap();
            change(&mut shard.status);
            shard.clone()
        };
        // The last few writes may come after the cluster has stopped.
        let _ = write_status(&self.api, name, &shard.uid, &shard.status).await;
    }

    /// Writes the first status of a new shard.
    async fn on_shard(self, change: Change<CacheShard>) {
        let Change::Applied(shard) = change else { return };
        if shard.current_status().is_some() {
            return;
        }

        let health = Health::ready(Reason::NothingToReclaim, "within its limits");
        let status = CacheShardStatus {
            observed_generation: 1,
            conditions: conditions::build(&health, &[], 1, &[], jiff::Timestamp::now()),
            agent: "played".into(),
            devices: vec!["nvme1n1".into()],
            pressure_percent: Some(0),
            guarantee: Some("minAge covers reads and writes. ".repeat(6)),
            ..CacheShardStatus::default()
        };
        let name = shard.name_any();
        self.state.lock().unwrap().shards.insert(name.clone(), KnownShard { uid: shard.uid().unwrap(), status });
        self.update_status(&name, |_| {}).await;
    }

    /// Claims a token that is offered, and runs a job once the controller has confirmed the claim.
    async fn on_lease(self, change: Change<Lease>) {
        let Change::Applied(lease) = change else { return };
        let Ok(grant) = Grant::from_lease(&lease) else { return };
        // Each node has only one shard.
        let Some((shard, token)) = grant.shards.into_iter().next() else { return };

        if token.stage == Stage::Offered {
            let is_new = self.state.lock().unwrap().record_offer(token.id);
            if is_new {
                let claim = Claim { token: token.id, heartbeat: 0, outcome: None };
                self.update_status(&shard, |status| status.claim = Some(claim)).await;
            }
        } else {
            let is_new = self.state.lock().unwrap().started_tokens.insert(token.id);
            if is_new {
                self.run_job(&shard, token.id).await;
            }
        }
    }

    async fn run_job(&self, shard: &str, token_id: i64) {
        self.update_status(shard, |status| status.active_jobs = 1).await;
        tokio::time::sleep(Duration::from_millis(fastrand::u64(JOB_MILLISECONDS))).await;

        self.state.lock().unwrap().record_return();
        let finish = |status: &mut CacheShardStatus| {
            status.claim = Some(Claim { token: token_id, heartbeat: 0, outcome: Some(Outcome::Finished) });
            status.active_jobs = 0;
            status.next_job = Some(random_job());
        };
        self.update_status(shard, finish).await;
    }
}

/// A Node with as many labels and images as a real one, since its size affects the controller's memory.
fn realistic_node(index: usize) -> Node {
    let name = format!("node-{index}");
    let zone = format!("zone-{}", index % 3);
    let mut node = cluster::node(&name, &[("topology.kubernetes.io/zone", &zone), ("kubernetes.io/hostname", &name)]);
    for number in 0..15 {
        node.labels_mut().insert(format!("cloud.example.com/label-{number}"), "a-value-of-ordinary-length".into());
    }

    let image = |number| ContainerImage {
        names: Some(vec![format!("images.example.com/team/app-{number}@sha256:{number:064x}")]),
        size_bytes: Some(1 << 28),
    };
    node.status.get_or_insert_default().images = Some((0..30).map(image).collect());
    node
}

fn random_job() -> NextJob {
    NextJob {
        free_bytes: fastrand::i64(1 << 20..1 << 32),
        work_milliseconds: 4000,
        size: JobSize::Medium,
        ..NextJob::default()
    }
}
