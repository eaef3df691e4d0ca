//! A fleet whose agents' stores form one pool, under a policy called `p`.

use std::collections::BTreeMap;
use std::fs;
use std::ops::{Deref, DerefMut};

use serde_json::{Value, json};

use crate::cache::{Client, store};
use crate::fleet::{Fleet, policy};
use crate::process::Daemon;
use crate::{wait_eq, wait_for};

/// The bearer token that the members require of clients and of each other.
pub const BEARER_TOKEN: &str = "secret";

/// A [`Fleet`] with a controller, and a client for each member of the pool.
pub struct Pool {
    /// A client for each running member, by node name.
    pub clients: BTreeMap<String, Client>,
    /// The extra flags for each agent that starts afterwards.
    pub agent_flags: Vec<String>,
    /// The certificates that clients trust, for when `agent_flags` turn on TLS.
    pub trusted_roots: Vec<reqwest::Certificate>,
    _controller: Daemon,
    fleet: Fleet,
}

impl Deref for Pool {
    type Target = Fleet;

    fn deref(&self) -> &Fleet {
        &self.fleet
    }
}

impl DerefMut for Pool {
    fn deref_mut(&mut self) -> &mut Fleet {
        &mut self.fleet
    }
}

impl Pool {
    /// Starts a pool with no members. `overrides` is merged into the store's shard template.
    pub fn new(overrides: Value) -> Self {
        let fleet = Fleet::new(&[]);
        let bearer_token_file = fleet.dir().join("token");
        fs::write(&bearer_token_file, BEARER_TOKEN).expect("a file");

        let pool = Self {
            clients: BTreeMap::new(),
            agent_flags: vec![format!("--store-token-file={}", bearer_token_file.display())],
            trusted_roots: Vec::new(),
            _controller: fleet.start_controller(&[]),
            fleet,
        };
        pool.configure(overrides);
        pool
    }

    /// Starts a pool with a member on each of `nodes`, and waits until they are all connected.
    pub fn with_members(nodes: &[&str], overrides: Value) -> Self {
        let mut pool = Self::new(overrides);
        for node in nodes {
            pool.join(node, &[]);
        }
        pool.wait_until_connected();
        pool
    }

    /// Applies the pool's policy, with `overrides` merged into the store's shard template.
    pub fn configure(&self, overrides: Value) {
        self.apply(&policy("p", &[store(overrides)], json!({})));
    }

    /// Adds a node with these labels to the cluster, and starts its agent.
    pub fn join(&mut self, node: &str, labels: &[(&str, &str)]) {
        fs::create_dir_all(self.path(node, "cache")).expect("a directory");
        self.add_node(node, labels);
        self.start_member(node);
    }

    /// Starts or restarts a node's agent. The store listens on a new port, much as a new pod would get a new address.
    pub fn start_member(&mut self, node: &str) {
        self.agents.remove(node);
        let mut command = self.agent_command(node);
        self.fleet.start_agent(node, command.args(&self.agent_flags));
        let url = wait_for("the store to listen", || self.agents[node].logged("url"));
        self.clients.insert(node.into(), Client::with_roots(&url, Some(BEARER_TOKEN), self.trusted_roots.clone()));
    }

    pub fn kill_member(&mut self, node: &str) {
        self.agents.remove(node);
        self.clients.remove(node);
    }

    /// Waits until every running member has reached every other.
    pub fn wait_until_connected(&self) {
        for client in self.clients.values() {
            wait_eq(|| client.json("/_gleaner/usage")["pool"]["reachable"].clone(), self.clients.len());
        }
    }

    /// Each member's value of the metric `gleaner_{metric}`, in the order of the nodes' names.
    pub fn metric_by_member(&self, metric: &str) -> Vec<u64> {
        self.agents.values().map(|agent| agent.wait_for_metric(&format!("gleaner_{metric}"), "") as u64).collect()
    }

    /// The sum of the metric `gleaner_{metric}` over all members.
    pub fn metric_total(&self, metric: &str) -> u64 {
        self.metric_by_member(metric).into_iter().sum()
    }
}
