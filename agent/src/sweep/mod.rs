//! `gleaner-agent sweep`: applies a manifest's shards to this machine until nothing is left to do, with no cluster.
//!
//! It uses the same drivers as the agent in a cluster, but at full speed: there are no tokens, and it does not pause
//! for a busy disk.

mod output;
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
use gleaner_crds::shard::DriverConfig;
use gleaner_daemon::output::OutputOptions;
use gleaner_daemon::process;
use indicatif::{ProgressBar, ProgressStyle};
use tokio::runtime::Handle;

use crate::config::AgentConfig;
use crate::driver::{Driver, Progress, StepLimits};
use crate::factory::DriverFactory;
use crate::host::Host;
use crate::manifest_shards::{self, HeldBack, ManifestShard};
use summary::Summary;

/// How much memory all the directory shards together may use for their lists of entries to evict.
const SHORTLIST_BYTES: usize = 32 << 20;
const STEP_TIME: Duration = Duration::from_millis(200);
const THREADS_PER_CORE: usize = 4;
const MAX_DEFAULT_THREADS: usize = 16;
/// How long to wait for the program that owns a cache to release its lock.
const LOCK_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a hook's command gets to stop when the sweep is interrupted.
const STOP_GRACE: Duration = Duration::from_secs(5);
/// How many times one shard is surveyed and worked on. A cache that is written as fast as it is swept would never be done.
const MAX_PASSES: usize = 20;

/// The flags of `gleaner-agent sweep`.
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

/// One shard of the sweep.
struct SweptShard {
    /// `None` once the shard has failed.
    driver: Option<Box<dyn Driver>>,
    summary: Summary,
}

/// Sweeps every shard and prints the results. The exit code is a failure if any shard failed.
pub fn run(options: &Options, runtime: &Handle) -> anyhow::Result<ExitCode> {
    return_large_buffers_at_once();
    let mut wanted = manifest_shards::read(&options.file).with_context(|| options.file.display().to_string())?;
    if options.dry_run {
        for shard in &mut wanted {
            shard.held_back = Some(HeldBack::DryRun);
        }
    }
    let directories = wanted.iter().filter(|shard| matches!(shard.config.driver, DriverConfig::Directory(_))).count();
    let factory = DriverFactory {
        host: Arc::new(Host::unrestricted(&options.host_root)),
        config: AgentConfig::load(options.config.as_deref())?,
        stores: Arc::default(),
        trim_socket: None,
        runtime: runtime.clone(),
        shortlist_bytes: SHORTLIST_BYTES / directories.max(1),
    };
    let sweep = Sweep::new(options, runtime)?;

    let mut shards: Vec<SweptShard> = wanted.iter().map(|shard| SweptShard::open(&factory, shard)).collect();
    // Nobody is there to read a status and correct it, so a manifest that contradicts itself removes nothing at all.
    let mut problems = shards.iter().filter_map(|shard| shard.summary.problem());
    if let Some(overlap) = problems.find(|problem| problem.reason == Reason::PathOverlap) {
        bail!("{}", overlap.message);
    }

    sweep.run_all(&mut shards);
    for shard in &wanted {
        factory.stores.close(&shard.name);
    }
    output::print(&mut shards, options)?;

    if !sweep.may_continue() {
        bail!("interrupted: run it again to finish");
    }
    // Entries that could not be removed are reported, but do not fail the sweep.
    let any_failed = shards.iter().any(|shard| shard.summary.problem().is_some());
    Ok(if any_failed { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}

impl SweptShard {
    fn open(factory: &DriverFactory, shard: &ManifestShard) -> Self {
        let mut swept = Self { driver: None, summary: Summary::new(shard) };
        match factory.open(&shard.driver_context()) {
            Ok(opened) => swept.driver = Some(opened.driver),
            Err(problem) => swept.summary.fail(problem),
        }
        swept
    }

    /// Runs `stage` unless the shard has already failed. An error fails the shard.
    fn attempt(&mut self, stage: impl FnOnce(&mut dyn Driver, &mut Summary) -> Result<(), Problem>) {
        let Some(driver) = &mut self.driver else { return };
        if let Err(problem) = stage(&mut **driver, &mut self.summary) {
            self.summary.fail(problem);
            self.driver = None;
        }
    }
}

/// Drives the shards' drivers, and shows their progress on a terminal.
struct Sweep {
    threads: usize,
    is_interrupted: Arc<AtomicBool>,
    spinner: ProgressBar,
}

impl Sweep {
    fn new(options: &Options, runtime: &Handle) -> anyhow::Result<Self> {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let default_threads = (THREADS_PER_CORE * cores).min(MAX_DEFAULT_THREADS);
        let is_interrupted = watch_for_interrupt(runtime)?;
        let spinner = if std::io::stderr().is_terminal() { ProgressBar::new_spinner() } else { ProgressBar::hidden() };
        spinner.set_style(ProgressStyle::with_template("{spinner} {elapsed} {wide_msg}")?);
        Ok(Self { threads: options.threads.map_or(default_threads, usize::from), is_interrupted, spinner })
    }

    fn may_continue(&self) -> bool {
        !self.is_interrupted.load(Ordering::Relaxed)
    }

    fn run_all(&self, shards: &mut [SweptShard]) {
        // The shards of one filesystem split its need between them, so all are surveyed before any is worked on.
        for shard in shards.iter_mut() {
            shard.attempt(|driver, summary| self.survey(driver, summary));
        }
        // A shard that was surveyed early planned without knowing what the later ones could give.
        if shards.len() > 1 {
            for shard in shards.iter_mut() {
                shard.attempt(|driver, summary| self.survey_again_if_needed(driver, summary));
            }
        }
        for shard in shards.iter_mut() {
            shard.attempt(|driver, summary| self.work_until_done(driver, summary));
        }
        self.spinner.finish_and_clear();
    }

    fn survey(&self, driver: &mut dyn Driver, summary: &mut Summary) -> Result<(), Problem> {
        while self.may_continue() && !driver.survey(&self.step_limits(&|| true))? {
            self.spinner.set_message(format!("{}: looked at {} files", summary.name, driver.report().files_seen));
        }
        summary.update(&driver.report());
        Ok(())
    }

    fn survey_again_if_needed(&self, driver: &mut dyn Driver, summary: &mut Summary) -> Result<(), Problem> {
        if driver.needs_survey()? {
            self.survey(driver, summary)?;
        }
        Ok(())
    }

    fn work_until_done(&self, driver: &mut dyn Driver, summary: &mut Summary) -> Result<(), Problem> {
        // The answer is not needed. The call reads the filesystem's usage, which shows a trim what the other shards have freed.
        driver.needs_survey()?;
        for pass in 0..MAX_PASSES {
            summary.update(&driver.report());
            if summary.is_held_back() || !self.may_continue() || driver.report().next_job.is_none() {
                return Ok(());
            }
            let result = self.run_job(driver, summary);
            driver.end_job(STOP_GRACE);
            summary.update(&driver.report());
            result?;
            let report = driver.report();
            // Shards under equal quotas that are equally full seem to share one need, until the first job has run.
            let may_have_larger_share = pass == 0 && report.usage.is_some();
            let has_more_to_do = report.unfinished || (may_have_larger_share && driver.needs_survey()?);
            if !has_more_to_do {
                return Ok(());
            }
            self.survey(driver, summary)?;
        }
        let message = format!("the cache is still over its limits after {MAX_PASSES} passes, as it is in constant use");
        Err(Problem::new(Reason::Unfinished, message))
    }

    fn run_job(&self, driver: &mut dyn Driver, summary: &mut Summary) -> Result<(), Problem> {
        let mut last_unlocked_at = Instant::now();
        while self.may_continue() {
            let reclaimed = Bytes(summary.reclaimed_bytes);
            let left = driver.report().reclaimable;
            self.spinner.set_message(format!("{}: reclaimed {reclaimed}, {left} to go", summary.name));

            let step = driver.step(&self.step_limits(&|| self.may_continue()))?;
            summary.add(step.done);
            match step.progress {
                Progress::Done => break,
                Progress::Locked if last_unlocked_at.elapsed() > LOCK_TIMEOUT => {
                    let message = "the cache's owner holds its lock: try again when it has finished";
                    return Err(Problem::new(Reason::Locked, message));
                }
                Progress::Locked => std::thread::sleep(STEP_TIME),
                Progress::More | Progress::Midway | Progress::Running => last_unlocked_at = Instant::now(),
            }
        }
        Ok(())
    }

    fn step_limits<'a>(&self, may_continue: &'a (dyn Fn() -> bool + Sync)) -> StepLimits<'a> {
        StepLimits { deadline: Instant::now() + STEP_TIME, threads: self.threads, winding_down: false, may_continue }
    }
}

/// Returns a flag that is set when the process is told to stop.
fn watch_for_interrupt(runtime: &Handle) -> std::io::Result<Arc<AtomicBool>> {
    let _runtime_context = runtime.enter();
    let stop_requested = process::stop_requested()?;
    let flag = Arc::new(AtomicBool::new(false));
    let shared_flag = flag.clone();
    runtime.spawn(async move {
        stop_requested.await;
        shared_flag.store(true, Ordering::Relaxed);
    });
    Ok(flag)
}

/// Once a large buffer has been freed, glibc serves such buffers from each thread's own heap, and keeps them there. A
/// survey's threads take turns at growing its lists, so each heap would end up with a copy. Setting the threshold, even
/// to its default, turns that off.
#[allow(unsafe_code, reason = "rustix has no mallopt")]
fn return_large_buffers_at_once() {
    // SAFETY: the call takes plain integers, and glibc locks the heap for it.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 128 << 10);
    }
}
