//! The fleet that faults are injected into.
//!
//! Each agent and controller has its own proxy to the API server and its own wall clock, so that a fault can affect
//! one process alone.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use axum::Router;
use jiff::Timestamp;
use rustix::process::Signal;
use rustix::time::{ClockId, clock_gettime};
use serde_json::json;

use super::blob_writer::{BlobWriter, Endpoints};
use super::checker::{self, Violation};
use super::file_writer::FileWriter;
use super::record::{Cache, SharedRecord};
use super::repeater::Repeater;
use super::workload::{self, Work};
use crate::cache::Client;
use crate::disk::Disk;
use crate::fleet::Fleet;
use crate::jobs::{self, Job, JobEnd};
use crate::process::{Daemon, preload_faketime};
use crate::prometheus::{Exporter, LOAD, Prometheus, target};
use crate::relay::{Gateway, HttpServer, TcpProxy};
use crate::{binary, files, wait_for, wait_until};

pub const NODES: [&str; 3] = ["a", "b", "c"];
pub const CONTROLLERS: [&str; 2] = ["controller-0", "controller-1"];

const DISK_MIB: u64 = 256;
const FILE_WRITER_PAUSE: Duration = Duration::from_millis(500);
const BLOB_WRITER_PAUSE: Duration = Duration::from_millis(150);

/// Three agents, each with a disk that is being written to, two controllers, Prometheus and a source for retain.
pub struct Testbed {
    /// These are dropped first, so that nothing is written to a disk or a port that has gone.
    file_writers: Vec<Repeater>,
    blob_writers: Vec<Repeater>,
    pub record: SharedRecord,
    pub endpoints: Endpoints,
    /// The controllers, in the order of [`CONTROLLERS`].
    pub controllers: Vec<Daemon>,
    /// Each process's proxy to the API server, by the name of the node or the controller.
    pub api_proxies: BTreeMap<String, TcpProxy>,
    /// The controllers' proxy to Prometheus.
    pub gateway: Gateway,
    _exporter: Exporter,
    _prometheus: Prometheus,
    source: HttpServer,
    bearer_token: String,
    lease_duration: Duration,
    jobs_of_killed_agents: Vec<Job>,
    /// The nodes' disks, in the order of [`NODES`].
    pub disks: Vec<Disk>,
    pub fleet: Fleet,
}

impl Testbed {
    /// Starts every process and writer, and applies the policy. This needs root.
    pub fn start(lease_duration: Duration, random: &mut fastrand::Rng) -> Self {
        let fleet = Fleet::new(&NODES);
        let mount_disk = |node| Disk::mounted(&["ext4"], DISK_MIB, "noatime", Some(&fleet.path(node, "cache")));
        let disks = NODES.map(mount_disk).into();
        let record = SharedRecord::default();

        let bearer_token = fastrand::u128(..).to_string();
        fs::write(fleet.dir().join("token"), &bearer_token).expect("a file");

        let exporter = Exporter::start(fleet.dir(), "all", "127.0.0.1");
        exporter.set(LOAD, 0.1);
        let targets = NODES.map(|node| target(&exporter.address(), json!({"node": node})));
        let prometheus = Prometheus::start(fleet.dir(), &targets);

        let mut api_proxies = BTreeMap::new();
        for name in NODES.into_iter().chain(CONTROLLERS) {
            api_proxies.insert(name.to_string(), start_api_proxy(&fleet, name));
            fs::write(clock_file(&fleet, name), "+0").expect("a clock");
        }

        let mut testbed = Self {
            file_writers: Vec::new(),
            blob_writers: Vec::new(),
            source: start_source(record.clone()),
            record,
            endpoints: Endpoints::default(),
            bearer_token,
            disks,
            controllers: Vec::new(),
            api_proxies,
            gateway: Gateway::start(&prometheus.url(), |_, _| true),
            _exporter: exporter,
            _prometheus: prometheus,
            lease_duration,
            jobs_of_killed_agents: Vec::new(),
            fleet,
        };
        testbed.start_writers(random);
        for node in NODES {
            testbed.start_agent(node);
        }
        testbed.controllers = vec![testbed.start_controller(0), testbed.start_controller(1)];
        testbed.apply_policy();
        testbed.wait_until_recovered();
        testbed
    }

    fn start_writers(&mut self, random: &mut fastrand::Rng) {
        for (node, disk) in NODES.into_iter().zip(&self.disks) {
            let mut writer = FileWriter::new(node, disk.path(), self.record.clone());
            self.file_writers.push(Repeater::start(FILE_WRITER_PAUSE, move || writer.write_round()));
        }
        for cache in NODES.map(Cache::Local).into_iter().chain([Cache::Pool]) {
            let mut writer = BlobWriter::new(cache, self.endpoints.clone(), self.record.clone(), random.fork());
            self.blob_writers.push(Repeater::start(BLOB_WRITER_PAUSE, move || writer.write_one()));
        }
    }

    /// Ends the writing of blobs, after the writes that are under way.
    pub fn stop_blob_writers(&mut self) {
        self.blob_writers.clear();
    }

    /// Makes `command` use the API proxy and the wall clock of the process called `name`.
    fn isolate(&self, name: &str, command: &mut Command) {
        preload_faketime(command);
        command.env("FAKETIME_TIMESTAMP_FILE", clock_file(&self.fleet, name));
        command.env("FAKETIME_CACHE_DURATION", "1");
        command.env("KUBECONFIG", kubeconfig_file(&self.fleet, name));
    }

    /// Starts the controller at `index` in [`CONTROLLERS`], and waits until it is ready.
    pub fn start_controller(&self, index: usize) -> Daemon {
        let name = CONTROLLERS[index];
        let mut command = Command::new(binary("gleaner"));
        command.args(["controller", "-n", "gleaner", "--listen", "127.0.0.1:0", "--prometheus-url", &self.gateway.url]);
        command.args(["--lease-duration", &format!("{}s", self.lease_duration.as_secs())]);
        command.arg(format!("--retain-source=catalog=http://{}/", self.source.address));
        self.isolate(name, &mut command);

        let controller = Daemon::start(&mut command, self.fleet.dir(), name);
        wait_until("a controller to be ready", || controller.get("/readyz").is_some());
        controller
    }

    pub fn start_agent(&mut self, node: &str) {
        let mut command = self.fleet.agent_command(node);
        command.arg("--store-token-file").arg(self.fleet.dir().join("token"));
        self.isolate(node, &mut command);
        self.fleet.start_agent(node, &mut command);
    }

    pub fn kill_agent(&mut self, node: &str) {
        self.forget_stores_of(node);
        let mut agent = self.fleet.agents.remove(node).expect("a running agent");
        agent.stop(Signal::KILL);

        // A killed agent cannot log the end of the jobs that it was running.
        let now = uptime();
        for mut job in jobs::parse(node, &agent.log()) {
            job.ended.get_or_insert_with(|| JobEnd { time: now, outcome: "Killed".into() });
            self.jobs_of_killed_agents.push(job);
        }
    }

    /// Has the writers leave the node's stores alone, until [`Self::wait_until_recovered`].
    pub fn forget_stores_of(&self, node: &str) {
        self.endpoints.lock().retain(|(_, store_node), _| *store_node != node);
    }

    /// Sets each wall clock an hour fast, an hour slow or right. The two controllers always end up two hours apart.
    pub fn skew_clocks(&self, random: &mut fastrand::Rng) {
        let mut controller_offsets = ["+3600", "-3600"];
        let mut agent_offsets = ["+3600", "-3600", "+0"];
        random.shuffle(&mut controller_offsets);
        random.shuffle(&mut agent_offsets);

        for (name, offset) in CONTROLLERS.into_iter().zip(controller_offsets) {
            self.set_clock(name, offset);
        }
        for (name, offset) in NODES.into_iter().zip(agent_offsets) {
            self.set_clock(name, offset);
        }
    }

    pub fn correct_clocks(&self) {
        for name in CONTROLLERS.into_iter().chain(NODES) {
            self.set_clock(name, "+0");
        }
    }

    /// The file is renamed into place, because the process may read it at any moment.
    fn set_clock(&self, name: &str, offset: &str) {
        let file = clock_file(&self.fleet, name);
        let staging = file.with_extension("new");
        fs::write(&staging, offset).expect("a clock");
        fs::rename(staging, file).expect("a clock");
    }

    pub fn apply_policy(&self) {
        self.fleet.apply(&workload::manifest());
    }

    /// Waits until every store serves and every node evicts. The writers then use all the stores again.
    pub fn wait_until_recovered(&self) {
        let mut endpoints = BTreeMap::new();
        for node in NODES {
            endpoints.insert((Cache::Local(node), node), self.wait_for_store(Work::Compaction, node));
            let member = self.wait_for_store(Work::Pool, node);
            wait_until("a member to reach the whole pool", || is_whole_pool_reachable(&member));
            endpoints.insert((Cache::Pool, node), member);
        }
        *self.endpoints.lock() = endpoints;
        self.wait_for_eviction_on_every_node();
    }

    fn wait_for_store(&self, work: Work, node: &str) -> Client {
        wait_for("a store to serve", || {
            let store = self.fleet.shard_status(&format!("{}{node}", work.shard_prefix())).details.store?;
            // The status may still have the address of an agent that was killed.
            let is_current = self.fleet.agents[node].log().contains(&format!("//{}", store.address));
            is_current.then(|| Client::new(&format!("http://{}", store.address), Some(&self.bearer_token)))
        })
    }

    /// Writes an expired file on every node, and waits until all of them have been evicted.
    pub fn wait_for_eviction_on_every_node(&self) {
        let probes = NODES.map(|node| self.fleet.path(node, "cache/files/probe"));
        for probe in &probes {
            files::write(probe, 1, 30);
        }
        wait_until("every node to evict", || probes.iter().all(|probe| !probe.exists()));
    }

    /// Runs every check. The fleet must have [recovered](Self::wait_until_recovered) from its last fault.
    pub fn check(&self) -> Vec<Violation> {
        let mut writers = self.file_writers.iter().chain(&self.blob_writers);
        assert!(writers.all(Repeater::is_running), "a writer has failed");
        let mut violations = checker::check_files(&self.record);
        violations.extend(checker::check_blobs(&self.record, &self.endpoints));
        violations.extend(checker::check_budgets(&self.jobs()));
        for node in NODES {
            if self.fleet.agents[node].wait_for_metric("gleaner_shard_evicted_while_protected_total", "") > 0.0 {
                violations.push(Violation::AuditFailed { node });
            }
        }
        violations
    }

    /// Every job so far, including those of agents that have been killed.
    pub fn jobs(&self) -> Vec<Job> {
        self.jobs_of_killed_agents.iter().cloned().chain(self.fleet.jobs()).collect()
    }
}

impl Drop for Testbed {
    /// The ends of the logs, which the fleet prints, seldom show why one shard has stopped working.
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.fleet.kubectl(&["get", "gcpolicies,cacheshards", "-o", "wide"]).stdout);
        }
    }
}

/// The clock that the agents log their jobs by, in seconds.
pub fn uptime() -> f64 {
    Duration::try_from(clock_gettime(ClockId::Monotonic)).expect("an uptime").as_secs_f64()
}

pub fn is_whole_pool_reachable(member: &Client) -> bool {
    member.json("/_gleaner/usage")["pool"]["reachable"] == NODES.len()
}

/// Starts retain's source, which lists the record's keys as they are at each request.
fn start_source(record: SharedRecord) -> HttpServer {
    let respond = async move || {
        let snapshot = Timestamp::now().to_string();
        let rows = record.lock().listing.clone();
        let mut lines: Vec<String> =
            rows.iter().map(|(node, key)| format!("{}\n", json!({"node": node, "key": key}))).collect();
        lines.push(format!("{}\n", json!({"count": rows.len(), "snapshot": snapshot})));
        lines.concat()
    };
    HttpServer::start(Router::new().fallback(respond))
}

/// Starts a proxy to the API server for the process called `name`, and writes the kubeconfig that points at the proxy.
fn start_api_proxy(fleet: &Fleet, name: &str) -> TcpProxy {
    let kubeconfig = fs::read_to_string(fleet.kubeconfig()).expect("a kubeconfig");
    let server = kubeconfig.split('"').find_map(|part| part.strip_prefix("https://")).expect("a server");
    let proxy = TcpProxy::start(server.into());
    fs::write(kubeconfig_file(fleet, name), kubeconfig.replace(server, &proxy.address)).expect("a kubeconfig");
    proxy
}

fn kubeconfig_file(fleet: &Fleet, name: &str) -> PathBuf {
    fleet.dir().join(format!("{name}.kubeconfig"))
}

/// The file from which libfaketime reads the offset of a process's wall clock, in seconds.
fn clock_file(fleet: &Fleet, name: &str) -> PathBuf {
    fleet.dir().join(format!("{name}.clock"))
}
