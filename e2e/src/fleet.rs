//! A cluster with Gleaner's real binaries running against it.

use std::collections::BTreeMap;
use std::fs;
use std::ops::Deref;
use std::path::PathBuf;
use std::process::Command;

use gleaner_crds::conditions::{Condition, READY};
use gleaner_crds::grant::{self, Grant};
use gleaner_crds::policy::GcPolicyStatus;
use gleaner_crds::shard::CacheShardStatus;
use gleaner_crds::{CacheShard, GcPolicy};
use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::api::events::v1::Event;
use serde_json::{Value, json};

use crate::cluster::{Cluster, NAMESPACE};
use crate::jobs::{self, Job};
use crate::process::{Daemon, Output, feed};
use crate::{binary, wait_until};

/// Short, so that tests of expiry are quick. Long enough that a loaded machine seldom loses a token.
pub const LEASE: &str = "6s";

pub struct Fleet {
    pub agents: BTreeMap<String, Daemon>,
    cluster: Cluster,
}

impl Deref for Fleet {
    type Target = Cluster;

    fn deref(&self) -> &Cluster {
        &self.cluster
    }
}

impl Fleet {
    /// A cluster with these nodes, each with an empty `/cache` and no agent yet.
    pub fn new(nodes: &[&str]) -> Self {
        let fleet = Self { agents: BTreeMap::new(), cluster: Cluster::start() };
        for node in nodes {
            fleet.add_node(node, &[]);
            fs::create_dir_all(fleet.path(node, "cache")).expect("a cache");
        }
        fleet.define_hooks(&json!([]));
        fleet
    }

    /// Where `path` on `node` really is.
    pub fn path(&self, node: &str, path: &str) -> PathBuf {
        self.dir().join("nodes").join(node).join(path)
    }

    /// Writes the configuration that agents started from now on read.
    pub fn define_hooks(&self, hooks: &Value) {
        let config = json!({"apiVersion": "gleaner.dev/v1alpha1", "kind": "AgentConfig", "hooks": hooks});
        fs::write(self.dir().join("agent.yaml"), config.to_string()).expect("a config file");
    }

    pub fn agent_command(&self, node: &str) -> Command {
        let mut command = self.command(binary("gleaner-agent"));
        command.args(["run", "--node-name", node, "--namespace", NAMESPACE, "--allow-path", "/cache"]);
        command.args(["--listen", "127.0.0.1:0", "--survey-interval", "1s"]);
        command.arg("--host-root").arg(self.path(node, "")).arg("--config").arg(self.dir().join("agent.yaml"));
        command
    }

    pub fn start_agents(&mut self, nodes: &[&str]) {
        nodes.iter().for_each(|node| self.start_agent(node, &mut self.agent_command(node)));
    }

    pub fn start_agent(&mut self, node: &str, command: &mut Command) {
        let agent = Daemon::start(command, self.dir(), &format!("agent-{node}"));
        wait_until("an agent to be ready", || agent.get("/readyz").is_some());
        self.agents.insert(node.into(), agent);
    }

    pub fn controller_command(&self) -> Command {
        let mut command = self.command(binary("gleaner"));
        command.args(["controller", "--namespace", NAMESPACE, "--listen", "127.0.0.1:0", "--lease-duration", LEASE]);
        command
    }

    pub fn controller(&self, arguments: &[&str]) -> Daemon {
        let controller = Daemon::start(self.controller_command().args(arguments), self.dir(), "controller");
        wait_until("a controller to be ready", || controller.get("/readyz").is_some());
        controller
    }

    pub fn gleaner(&self, arguments: &[&str]) -> Output {
        feed(self.command(binary("gleaner")).args(arguments), "")
    }

    /// A policy's status, once it describes the present spec. Until then, an empty one.
    pub fn policy(&self, name: &str) -> GcPolicyStatus {
        let policy = self.list::<GcPolicy>().into_iter().find(|policy| policy.metadata.name.as_deref() == Some(name));
        let current = policy.and_then(|policy| {
            policy.status.filter(|status| Some(status.observed_generation) == policy.metadata.generation)
        });
        current.unwrap_or_default()
    }

    /// A policy's skip counts, such as `Hot=1 NoTokens=2`.
    pub fn skips(&self, policy: &str) -> String {
        self.policy(policy)
            .skipped
            .iter()
            .map(|(reason, count)| format!("{reason}={count}"))
            .collect::<Vec<_>>()
            .join(" ")
    }

    /// Likewise, the status of the first shard whose name starts with `prefix`.
    pub fn shard(&self, prefix: &str) -> CacheShardStatus {
        let named = |shard: &CacheShard| shard.metadata.name.as_ref().is_some_and(|name| name.starts_with(prefix));
        self.list::<CacheShard>()
            .into_iter()
            .find(named)
            .and_then(|shard| shard.current_status().cloned())
            .unwrap_or_default()
    }

    /// The grants that exist now, by node.
    pub fn grants(&self) -> BTreeMap<String, Grant> {
        let grant = |lease: Lease| Some((grant::holder(&lease)?.to_string(), Grant::from_lease(&lease).ok()?));
        self.list().into_iter().filter_map(grant).collect()
    }

    /// The notes of the Events with this reason.
    pub fn events(&self, reason: &str) -> Vec<String> {
        self.list::<Event>()
            .into_iter()
            .filter(|event| event.reason.as_deref() == Some(reason))
            .filter_map(|event| event.note)
            .collect()
    }

    /// Whether there have been jobs, and each had a token.
    pub fn worked_under_tokens(&self) -> bool {
        self.jobs().iter().map(|job| job.tokens).min() > Some(0)
    }

    /// Every job of the agents that are running, in the order that they started.
    pub fn jobs(&self) -> Vec<Job> {
        let mut all: Vec<Job> = self.agents.iter().flat_map(|(node, agent)| jobs::parse(node, &agent.log())).collect();
        all.sort_by(|a, b| a.started.total_cmp(&b.started));
        all
    }
}

/// The Ready condition's status and reason, such as `False PathMissing`.
pub fn readiness(conditions: &[Condition]) -> String {
    let ready = conditions.iter().find(|condition| condition.type_ == READY);
    ready.map(|ready| format!("{} {}", ready.status, ready.reason)).unwrap_or_default()
}

/// A policy for the nodes of a test. `spec` adds to it.
pub fn policy(name: &str, shards: &[Value], spec: Value) -> Value {
    let mut whole = json!({"nodeSelector": {"matchLabels": {"pool": "test"}}, "shards": shards});
    merge(&mut whole, spec);
    json!({"apiVersion": "gleaner.dev/v1alpha1", "kind": "GcPolicy", "metadata": {"name": name}, "spec": whole})
}

/// A shard that removes what is a week old. The test machine's own load and fullness do not count.
pub fn directory(name: &str, path: &str, more: Value) -> Value {
    let mut shard = json!({
        "name": name,
        "path": path,
        "directory": {},
        "eviction": {"maxAge": "7d", "minAge": "0s", "emergencyPercent": 100},
        "hotWhen": never_hot(),
    });
    merge(&mut shard, more);
    shard
}

pub fn hook(name: &str, hook: &str) -> Value {
    json!({"name": name, "hook": {"name": hook}, "hotWhen": never_hot()})
}

pub fn never_hot() -> Value {
    json!({"latencyMilliseconds": 0, "queueDepth": 0, "stallPercent": 0})
}

/// A JSON merge patch.
pub fn merge(target: &mut Value, patch: Value) {
    match (target, patch) {
        (Value::Object(target), Value::Object(patch)) => {
            for (key, value) in patch {
                if value.is_null() {
                    _ = target.remove(&key)
                } else {
                    merge(target.entry(key).or_insert(Value::Null), value)
                }
            }
        }
        (target, patch) => *target = patch,
    }
}
