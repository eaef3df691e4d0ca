//! Runs `gleaner-agent serve` for a test, in a temporary directory.

use std::fs;
use std::ops::Deref;
use std::path::{Path, PathBuf};

use bazel_remote_apis::build::bazel::remote::execution::v2::Digest;
use gleaner_e2e::cache::{self, StoreProcess, sha256, store};
use gleaner_e2e::fleet::merge;
use gleaner_e2e::s3::S3;
use rustix::process::Signal;
use serde_json::{Value, json};
use tempfile::TempDir;

/// The agent's configuration file, in the server's directory.
const CONFIG_FILE: &str = "agent.yaml";

/// Where a store keeps its blobs.
#[derive(Clone, Copy)]
pub enum Backend {
    Disk,
    /// A bucket of a local S3 server. A test that uses it must have `in_a_bucket` in its name.
    Bucket,
}

/// A process that serves one store. It dereferences to a client of that store.
pub struct TestServer {
    pub served: StoreProcess,
    /// The S3 server, if the backend is a bucket.
    pub s3: Option<S3>,
    /// The shard template that the process was last started with.
    shard: Value,
    /// The process's working directory and host root. It is declared last so that it outlives the processes.
    pub dir: TempDir,
}

impl Deref for TestServer {
    type Target = StoreProcess;

    fn deref(&self) -> &StoreProcess {
        &self.served
    }
}

impl TestServer {
    /// Starts a store on a disk. `overrides` is merged into the default shard template.
    pub fn new(overrides: Value) -> Self {
        Self::on(Backend::Disk, overrides)
    }

    /// Starts a store on the given backend. `overrides` is merged into the default shard template.
    pub fn on(backend: Backend, overrides: Value) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let mut shard = store(overrides);
        let s3 = match backend {
            Backend::Disk => None,
            Backend::Bucket => Some(S3::start(dir.path())),
        };

        let mut buckets = Vec::new();
        if let Some(s3) = &s3 {
            merge(&mut shard, json!({"path": null, "store": {"bucket": "test", "memory": null}}));
            buckets.push(&s3.bucket);
        }
        let config = json!({"apiVersion": "gleaner.dev/v1alpha1", "kind": "AgentConfig", "buckets": buckets});
        fs::write(dir.path().join(CONFIG_FILE), config.to_string()).unwrap();

        let served = serve(dir.path(), &shard);
        Self { served, s3, shard, dir }
    }

    /// Stops the process with `signal`, merges `overrides` into its shard template, and starts it again.
    /// The process must exit with success unless it is killed.
    pub fn restart(&mut self, signal: Signal, overrides: Value) {
        let status = self.served.daemon.stop(signal);
        assert!(signal == Signal::KILL || status.success());
        merge(&mut self.shard, overrides);
        self.served = serve(self.dir.path(), &self.shard);
    }

    /// Reads the metric `gleaner_store_{name}`.
    pub fn metric(&self, name: &str) -> f64 {
        self.daemon.wait_for_metric(&format!("gleaner_store_{name}"), "")
    }

    /// How much space the store takes on its disk or in its bucket.
    pub fn stored_bytes(&self) -> u64 {
        if self.s3.is_some() {
            return self.metric("physical_bytes") as u64;
        }
        // Compaction may delete a segment while the directory is being read.
        let files = fs::read_dir(self.store_dir()).unwrap();
        files.filter_map(|file| file.ok()?.metadata().ok()).map(|metadata| metadata.len()).sum()
    }

    /// Flips a bit in the stored copy of `content`, `offset` bytes from its start. There must be exactly one copy.
    pub fn damage(&self, content: &[u8], offset: usize) {
        let copies = match &self.s3 {
            Some(s3) => s3.damage(content, offset),
            None => cache::damage(&self.store_dir(), content, offset),
        };
        assert_eq!(copies, 1);
    }

    fn store_dir(&self) -> PathBuf {
        self.dir.path().join("cache/store")
    }
}

fn serve(dir: &Path, shard: &Value) -> StoreProcess {
    StoreProcess::start(dir, shard, &["--config", CONFIG_FILE])
}

/// The digest by which the Remote Execution API names this content.
pub fn digest(content: &[u8]) -> Digest {
    Digest { hash: sha256(content), size_bytes: content.len() as i64 }
}
