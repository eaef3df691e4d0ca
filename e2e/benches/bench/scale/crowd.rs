//! Plays every agent of a large fleet: it reports, claims tokens, and returns each after a few seconds.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use futures::{StreamExt, stream};
use gleaner_crds::CacheShard;
use gleaner_crds::conditions::{self, Health, Problem, Reason};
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

#[derive(Default)]
struct Shared {
    /// By shard: its uid and its status.
    shards: HashMap<String, (String, CacheShardStatus)>,
    offers: HashSet<i64>,
    started: HashSet<i64>,
    /// When each token that has not been offered again was sent back.
    returned: VecDeque<Instant>,
    delays: Vec<f64>,
    jobs: usize,
}

#[derive(Clone)]
struct Agents {
    api: Api<CacheShard>,
    shared: Arc<Mutex<Shared>>,
}

pub struct Crowd {
    agents: Agents,
    _watches: JoinSet<()>,
}

/// With the labels and the image list of a real node.
fn node(index: usize) -> Node {
    let (name, zone) = (format!("node-{index}"), format!("zone-{}", index % 3));
    let mut node = cluster::node(&name, &[("topology.kubernetes.io/zone", &zone), ("kubernetes.io/hostname", &name)]);
    node.labels_mut()
        .extend((0..15).map(|n| (format!("cloud.example.com/label-{n}"), "a-value-of-ordinary-length".into())));
    let image = |n| ContainerImage {
        names: Some(vec![format!("images.example.com/team/app-{n}@sha256:{:064x}", n)]),
        size_bytes: Some(1 << 28),
    };
    node.status.get_or_insert_default().images = Some((0..30).map(image).collect());
    node
}

fn next_job() -> Option<NextJob> {
    Some(NextJob {
        free_bytes: fastrand::i64(1 << 20..1 << 32),
        work_milliseconds: 4000,
        size: JobSize::Medium,
        ..NextJob::default()
    })
}

impl Agents {
    async fn edit(&self, shard: String, change: impl FnOnce(&mut CacheShardStatus)) {
        let (uid, status) = {
            let mut shared = self.shared.lock().unwrap();
            let known = shared.shards.get_mut(&shard).unwrap();
            change(&mut known.1);
            known.clone()
        };
        // The last few may come after the cluster has gone.
        let _ = write_status(&self.api, &shard, &uid, &status).await;
    }

    async fn greet(self, change: Change<CacheShard>) {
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
        self.shared.lock().unwrap().shards.insert(shard.name_any(), (shard.uid().unwrap(), status));
        self.edit(shard.name_any(), |_| {}).await;
    }

    async fn answer(self, change: Change<Lease>) {
        let Change::Applied(lease) = change else { return };
        let Some((shard, token)) = Grant::from_lease(&lease).ok().and_then(|grant| grant.shards.into_iter().next())
        else {
            return;
        };
        let claim = |outcome| Some(Claim { token: token.id, heartbeat: 0, outcome });
        let is_new = {
            let shared = &mut *self.shared.lock().unwrap();
            let is_new =
                if token.stage == Stage::Offered { &mut shared.offers } else { &mut shared.started }.insert(token.id);
            if is_new && token.stage == Stage::Offered {
                shared.delays.extend(shared.returned.pop_front().map(|returned| returned.elapsed().as_secs_f64()));
            }
            is_new
        };
        if is_new && token.stage == Stage::Offered {
            self.edit(shard, |status| status.claim = claim(None)).await;
        } else if is_new {
            self.edit(shard.clone(), |status| status.active_jobs = 1).await;
            tokio::time::sleep(Duration::from_millis(fastrand::u64(1000..7000))).await;
            {
                let mut shared = self.shared.lock().unwrap();
                shared.returned.push_back(Instant::now());
                shared.jobs += 1;
            }
            self.edit(shard, |status| {
                (status.claim, status.active_jobs, status.next_job) = (claim(Some(Outcome::Finished)), 0, next_job())
            })
            .await;
        }
    }
}

impl Crowd {
    pub fn start(fleet: &Fleet, nodes: usize) -> Self {
        let api: Api<Node> = Api::all(fleet.client.clone());
        let create = |index| {
            let api = api.clone();
            async move { drop(api.create(&Default::default(), &node(index)).await.unwrap()) }
        };
        RUNTIME.block_on(stream::iter(0..nodes).for_each_concurrent(16, create));
        let agents = Agents { api: Api::all(fleet.client.clone()), shared: Arc::default() };
        let (mut watches, _entered) = (JoinSet::new(), RUNTIME.enter());
        let (greeter, answerer) = (agents.clone(), agents.clone());
        let shards = watch::changes(Api::all(fleet.client.clone()), watch::Config::default());
        watches.spawn(shards.for_each_concurrent(16, move |change| greeter.clone().greet(change)));
        let leases = watch::changes(Api::all(fleet.client.clone()), watch::Config::default());
        watches.spawn(leases.for_each_concurrent(None, move |change| answerer.clone().answer(change)));
        Self { agents, _watches: watches }
    }

    fn edit_many(&self, count: Option<usize>, change: impl Fn(&mut CacheShardStatus)) {
        let names: Vec<String> = self.agents.shared.lock().unwrap().shards.keys().cloned().collect();
        let chosen = names.iter().cycle().take(count.unwrap_or(names.len()));
        RUNTIME.block_on(stream::iter(chosen).for_each_concurrent(4, |name| self.agents.edit(name.clone(), &change)));
    }

    /// Makes `count` status changes that call for no token, and returns the fleet's new size.
    pub fn resize(&self, count: usize) -> i64 {
        self.edit_many(Some(count), |status| status.used_bytes += 1);
        count as i64
    }

    pub fn give_work(&self) {
        self.edit_many(None, |status| {
            (status.reclaimable_bytes, status.next_job) = (1 << 36, status.next_job.or(next_job()))
        });
    }

    /// Forgets the delays so far, and returns the count of jobs.
    pub fn start_timing(&self) -> usize {
        self.agents.shared.lock().unwrap().delays.clear();
        self.jobs()
    }

    pub fn jobs(&self) -> usize {
        self.agents.shared.lock().unwrap().jobs
    }

    pub fn delays(&self) -> Vec<f64> {
        self.agents.shared.lock().unwrap().delays.clone()
    }

    /// By the API server's own count. Replacements of Leases are left out: that is all that election does, and a grant starts with a create.
    pub fn writes_but_election(&self, fleet: &Fleet) -> u64 {
        let metrics = fleet.kubectl(&["get", "--raw", "/metrics"]).ok();
        let counted = |line: &&str| {
            let has = |label: &str, values: &[&str]| {
                values.iter().any(|value| line.contains(&format!("{label}=\"{value}\"")))
            };
            line.starts_with("apiserver_request_total")
                && has("verb", &["POST", "PUT", "PATCH", "APPLY", "DELETE"])
                && has(",resource", &["gcpolicies", "cacheshards", "configmaps", "events", "leases"])
                && !(has(",resource", &["leases"]) && has("verb", &["PUT"]))
        };
        metrics.lines().filter(counted).filter_map(|line| line.rsplit(' ').next()?.parse::<u64>().ok()).sum()
    }
}
