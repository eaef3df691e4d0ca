//! A cluster with Gleaner's real binaries running against it, and builders for the manifests that tests apply to it.
//!
//! Each node is a Node object plus a directory, which that node's agent takes for the host's root.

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
use crate::process::{Daemon, Output, run_with_input};
use crate::{binary, wait_eq, wait_until};

/// The controller's `--lease-duration`. It is short so that tests of expiry are quick, but long enough that a loaded
/// machine seldom loses a token.
const LEASE_DURATION: &str = "6s";

/// A [`Cluster`] and its agents. Each test owns the controllers that it starts.
pub struct Fleet {
    /// The running agents, by node name. Removing one kills it.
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
    /// Starts a cluster with these nodes, each with an empty `/cache` and no agent yet.
    pub fn new(nodes: &[&str]) -> Self {
        let fleet = Self { agents: BTreeMap::new(), cluster: Cluster::start() };
        for node in nodes {
            fleet.add_node(node, &[]);
            fs::create_dir_all(fleet.path(node, "cache")).expect("a cache");
        }
        fleet.define_hooks(&json!([]));
        fleet
    }

    /// Where the file that `node` knows as `path` is on the test machine.
    pub fn path(&self, node: &str, path: &str) -> PathBuf {
        self.dir().join("nodes").join(node).join(path)
    }

    /// Writes an agent configuration with these hooks. Only agents that start afterwards read it.
    pub fn define_hooks(&self, hooks: &Value) {
        let config = json!({"apiVersion": "gleaner.dev/v1alpha1", "kind": "AgentConfig", "hooks": hooks});
        fs::write(self.dir().join("agent.yaml"), config.to_string()).expect("a config file");
    }

    /// The command for `node`'s agent, for a test to extend and pass to [`Self::start_agent`].
    pub fn agent_command(&self, node: &str) -> Command {
        let mut command = self.command(binary("gleaner-agent"));
        command.args(["run", "--node-name", node, "--namespace", NAMESPACE, "--allow-path", "/cache"]);
        command.args(["--listen", "127.0.0.1:0", "--survey-interval", "1s"]);
        command.arg("--host-root").arg(self.path(node, "")).arg("--config").arg(self.dir().join("agent.yaml"));
        command
    }

    pub fn start_agents(&mut self, nodes: &[&str]) {
        for node in nodes {
            let mut command = self.agent_command(node);
            self.start_agent(node, &mut command);
        }
    }

    /// Runs `command` as `node`'s agent, and waits until it is ready.
    pub fn start_agent(&mut self, node: &str, command: &mut Command) {
        let agent = Daemon::start(command, self.dir(), &format!("agent-{node}"));
        wait_until("an agent to be ready", || agent.get("/readyz").is_some());
        self.agents.insert(node.into(), agent);
    }

    pub fn controller_command(&self) -> Command {
        let mut command = self.command(binary("gleaner"));
        command.args([
            "controller",
            "--namespace",
            NAMESPACE,
            "--listen",
            "127.0.0.1:0",
            "--lease-duration",
            LEASE_DURATION,
        ]);
        command
    }

    /// Starts a controller with extra command-line `arguments`, and waits until it is ready.
    pub fn start_controller(&self, arguments: &[&str]) -> Daemon {
        let controller = Daemon::start(self.controller_command().args(arguments), self.dir(), "controller");
        wait_until("a controller to be ready", || controller.get("/readyz").is_some());
        controller
    }

    /// Runs the `gleaner` command against the cluster.
    pub fn gleaner(&self, arguments: &[&str]) -> Output {
        run_with_input(self.command(binary("gleaner")).args(arguments), "")
    }

    /// A policy's status. It is empty until the controller has reported on the policy's current spec.
    pub fn policy_status(&self, name: &str) -> GcPolicyStatus {
        let policy = self.list::<GcPolicy>().into_iter().find(|policy| policy.metadata.name.as_deref() == Some(name));
        let Some(policy) = policy else { return GcPolicyStatus::default() };
        let generation = policy.metadata.generation;
        policy.status.filter(|status| Some(status.observed_generation) == generation).unwrap_or_default()
    }

    /// A policy's skip counts, such as `Hot=1 NoTokens=2`.
    pub fn skips(&self, policy: &str) -> String {
        let skipped = self.policy_status(policy).skipped;
        let counts: Vec<String> = skipped.iter().map(|(reason, count)| format!("{reason}={count}")).collect();
        counts.join(" ")
    }

    /// The status of the first shard whose name starts with `prefix`. It is empty until the agent has reported on the
    /// shard's current spec.
    pub fn shard_status(&self, prefix: &str) -> CacheShardStatus {
        let has_prefix = |shard: &CacheShard| shard.metadata.name.as_ref().is_some_and(|name| name.starts_with(prefix));
        self.list::<CacheShard>()
            .into_iter()
            .find(has_prefix)
            .and_then(|shard| shard.current_status().cloned())
            .unwrap_or_default()
    }

    /// Waits until a shard's readiness is `expected`, such as `False PathMissing`, and returns that very status.
    /// A second read could find the status empty, since the controller may edit the shard at any time.
    #[track_caller]
    pub fn await_shard(&self, prefix: &str, expected: &str) -> CacheShardStatus {
        let mut status = CacheShardStatus::default();
        let read = || {
            status = self.shard_status(prefix);
            readiness(&status.conditions)
        };
        wait_eq(read, expected);
        status
    }

    /// The grants that exist now, by node.
    pub fn grants(&self) -> BTreeMap<String, Grant> {
        let mut grants = BTreeMap::new();
        for lease in self.list::<Lease>() {
            if let Some(node) = grant::lease_holder(&lease)
                && let Ok(grant) = Grant::from_lease(&lease)
            {
                grants.insert(node.to_string(), grant);
            }
        }
        grants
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
        let jobs = self.jobs();
        !jobs.is_empty() && jobs.iter().all(|job| job.tokens > 0)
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

/// A GcPolicy that selects the test's nodes, with `overrides` merged into its spec.
pub fn policy(name: &str, shards: &[Value], overrides: Value) -> Value {
    let mut spec = json!({"nodeSelector": {"matchLabels": {"pool": "test"}}, "shards": shards});
    merge(&mut spec, overrides);
    json!({"apiVersion": "gleaner.dev/v1alpha1", "kind": "GcPolicy", "metadata": {"name": name}, "spec": spec})
}

/// A shard template for a directory that evicts what is a week old, with `overrides` merged in. The shard ignores the
/// test machine's own load and fullness.
pub fn directory(name: &str, path: &str, overrides: Value) -> Value {
    let mut shard = json!({
        "name": name,
        "path": path,
        "directory": {},
        "eviction": {"maxAge": "7d", "minAge": "0s", "emergencyPercent": 100},
        "hotWhen": never_hot(),
    });
    merge(&mut shard, overrides);
    shard
}

/// A shard template called `name` that runs the agent's hook called `hook`.
pub fn hook(name: &str, hook: &str) -> Value {
    json!({"name": name, "hook": {"name": hook}, "hotWhen": never_hot()})
}

/// A `hotWhen` that turns every threshold off.
pub fn never_hot() -> Value {
    json!({"latencyMilliseconds": 0, "queueDepth": 0, "stallPercent": 0})
}

/// Applies `patch` to `target` as a JSON merge patch: objects are merged, and `null` removes a field.
pub fn merge(target: &mut Value, patch: Value) {
    match (target, patch) {
        (Value::Object(target), Value::Object(patch)) => {
            for (key, value) in patch {
                if value.is_null() {
                    target.remove(&key);
                } else {
                    merge(target.entry(key).or_insert(Value::Null), value);
                }
            }
        }
        (target, patch) => *target = patch,
    }
}
