//! Ways to run the drivers.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, Instant};

use gleaner_agent::config::AgentConfig;
use gleaner_agent::driver::{Driver, DriverContext, Progress, Report, StepLimits, WorkDone};
use gleaner_agent::factory::DriverFactory;
use gleaner_agent::host::clock::Clock;
use gleaner_agent::host::{Host, HostOptions};
use gleaner_e2e::fleet::{merge, policy};
use gleaner_e2e::process::{Output, feed};
use gleaner_e2e::{RUNTIME, files};
use serde_json::{Value, json};
use tempfile::TempDir;

/// A directory shard. Its `minAge` is zero unless set, since a test's files have only just arrived.
pub fn shard(path: &Path, layout: &str, eviction: Value) -> Value {
    let mut shard = json!({"name": "s", "path": path, "directory": {"layout": layout}, "eviction": {"minAge": "0s"}});
    merge(&mut shard["eviction"], eviction);
    shard
}

pub fn week() -> Value {
    json!({"maxAge": "7d"})
}

pub fn agent() -> Command {
    Command::new(env!("CARGO_BIN_EXE_gleaner-agent"))
}

pub fn sweep_with(command: &mut Command, shards: &[Value], flags: &[&str]) -> Output {
    feed(command.args(["sweep", "-f", "-"]).args(flags), policy("p", shards, json!({})).to_string())
}

/// Sweeps one shard, which must succeed, and returns its summary.
#[track_caller]
pub fn sweep(shard: Value) -> Value {
    let summary = sweep_with(&mut agent(), &[shard], &["-o", "json"]).json()["shards"][0].take();
    assert_eq!(summary["evictedWhileProtected"], 0);
    summary
}

/// The reasons of a summary's warnings.
pub fn warnings(summary: &Value) -> Vec<&str> {
    summary["warnings"].as_array().unwrap().iter().map(|warning| warning["reason"].as_str().unwrap()).collect()
}

/// A scratch cache.
pub struct Cache(TempDir);

impl Cache {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// With files of this size, by name and age in days.
    pub fn with(bytes: usize, entries: &[(&str, u64)]) -> Self {
        let cache = Self::new();
        entries.iter().for_each(|(name, days)| files::write(cache.at(name), bytes, *days));
        cache
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    pub fn at(&self, name: &str) -> PathBuf {
        self.path().join(name)
    }

    pub fn files(&self) -> BTreeSet<String> {
        files::list(self.path())
    }

    #[track_caller]
    pub fn sweep(&self, layout: &str, eviction: Value) -> Value {
        sweep(shard(self.path(), layout, eviction))
    }
}

pub fn factory(clock: Clock, shortlist_bytes: usize) -> DriverFactory {
    let mut host = Host::new(HostOptions { allowed: vec!["/".into()], host_root: "/".into() });
    host.clock = clock;
    DriverFactory {
        host: Arc::new(host),
        config: AgentConfig::default(),
        stores: Arc::default(),
        trim_socket: None,
        runtime: RUNTIME.handle().clone(),
        shortlist_bytes,
    }
}

/// A driver in this process, worked by hand.
pub struct Stepper {
    pub driver: Box<dyn Driver>,
    pub total: WorkDone,
}

pub fn step_limits<'a>(valid: &'a (dyn Fn() -> bool + Sync), threads: usize) -> StepLimits<'a> {
    StepLimits { deadline: Instant::now() + Duration::from_secs(60), threads, winding_down: false, may_continue: valid }
}

impl Stepper {
    pub fn new(shard: Value) -> Self {
        Self::open(&factory(Clock::system(), 1 << 20), shard, None)
    }

    pub fn open(
        factory: &DriverFactory,
        shard: Value,
        previous: Option<&gleaner_crds::shard::CacheShardStatus>,
    ) -> Self {
        let name = shard["name"].as_str().unwrap().to_string();
        let context = DriverContext {
            name: &name,
            config: &serde_json::from_value(shard).unwrap(),
            allows_changes: true,
            lists_entries: false,
            died_during_job: false,
            previous_status: previous,
            object: None,
        };
        Self { driver: factory.open(&context).unwrap().driver, total: WorkDone::default() }
    }

    pub fn survey(&mut self) -> Report {
        while !self.driver.survey(&step_limits(&|| true, 2)).unwrap() {}
        self.driver.report()
    }

    /// One step, with a lease that ends after it has been asked about `checks` times.
    pub fn step_for(&mut self, checks: u64) -> Progress {
        let asked = std::sync::atomic::AtomicU64::new(0);
        let valid = || asked.fetch_add(1, std::sync::atomic::Ordering::Relaxed) < checks;
        let step = self.driver.step(&step_limits(&valid, 1)).unwrap();
        self.total += step.done;
        step.progress
    }

    /// Carries out the present plan.
    pub fn work(&mut self) {
        while self.step_for(u64::MAX) != Progress::Done {}
    }

    /// Surveys and works until there is nothing left to do.
    pub fn settle(&mut self) -> Report {
        loop {
            self.survey();
            self.work();
            if !self.driver.report().unfinished {
                return self.driver.report();
            }
        }
    }
}
