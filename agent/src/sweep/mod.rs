//! `gleaner-agent sweep`: the same drivers, run flat out on this machine, with no cluster.

mod listing;
mod summary;

use std::io::IsTerminal;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use gleaner_crds::Bytes;
use gleaner_crds::conditions::{Problem, Reason};
use gleaner_daemon::output::OutputOptions;
use gleaner_daemon::process;
use indicatif::{ProgressBar, ProgressStyle};
use tokio::runtime::Handle;

use crate::config::AgentConfig;
use crate::driver::{Driver, Progress, StepLimits};
use crate::factory::DriverFactory;
use crate::host::{Host, HostOptions};
use crate::targets::{self, Target};
use summary::Summary;

const SHORTLIST_BYTES: usize = 32 << 20;
const STEP: Duration = Duration::from_millis(200);
/// How long to wait for a cache's owner to let go of its lock.
const LOCK_WAIT: Duration = Duration::from_secs(10);
/// A cache that is written as fast as it is swept would otherwise never be done.
const MAX_ROUNDS: usize = 20;

#[derive(clap::Args, Debug)]
pub struct Options {
    /// A manifest with GcPolicies or CacheShards, or - for standard input
    #[arg(short = 'f', long = "filename", value_name = "FILE")]
    file: PathBuf,
    /// Show what would go and what would stay, and why, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// In a dry run, give only the totals and not a line for each entry
    #[arg(long)]
    summary: bool,
    /// Threads for each directory [default: four for each core, at most 16]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=64))]
    threads: Option<u8>,
    /// Read shard paths below this directory
    #[arg(long, value_name = "DIR", default_value = "/")]
    host_root: PathBuf,
    /// File that defines the hooks that policies may name
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    output: OutputOptions,
}

struct Shard {
    driver: Option<Box<dyn Driver>>,
    summary: Summary,
}

struct Sweep {
    threads: usize,
    stopped: Arc<AtomicBool>,
    progress: ProgressBar,
}

pub fn run(options: &Options, runtime: &Handle) -> anyhow::Result<ExitCode> {
    let targets = targets::read(&options.file, options.dry_run).with_context(|| options.file.display().to_string())?;
    let factory = DriverFactory {
        // Whoever runs this could remove the same files by hand.
        host: Arc::new(Host::new(HostOptions { allowed: vec!["/".into()], host_root: options.host_root.clone() })),
        config: AgentConfig::load(options.config.as_deref())?,
        stores: Arc::default(),
        trim_socket: None,
        runtime: runtime.clone(),
        shortlist_bytes: SHORTLIST_BYTES
            / targets
                .iter()
                .filter(|target| matches!(target.config.driver, gleaner_crds::shard::DriverConfig::Directory(_)))
                .count()
                .max(1),
    };
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let sweep = Sweep {
        threads: options.threads.map_or((4 * cores).min(16), usize::from),
        stopped: stop_flag(runtime)?,
        progress: if std::io::stderr().is_terminal() { ProgressBar::new_spinner() } else { ProgressBar::hidden() },
    };
    sweep.progress.set_style(ProgressStyle::with_template("{spinner} {elapsed} {wide_msg}")?);

    let mut shards: Vec<Shard> = targets.iter().map(|target| open(&factory, target)).collect();
    // Nobody is there to read a status, so a manifest that contradicts itself removes nothing at all.
    if let Some(fault) =
        shards.iter().filter_map(|shard| shard.summary.fault()).find(|fault| fault.reason == Reason::PathOverlap)
    {
        bail!("{}", fault.message);
    }
    sweep.all(&mut shards);
    sweep.progress.finish_and_clear();
    targets.iter().for_each(|target| factory.stores.close(&target.name));
    listing::print(&mut shards, options)?;
    if sweep.stopped.load(Ordering::Relaxed) {
        bail!("interrupted: run it again to finish");
    }
    Ok(if shards.iter().all(|shard| shard.summary.succeeded()) { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn open(factory: &DriverFactory, target: &Target) -> Shard {
    let mut summary = Summary::new(&target.name, &target.config, target.held);
    let opened = factory.open(&target.context());
    Shard { driver: opened.map_err(|fault| summary.fail(fault)).ok().map(|opened| opened.driver), summary }
}

fn stop_flag(runtime: &Handle) -> std::io::Result<Arc<AtomicBool>> {
    let _entered = runtime.enter();
    let (stop, flag) = (process::stop_requested()?, Arc::new(AtomicBool::new(false)));
    let raised = flag.clone();
    runtime.spawn(async move {
        stop.await;
        raised.store(true, Ordering::Relaxed);
    });
    Ok(flag)
}

impl Sweep {
    fn going(&self) -> bool {
        !self.stopped.load(Ordering::Relaxed)
    }

    fn all(&self, shards: &mut [Shard]) {
        // Shards that share a filesystem split its need, so each must be known before any is acted on.
        self.each(shards, |driver, summary| self.survey(driver, summary));
        if shards.len() > 1 {
            self.each(
                shards,
                |driver, summary| if driver.needs_survey()? { self.survey(driver, summary) } else { Ok(()) },
            );
        }
        self.each(shards, |driver, summary| self.finish(driver, summary));
    }

    fn each(&self, shards: &mut [Shard], act: impl Fn(&mut dyn Driver, &mut Summary) -> Result<(), Problem>) {
        for shard in shards {
            if let Some(Err(fault)) = shard.driver.as_mut().map(|driver| act(&mut **driver, &mut shard.summary)) {
                shard.summary.fail(fault);
                shard.driver = None;
            }
        }
    }

    fn step_limits<'a>(&self, valid: &'a (dyn Fn() -> bool + Sync)) -> StepLimits<'a> {
        StepLimits { deadline: Instant::now() + STEP, threads: self.threads, winding_down: false, may_continue: valid }
    }

    fn survey(&self, driver: &mut dyn Driver, summary: &mut Summary) -> Result<(), Problem> {
        while self.going() && !driver.survey(&self.step_limits(&|| true))? {
            self.progress.set_message(format!("{}: looked at {} files", summary.name, driver.report().files_seen));
        }
        summary.update(&driver.report());
        Ok(())
    }

    fn finish(&self, driver: &mut dyn Driver, summary: &mut Summary) -> Result<(), Problem> {
        // Only for its look at the filesystem, which shows a trim what the other shards have freed.
        driver.needs_survey()?;
        for _ in 0..MAX_ROUNDS {
            summary.update(&driver.report());
            if summary.is_held() || !self.going() || driver.report().next_job.is_none() {
                return Ok(());
            }
            let result = self.work(driver, summary);
            driver.end_job(Duration::from_secs(5));
            summary.update(&driver.report());
            result?;
            if !driver.report().unfinished {
                return Ok(());
            }
            self.survey(driver, summary)?;
        }
        Err(Problem::new(
            Reason::Unfinished,
            format!("the cache is still over its limits after {MAX_ROUNDS} passes, as it is in constant use"),
        ))
    }

    fn work(&self, driver: &mut dyn Driver, summary: &mut Summary) -> Result<(), Problem> {
        let stopped = &self.stopped;
        let mut unlocked = Instant::now();
        while self.going() {
            let (freed, left) = (Bytes(summary.reclaimed_bytes), driver.report().reclaimable);
            self.progress.set_message(format!("{}: reclaimed {freed}, {left} to go", summary.name));
            let step = driver.step(&self.step_limits(&|| !stopped.load(Ordering::Relaxed)))?;
            summary.add(step.done);
            match step.progress {
                Progress::Done => break,
                Progress::Locked if unlocked.elapsed() > LOCK_WAIT => {
                    return Err(Problem::new(
                        Reason::Locked,
                        "the cache's owner holds its lock: try again when it has finished",
                    ));
                }
                Progress::Locked => std::thread::sleep(STEP),
                _ => unlocked = Instant::now(),
            }
        }
        Ok(())
    }
}
