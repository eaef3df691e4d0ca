//! The fleet that faults are injected into.
//!
//! Each agent and controller has its own proxy to the API server and its own wall clock, so that a fault can affect
//! one process alone.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use rustix::process::Signal;
use rustix::time::{ClockId, clock_gettime};
use serde_json::json;

use crate::fleet::{Fleet, directory, hook, policy};
use crate::jobs::{self, Job, JobEnd};
use crate::process::{Daemon, preload_faketime};
use crate::prometheus::{Exporter, LOAD, Prometheus, load_only, target};
use crate::relay::{Gateway, TcpProxy};
use crate::{binary, files, wait_until};

pub const NODES: [&str; 3] = ["a", "b", "c"];
pub const CONTROLLERS: [&str; 2] = ["controller-0", "controller-1"];

/// The policy's budget for the whole fleet.
pub const FLEET_TOKENS: u64 = 3;

/// The files in each node's cache that the policy must never evict.
pub const PROTECTED_FILES: [&str; 3] = ["old/pinned", "old/recent", "young/unpacked"];

/// The age that the timestamps of each of [`PROTECTED_FILES`] claim.
const PROTECTED_FILE_AGES_DAYS: [u64; 3] = [99, 1, 99];

/// Three agents that always have work, two controllers, and Prometheus.
pub struct Testbed {
    /// The controllers, in the order of [`CONTROLLERS`].
    pub controllers: Vec<Daemon>,
    /// Each process's proxy to the API server, by the name of the node or the controller.
    pub api_proxies: BTreeMap<String, TcpProxy>,
    /// The controllers' proxy to Prometheus.
    pub gateway: Gateway,
    _exporter: Exporter,
    _prometheus: Prometheus,
    lease_duration: Duration,
    jobs_of_killed_agents: Vec<Job>,
    pub fleet: Fleet,
}

impl Testbed {
    /// Starts every process and applies the policy.
    pub fn start(lease_duration: Duration) -> Self {
        let fleet = Fleet::new(&NODES);
        fleet.define_hooks(&json!([{"name": "nap", "run": {"command": ["sleep", "1.5"]}, "interval": "0s"}]));
        for node in NODES {
            for (file, days) in PROTECTED_FILES.into_iter().zip(PROTECTED_FILE_AGES_DAYS) {
                files::write(fleet.path(node, "cache").join(file), 4096, days);
            }
        }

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
            controllers: Vec::new(),
            api_proxies,
            gateway: Gateway::start(&prometheus.url(), |_, _| true),
            _exporter: exporter,
            _prometheus: prometheus,
            lease_duration,
            jobs_of_killed_agents: Vec::new(),
            fleet,
        };
        for node in NODES {
            testbed.restart_agent(node);
        }
        testbed.controllers = vec![testbed.start_controller(0), testbed.start_controller(1)];
        testbed.apply_policy();
        testbed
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
        self.isolate(name, &mut command);

        let controller = Daemon::start(&mut command, self.fleet.dir(), name);
        wait_until("a controller to be ready", || controller.get("/readyz").is_some());
        controller
    }

    /// Kills the node's agent, if it has one, and starts another.
    pub fn restart_agent(&mut self, node: &str) {
        if let Some(mut agent) = self.fleet.agents.remove(node) {
            agent.stop(Signal::KILL);

            // A killed agent cannot log the end of the jobs that it was running.
            let now = Duration::try_from(clock_gettime(ClockId::Monotonic)).expect("an uptime").as_secs_f64();
            for mut job in jobs::parse(node, &agent.log()) {
                if job.ended.is_none() {
                    job.ended = Some(JobEnd { time: now, outcome: "Killed".into() });
                }
                self.jobs_of_killed_agents.push(job);
            }
        }

        let mut command = self.fleet.agent_command(node);
        self.isolate(node, &mut command);
        self.fleet.start_agent(node, &mut command);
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

    /// The file is renamed into place, because the process may read it at any moment.
    fn set_clock(&self, name: &str, offset: &str) {
        let file = clock_file(&self.fleet, name);
        let staging = file.with_extension("new");
        fs::write(&staging, offset).expect("a clock");
        fs::rename(staging, file).expect("a clock");
    }

    /// Applies the policy `p`. Its hooks always want a token, and its directories hold [`PROTECTED_FILES`].
    pub fn apply_policy(&self) {
        let shards = [
            hook("x", "nap"),
            hook("y", "nap"),
            directory("old", "/cache/old", json!({"eviction": {"pinned": ["pinned"]}})),
            directory("young", "/cache/young", json!({"eviction": {"minAge": "3h", "maxSize": 1}})),
        ];
        let scheduling = json!({"fleetTokens": FLEET_TOKENS, "rescoreInterval": "5s"});
        self.fleet.apply(&policy("p", &shards, json!({"signals": load_only(), "scheduling": scheduling})));
    }

    /// Every job so far, including those of agents that have been killed.
    pub fn jobs(&self) -> Vec<Job> {
        self.jobs_of_killed_agents.iter().cloned().chain(self.fleet.jobs()).collect()
    }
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
