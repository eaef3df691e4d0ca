//! `gleaner-agent serve`: runs a manifest's stores on this machine's loopback address, with no cluster.
//!
//! There are no tokens here. Each store has a thread that collects its garbage whenever there is any.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, ensure};
use gleaner_crds::conditions::{Problem, Reason};
use gleaner_daemon::logs::LogOptions;
use gleaner_daemon::probes::{self, ProbeState};
use gleaner_daemon::process;
use prometheus_client::registry::Registry;
use tokio::runtime::Handle;

use crate::config::AgentConfig;
use crate::driver::{Driver, Progress, StepLimits, WorkDone};
use crate::factory::DriverFactory;
use crate::host::Host;
use crate::manifest_shards::{self, ManifestShard};
use crate::stores::{SecretOptions, ServerOptions, StoreCollector, Stores};

/// How often an idle store is checked for work, and how long to wait after an error.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
const STEP_TIME: Duration = Duration::from_millis(50);
/// A job ends after this long, so that the store is checked again.
const MAX_JOB_TIME: Duration = Duration::from_secs(1);
/// Routine surveys take at most one part in this many of the time.
const SURVEY_SHARE: u32 = 100;
/// How often the liveness probe is told that the process is alive.
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(10);

/// The flags of `gleaner-agent serve`.
#[derive(clap::Args, Debug)]
pub struct Options {
    /// A manifest with GcPolicies or CacheShards, or - for standard input
    #[arg(short = 'f', long = "filename", value_name = "FILE")]
    file: PathBuf,
    /// Address for /metrics, /healthz and /readyz [default: none]
    #[arg(long, value_name = "ADDR", value_parser = probes::parse_listen_address)]
    listen: Option<SocketAddr>,
    /// Read shard paths below this directory
    #[arg(long, value_name = "DIR", default_value = "/")]
    host_root: PathBuf,
    /// File that defines the buckets that policies may name
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    secrets: SecretOptions,
    #[command(flatten)]
    logs: LogOptions,
}

/// Serves until the process is told to stop. It fails if any store cannot be opened at the start.
pub fn run(options: &Options, runtime: &Handle) -> anyhow::Result<()> {
    options.logs.install();
    let stop_requested = runtime.block_on(async { process::stop_requested() })?;

    let file = options.file.display();
    let mut shards = manifest_shards::read(&options.file).with_context(|| file.to_string())?;
    shards.retain(|shard| shard.config.driver.store().is_some());
    ensure!(!shards.is_empty(), "{file} has no shard with `store`: `gleaner-agent sweep` is for the others");

    // The stores listen on loopback only, so with no bearer token configured, anyone on this machine may write.
    let anonymous_writes = !options.secrets.has_write_token();
    let access = options.secrets.load_and_refresh(anonymous_writes, runtime)?;
    let factory = DriverFactory {
        host: Arc::new(Host::unrestricted(&options.host_root)),
        config: AgentConfig::load(options.config.as_deref())?,
        stores: Arc::new(Stores::served(ServerOptions { address: Ipv4Addr::LOCALHOST.into(), access, cluster: None })),
        trim_socket: None,
        runtime: runtime.clone(),
        shortlist_bytes: 0,
    };

    let is_stopping = AtomicBool::new(false);
    thread::scope(|scope| {
        let (opened_sender, opened) = mpsc::channel();
        let mut threads = Vec::new();
        for shard in &shards {
            let collector = GarbageCollector { factory: &factory, shard, is_stopping: &is_stopping };
            let opened_sender = opened_sender.clone();
            threads.push(scope.spawn(move || collector.run(&opened_sender)));
        }

        let all_opened: anyhow::Result<()> = opened.iter().take(shards.len()).collect();
        let result =
            all_opened.and_then(|()| runtime.block_on(serve_probes(options.listen, &factory.stores, stop_requested)));

        is_stopping.store(true, Relaxed);
        for thread in &threads {
            thread.thread().unpark();
        }
        result
    })
}

/// Serves the metrics and the probes until `stop_requested` ends.
async fn serve_probes(
    address: Option<SocketAddr>,
    stores: &Arc<Stores>,
    stop_requested: impl Future<Output = ()>,
) -> anyhow::Result<()> {
    let mut registry = Registry::with_prefix("gleaner");
    registry.register_collector(Box::new(StoreCollector(stores.clone())));
    let probe_state = ProbeState::new();
    probe_state.set_ready();

    let probe_server = probes::serve(address, registry, probe_state.clone()).await?;
    let heartbeats = async {
        loop {
            probe_state.heartbeat();
            tokio::time::sleep(HEARTBEAT_INTERVAL).await;
        }
    };
    tokio::select! {
        result = probe_server => Ok(result?),
        () = heartbeats => Ok(()),
        () = stop_requested => Ok(()),
    }
}

/// The thread that opens one store and collects its garbage.
struct GarbageCollector<'a> {
    factory: &'a DriverFactory,
    shard: &'a ManifestShard,
    is_stopping: &'a AtomicBool,
}

impl GarbageCollector<'_> {
    /// Sends the result of the first attempt to open the store. If that failed, the command ends.
    fn run(&self, opened_sender: &mpsc::Sender<anyhow::Result<()>>) {
        match self.open() {
            Ok(driver) => {
                let _ = opened_sender.send(Ok(()));
                self.collect_and_retry(driver);
            }
            Err(problem) => {
                let _ = opened_sender.send(Err(anyhow!("{}: {problem}", self.shard.name)));
            }
        }
        self.factory.close(&self.shard.name);
    }

    fn open(&self) -> Result<Box<dyn Driver>, Problem> {
        Ok(self.factory.open(&self.shard.driver_context())?.driver)
    }

    fn may_continue(&self) -> bool {
        !self.is_stopping.load(Relaxed)
    }

    /// An error after the start is logged, and the driver is built again.
    fn collect_and_retry(&self, first_driver: Box<dyn Driver>) {
        let mut result = self.collect(first_driver);
        while let Err(problem) = result {
            tracing::error!(shard = self.shard.name, reason = problem.reason.as_str(), "{problem}");
            thread::sleep(CHECK_INTERVAL);
            if !self.may_continue() {
                return;
            }
            result = self.open().and_then(|driver| self.collect(driver));
        }
    }

    /// Surveys and runs jobs until the process is stopping.
    fn collect(&self, mut driver: Box<dyn Driver>) -> Result<(), Problem> {
        let may_continue = || self.may_continue();
        let mut next_routine_survey = Instant::now();
        let mut logged_warnings: Vec<Reason> = Vec::new();
        while self.may_continue() {
            if driver.needs_survey()? || driver.report().unfinished || next_routine_survey <= Instant::now() {
                let started_at = Instant::now();
                while !driver.survey(&step_limits(&may_continue))? {}
                next_routine_survey = started_at + CHECK_INTERVAL.max(started_at.elapsed() * SURVEY_SHARE);
            }

            let report = driver.report();
            for warning in report.warnings.iter().filter(|warning| !logged_warnings.contains(&warning.reason)) {
                tracing::warn!(shard = self.shard.name, reason = warning.reason.as_str(), "{warning}");
            }
            logged_warnings = report.warnings.into_iter().map(|warning| warning.reason).collect();

            if self.shard.held_back.is_none() && report.next_job.is_some() {
                self.run_job(&mut *driver)?;
            } else {
                // A write that finds the store full ends this wait early.
                thread::park_timeout(CHECK_INTERVAL);
            }
        }
        Ok(())
    }

    fn run_job(&self, driver: &mut dyn Driver) -> Result<(), Problem> {
        let may_continue = || self.may_continue();
        let started_at = Instant::now();
        let mut total = WorkDone::default();
        while self.may_continue() && started_at.elapsed() < MAX_JOB_TIME {
            let step = driver.step(&step_limits(&may_continue))?;
            total += step.done;
            if step.progress == Progress::Done {
                break;
            }
        }
        driver.end_job(Duration::ZERO);
        tracing::debug!(shard = self.shard.name, freed = total.freed, removed = total.removed, "collected");
        Ok(())
    }
}

fn step_limits(may_continue: &(dyn Fn() -> bool + Sync)) -> StepLimits<'_> {
    StepLimits { deadline: Instant::now() + STEP_TIME, threads: 1, winding_down: false, may_continue }
}
