use std::fs;
use std::ops::Deref;
use std::path::PathBuf;

use gleaner_e2e::cache::{self, Served, store};
use gleaner_e2e::fleet::merge;
use gleaner_e2e::s3::S3;
use rustix::process::Signal;
use serde_json::{Value, json};
use tempfile::TempDir;

#[derive(Clone, Copy, PartialEq)]
pub enum Backend {
    Disk,
    Bucket,
}

pub struct Rig {
    pub served: Served,
    pub s3: Option<S3>,
    pub shard: Value,
    pub dir: TempDir,
}

impl Deref for Rig {
    type Target = Served;

    fn deref(&self) -> &Served {
        &self.served
    }
}

impl Rig {
    pub fn new(more: Value) -> Self {
        Self::on(Backend::Disk, more)
    }

    pub fn on(backend: Backend, more: Value) -> Self {
        let (dir, mut shard) = (tempfile::tempdir().unwrap(), store(more));
        let s3 = (backend == Backend::Bucket).then(|| S3::start(dir.path()));
        if s3.is_some() {
            merge(&mut shard, json!({"path": null, "store": {"bucket": "test", "memory": null}}));
        }
        let buckets: Vec<&Value> = s3.iter().map(|s3| &s3.bucket).collect();
        let config = json!({"apiVersion": "gleaner.dev/v1alpha1", "kind": "AgentConfig", "buckets": buckets});
        fs::write(dir.path().join("agent.yaml"), config.to_string()).unwrap();
        Self { served: Served::start(dir.path(), &shard, &["--config", "agent.yaml"]), s3, shard, dir }
    }

    pub fn restart(&mut self, signal: Signal, edit: Value) {
        let status = self.served.daemon.stop(signal);
        assert!(signal == Signal::KILL || status.success());
        merge(&mut self.shard, edit);
        self.served = Served::start(self.dir.path(), &self.shard, &["--config", "agent.yaml"]);
    }

    pub fn store(&self) -> PathBuf {
        self.dir.path().join("cache/store")
    }

    pub fn metric(&self, name: &str) -> f64 {
        self.daemon.metric(&format!("gleaner_store_{name}"), "")
    }

    /// What the blobs take where they are kept.
    pub fn stored_bytes(&self) -> u64 {
        match &self.s3 {
            Some(_) => self.metric("physical_bytes") as u64,
            None => fs::read_dir(self.store())
                .unwrap()
                .filter_map(|file| file.ok()?.metadata().ok())
                .map(|file| file.len())
                .sum(),
        }
    }

    pub fn damage(&self, bytes: &[u8], depth: usize) {
        let found =
            self.s3.as_ref().map_or_else(|| cache::damage(&self.store(), bytes, depth), |s3| s3.damage(bytes, depth));
        assert_eq!(found, 1);
    }
}
