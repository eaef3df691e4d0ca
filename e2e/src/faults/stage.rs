//! The fleet that faults happen to: every process has its own way to the API server, and its own clock.

use std::collections::BTreeMap;
use std::fs;
use std::process::Command;
use std::time::Duration;

use rustix::process::Signal;
use rustix::time::{ClockId, clock_gettime};
use serde_json::json;

use crate::fleet::{Fleet, directory, hook, policy};
use crate::jobs::{self, Job};
use crate::process::{Daemon, run};
use crate::prometheus::{Exporter, LOAD, Prometheus, load_only, target};
use crate::relay::{Gateway, Link};
use crate::{binary, files, wait_until};

pub const NODES: [&str; 3] = ["a", "b", "c"];
pub const FLEET_TOKENS: u64 = 3;
pub const PROTECTED: [&str; 3] = ["old/pinned", "old/recent", "young/unpacked"];
const CONTROLLERS: [&str; 2] = ["controller-0", "controller-1"];

pub struct Stage {
    pub controllers: Vec<Daemon>,
    /// By the name of the node or the controller.
    pub links: BTreeMap<String, Link>,
    pub gateway: Gateway,
    _monitoring: (Exporter, Prometheus),
    lease: Duration,
    /// The jobs of agents that have been killed.
    history: Vec<Job>,
    pub fleet: Fleet,
}

impl Stage {
    pub fn start(lease: Duration) -> Self {
        let fleet = Fleet::new(&NODES);
        fleet.define_hooks(&json!([{"name": "nap", "run": {"command": ["sleep", "1.5"]}, "interval": "0s"}]));
        for node in NODES {
            PROTECTED
                .iter()
                .zip([99, 1, 99])
                .for_each(|(file, days)| files::write(fleet.path(node, "cache").join(file), 4096, days));
        }
        let exporter = Exporter::start(fleet.dir(), "all", "127.0.0.1");
        exporter.set(LOAD, 0.1);
        let prometheus =
            Prometheus::start(fleet.dir(), &NODES.map(|node| target(&exporter.address(), json!({"node": node}))));

        let kubeconfig = fs::read_to_string(fleet.kubeconfig()).expect("a kubeconfig");
        let server = kubeconfig.split('"').find_map(|part| part.strip_prefix("https://")).expect("a server");
        let link = |name: &str| {
            let link = Link::to(server.into());
            fs::write(fleet.dir().join(format!("{name}.kubeconfig")), kubeconfig.replace(server, &link.address))
                .expect("a kubeconfig");
            fs::write(fleet.dir().join(format!("{name}.clock")), "+0").expect("a clock");
            (name.to_string(), link)
        };
        let (links, gateway) =
            (NODES.into_iter().chain(CONTROLLERS).map(link).collect(), Gateway::to(&prometheus.url(), |_, _| true));
        let mut stage = Self {
            controllers: Vec::new(),
            links,
            gateway,
            _monitoring: (exporter, prometheus),
            lease,
            history: Vec::new(),
            fleet,
        };
        NODES.iter().for_each(|node| stage.restart_agent(node));
        stage.controllers = vec![stage.controller(0), stage.controller(1)];
        stage.apply_policy();
        stage
    }

    /// Gives `command` the link and the clock of `name`.
    fn isolate<'a>(&self, name: &str, command: &'a mut Command) -> &'a mut Command {
        let library = run(Command::new("faketime").args(["-m", "now", "printenv", "LD_PRELOAD"]));
        let file = |ending: &str| self.fleet.dir().join(format!("{name}.{ending}"));
        command
            .env("KUBECONFIG", file("kubeconfig"))
            .env("LD_PRELOAD", library.trim())
            .env("FAKETIME_TIMESTAMP_FILE", file("clock"));
        // Only the wall clock is wrong, as on a real machine.
        command.env("FAKETIME_CACHE_DURATION", "1").env("FAKETIME_DONT_FAKE_MONOTONIC", "1").env("NO_FAKE_STAT", "1")
    }

    pub fn controller(&self, index: usize) -> Daemon {
        let mut command = Command::new(binary("gleaner"));
        command.args(["controller", "-n", "gleaner", "--listen", "127.0.0.1:0", "--prometheus-url", &self.gateway.url]);
        command.args(["--lease-duration", &format!("{}s", self.lease.as_secs())]);
        let controller =
            Daemon::start(self.isolate(CONTROLLERS[index], &mut command), self.fleet.dir(), CONTROLLERS[index]);
        wait_until("a controller to be ready", || controller.get("/readyz").is_some());
        controller
    }

    /// Kills the node's agent, if it has one, and starts another.
    pub fn restart_agent(&mut self, node: &str) {
        if let Some(mut agent) = self.fleet.agents.remove(node) {
            agent.stop(Signal::KILL);
            let now = Duration::try_from(clock_gettime(ClockId::Monotonic)).expect("an uptime").as_secs_f64();
            let ended = |job: Job| Job { ended: job.ended.clone().or(Some((now, "Killed".into()))), ..job };
            self.history.extend(jobs::parse(node, &agent.log()).into_iter().map(ended));
        }
        let mut command = self.fleet.agent_command(node);
        self.isolate(node, &mut command);
        self.fleet.start_agent(node, &mut command);
    }

    /// Sets every clock an hour fast or slow, or right. The two controllers' are always two hours apart.
    pub fn skew_clocks(&self, random: &mut fastrand::Rng) {
        let mut offsets = ["+3600", "-3600", "+3600", "-3600", "+0"];
        random.shuffle(&mut offsets[..2]);
        random.shuffle(&mut offsets[2..]);
        for (name, offset) in CONTROLLERS.into_iter().chain(NODES).zip(offsets) {
            let file = self.fleet.dir().join(format!("{name}.clock"));
            fs::write(file.with_extension("new"), offset)
                .and_then(|()| fs::rename(file.with_extension("new"), file))
                .expect("a clock");
        }
    }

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

    pub fn jobs(&self) -> Vec<Job> {
        self.history.iter().cloned().chain(self.fleet.jobs()).collect()
    }
}
