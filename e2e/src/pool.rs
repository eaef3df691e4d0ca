//! A fleet whose agents make up one pool.

use std::collections::BTreeMap;
use std::fs;
use std::ops::{Deref, DerefMut};

use serde_json::{Value, json};

use crate::cache::{Client, store};
use crate::fleet::{Fleet, policy};
use crate::process::Daemon;
use crate::{wait_eq, wait_for};

pub const TOKEN: &str = "secret";

pub struct Pool {
    pub clients: BTreeMap<String, Client>,
    /// For agents that are started from now on.
    pub flags: Vec<String>,
    /// With these, the agents speak TLS.
    pub roots: Vec<reqwest::Certificate>,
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
    /// A pool with no members yet.
    pub fn new(more: Value) -> Self {
        let fleet = Fleet::new(&[]);
        fs::write(fleet.dir().join("token"), TOKEN).expect("a file");
        let flags = vec![format!("--store-token-file={}", fleet.dir().join("token").display())];
        let pool =
            Self { clients: BTreeMap::new(), flags, roots: Vec::new(), _controller: fleet.controller(&[]), fleet };
        pool.configure(more);
        pool
    }

    pub fn of(nodes: &[&str], more: Value) -> Self {
        let mut pool = Self::new(more);
        nodes.iter().for_each(|node| pool.join(node, &[]));
        pool.settle();
        pool
    }

    pub fn configure(&self, more: Value) {
        self.apply(&policy("p", &[store(more)], json!({})));
    }

    pub fn join(&mut self, node: &str, labels: &[(&str, &str)]) {
        fs::create_dir_all(self.path(node, "cache")).expect("a directory");
        self.add_node(node, labels);
        self.start(node);
    }

    /// Starts a node's agent, which takes a new port as a new pod would a new address.
    pub fn start(&mut self, node: &str) {
        self.agents.remove(node);
        let mut command = self.agent_command(node);
        self.fleet.start_agent(node, command.args(&self.flags));
        let url = wait_for("the store to listen", || self.agents[node].logged("url"));
        self.clients.insert(node.into(), Client::trusting(&url, Some(TOKEN), self.roots.clone()));
    }

    pub fn kill(&mut self, node: &str) {
        self.agents.remove(node);
        self.clients.remove(node);
    }

    /// Waits until every agent that runs has been in touch with every other.
    pub fn settle(&self) {
        for client in self.clients.values() {
            wait_eq(|| client.json("/_gleaner/usage")["pool"]["reachable"].clone(), self.clients.len());
        }
    }

    /// A metric of each agent, in the order of their names.
    pub fn each(&self, metric: &str) -> Vec<u64> {
        self.agents.values().map(|agent| agent.metric(&format!("gleaner_{metric}"), "") as u64).collect()
    }

    pub fn total(&self, metric: &str) -> u64 {
        self.each(metric).into_iter().sum()
    }
}
