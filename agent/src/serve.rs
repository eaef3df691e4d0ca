//! `gleaner-agent serve`: a policy's stores on this machine's loopback, collected whenever there is work, with no cluster.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, ensure};
use gleaner_crds::conditions::Problem;
use gleaner_daemon::logs::LogOptions;
use gleaner_daemon::probes::{self, ProbeState};
use gleaner_daemon::process;
use prometheus_client::registry::Registry;
use tokio::runtime::Handle;

use crate::config::AgentConfig;
use crate::driver::{Driver, Progress, StepLimits, WorkDone};
use crate::factory::DriverFactory;
use crate::host::{Host, HostOptions};
use crate::stores::{Collector, Hosting, SecretOptions, Stores};
use crate::targets::{self, Target};

const GLANCE: Duration = Duration::from_secs(1);
const STEP: Duration = Duration::from_millis(50);
/// Routine surveys take at most one part in this many of the time.
const SURVEY_SHARE: u32 = 100;

#[derive(clap::Args, Debug)]
pub struct Options {
    /// A manifest with GcPolicies or CacheShards, or - for standard input
    #[arg(short = 'f', long = "filename", value_name = "FILE")]
    file: PathBuf,
    /// Address for /metrics, /healthz and /readyz [default: none]
    #[arg(long, value_name = "ADDR", value_parser = probes::address)]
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

pub fn run(options: &Options, runtime: &Handle) -> anyhow::Result<()> {
    options.logs.install();
    let stop = runtime.block_on(async { process::stop_requested() })?;
    let mut targets = targets::read(&options.file, false).with_context(|| options.file.display().to_string())?;
    targets.retain(|target| target.config.driver.store().is_some());
    ensure!(
        !targets.is_empty(),
        "{} has no shard with `store`: `gleaner-agent sweep` is for the others",
        options.file.display()
    );
    let access = options.secrets.follow(!options.secrets.has_token(), runtime)?;
    let factory = DriverFactory {
        host: Arc::new(Host::new(HostOptions { allowed: vec!["/".into()], host_root: options.host_root.clone() })),
        config: AgentConfig::load(options.config.as_deref())?,
        stores: Arc::new(Stores::new(Hosting { address: Ipv4Addr::LOCALHOST.into(), access, cluster: None })),
        trim_socket: None,
        runtime: runtime.clone(),
        shortlist_bytes: 0,
    };
    let (mut registry, probe_state, stopped) =
        (Registry::with_prefix("gleaner"), ProbeState::new(), AtomicBool::new(false));
    registry.register_collector(Box::new(Collector(factory.stores.clone())));

    thread::scope(|scope| {
        let (tell, opened) = mpsc::channel();
        let start = |target| {
            let (tell, factory, stopped) = (tell.clone(), &factory, &stopped);
            scope.spawn(move || keep(factory, target, &tell, stopped))
        };
        let keepers: Vec<_> = targets.iter().map(start).collect();
        let result = opened.iter().take(targets.len()).collect::<anyhow::Result<()>>().and_then(|()| {
            probe_state.set_ready();
            runtime.block_on(async {
                let probes = probes::serve(options.listen, registry, probe_state.clone()).await?;
                let beat = async {
                    loop {
                        probe_state.heartbeat();
                        tokio::time::sleep(10 * GLANCE).await;
                    }
                };
                tokio::select! {
                    result = probes => Ok(result?),
                    () = beat => Ok(()),
                    () = stop => Ok(()),
                }
            })
        });
        stopped.store(true, Relaxed);
        keepers.iter().for_each(|keeper| keeper.thread().unpark());
        result
    })
}

/// Looks after one store until `stopped`. A fault at the start ends the command, and a later one is waited out.
fn keep(factory: &DriverFactory, target: &Target, opened: &mpsc::Sender<anyhow::Result<()>>, stopped: &AtomicBool) {
    let open = || factory.open(&target.context()).map(|opened| opened.driver);
    let mut driver = open();
    let _ = opened.send(driver.as_ref().map(drop).map_err(|fault| anyhow!("{}: {fault}", target.name)));
    let starts = driver.is_ok();
    while starts && !stopped.load(Relaxed) {
        if let Err(fault) = driver.and_then(|mut driver| collect(&mut *driver, target, stopped)) {
            tracing::error!(shard = target.name, reason = fault.reason.as_str(), "{fault}");
            thread::sleep(GLANCE);
        }
        driver = open();
    }
    factory.close(&target.name);
}

fn collect(driver: &mut dyn Driver, target: &Target, stopped: &AtomicBool) -> Result<(), Problem> {
    let going = || !stopped.load(Relaxed);
    let step_limits =
        || StepLimits { deadline: Instant::now() + STEP, threads: 1, winding_down: false, may_continue: &going };
    let (mut next_survey, mut warned) = (Instant::now(), Vec::new());
    while going() {
        if driver.needs_survey()? || driver.report().unfinished || next_survey <= Instant::now() {
            let began = Instant::now();
            while !driver.survey(&step_limits())? {}
            next_survey = began + GLANCE.max(began.elapsed() * SURVEY_SHARE);
        }
        let report = driver.report();
        for warning in report.warnings.iter().filter(|warning| !warned.contains(&warning.reason)) {
            tracing::warn!(shard = target.name, reason = warning.reason.as_str(), "{warning}");
        }
        warned = report.warnings.into_iter().map(|warning| warning.reason).collect();
        if target.held.is_some() || report.next_job.is_none() {
            thread::park_timeout(GLANCE);
            continue;
        }
        let (began, mut total) = (Instant::now(), WorkDone::default());
        while going() && began.elapsed() < GLANCE {
            let step = driver.step(&step_limits())?;
            total += step.done;
            if step.progress == Progress::Done {
                break;
            }
        }
        driver.end_job(Duration::ZERO);
        tracing::debug!(shard = target.name, freed = total.freed, removed = total.removed, "collected");
    }
    Ok(())
}
