//! Drivers. Each answers two calls, `survey` and `step`, both bounded in time.
//! Leases, pacing, dry run, metrics and status are the runner's business.

pub mod directory;
pub mod hook;
mod interval;
pub mod retain;
mod store;
pub mod trim;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use gleaner_crds::conditions::Note;
use gleaner_crds::retain::RetainStatus;
use gleaner_crds::shard::{CacheShardStatus, Care, JobSize, NextJob, StoreStatus, TrimProgress};
use gleaner_crds::{Bytes, CacheShard};
use tokio::runtime::Handle;

use crate::config::Config;
use crate::host::space::Usage;
use crate::host::{Host, Site};
use crate::stores::Stores;
use interval::Interval;

/// How long one token's job may go on, if its work can be cut.
pub const JOB_TIME: Duration = Duration::from_secs(10);

pub trait Driver {
    /// Looks at the shard for a bounded time, and says whether the survey is now complete.
    fn survey(&mut self, permit: &Permit<'_>) -> Result<bool, Note>;

    /// A glance that costs next to nothing: has enough changed that the last survey should not be acted on?
    fn outdated(&mut self) -> Result<bool, Note>;

    /// A bounded piece of looking that no job has to wait for. Says whether there is more of it.
    fn browse(&mut self, _permit: &Permit<'_>) -> Result<bool, Note> {
        Ok(false)
    }

    /// Whether a client is waiting for this driver to make room.
    fn is_pressed(&self) -> bool {
        false
    }

    /// How things stand after the last survey and any steps since.
    fn report(&self) -> Report;

    /// Does a bounded piece of the work that the report promises.
    fn step(&mut self, permit: &Permit<'_>) -> Result<Step, Note>;

    /// Ends the job. When it returns, nothing of the job is running any more.
    fn halt(&mut self, _grace: Duration) {}

    /// Shows it the latest CacheShard, whose annotations can change while its spec does not.
    fn notice(&mut self, _shard: &CacheShard) {}

    /// Someone asked for a run now, so intervals do not apply to the next survey.
    fn hurry(&mut self) {}

    /// Gives `tell` every entry and what would become of it, and changes nothing.
    fn explain(&mut self, _tell: &(dyn Fn(directory::Explained<'_>) + Sync)) {}
}

/// Leave to work, for one call.
pub struct Permit<'a> {
    pub until: Instant,
    pub threads: usize,
    /// The job's time is up: finish what is under way, and start nothing new.
    pub closing: bool,
    /// Asked before each entry or slice. It turns false when the lease ends.
    pub valid: &'a (dyn Fn() -> bool + Sync),
}

impl Permit<'_> {
    pub fn lasts(&self) -> bool {
        Instant::now() < self.until && (self.valid)()
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Report {
    pub used: Bytes,
    pub protected: Bytes,
    pub reclaimable: Bytes,
    pub unrecognized: Bytes,
    pub next_job: Option<NextJob>,
    /// The filesystem, or a store, is above `emergencyPercent`.
    pub emergency: bool,
    /// The last survey was partial or its plan fell short, so another should follow at once.
    pub unfinished: bool,
    pub usage: Option<Usage>,
    pub guarantee: Option<String>,
    pub trim: Option<TrimProgress>,
    pub store: Option<StoreStatus>,
    pub retain: Option<RetainStatus>,
    /// Why it is not ready, although it can run jobs.
    pub unready: Option<Note>,
    pub warnings: Vec<Note>,
    /// How many files the survey under way, or else the last one, has looked at.
    pub looked_at: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    pub progress: Progress,
    pub tally: Tally,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    /// There is more, and the job may pause or end here.
    More,
    /// The job may pause here, but ending it would waste work.
    Midway,
    /// Something outside the agent is at work, and cannot be paused.
    Running,
    Done,
    /// The cache's owner holds its lock.
    Locked,
}

/// What steps have done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub freed: u64,
    pub removed: u64,
    /// Entries that could not be removed.
    pub failed: u64,
    /// Entries found, after their removal, to have been protected. It stays at zero.
    pub tripped: u64,
}

impl std::ops::AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.freed += other.freed;
        self.removed += other.removed;
        self.failed += other.failed;
        self.tripped += other.tripped;
    }
}

/// The first job of work that can be cut anywhere.
fn first_job(bytes: u64, work: Duration) -> NextJob {
    let part = JOB_TIME.div_duration_f64(work.max(JOB_TIME));
    NextJob {
        free_bytes: Bytes((bytes as f64 * part) as u64).to_api(),
        work_milliseconds: work.min(JOB_TIME).as_millis() as i64,
        size: match work {
            _ if work < JOB_TIME / 10 => JobSize::Light,
            _ if work < JOB_TIME * 3 => JobSize::Medium,
            _ => JobSize::Heavy,
        },
        ..NextJob::default()
    }
}

/// What drivers are made from, apart from their shard.
pub struct Workshop {
    pub host: Arc<Host>,
    pub config: Config,
    pub stores: Arc<Stores>,
    pub trim_socket: Option<PathBuf>,
    pub runtime: Handle,
    /// How much memory one directory's list of victims may take.
    pub shortlist_bytes: usize,
}

/// The shard that a driver is for.
pub struct Order<'a> {
    pub name: &'a str,
    pub care: &'a Care,
    /// Whether its steps will ever be called.
    pub acts: bool,
    /// Whether it will be asked to `explain`, so that its survey should be exact whatever the cost.
    pub explains: bool,
    /// Whether an earlier process died in the middle of a job.
    pub orphaned_job: bool,
    /// Its stored status, for work that resumes.
    pub previous: Option<&'a CacheShardStatus>,
    /// The CacheShard itself, in a cluster.
    pub object: Option<&'a CacheShard>,
}

impl Workshop {
    pub fn open(&self, order: &Order<'_>) -> Result<(Box<dyn Driver>, Option<Site>), Note> {
        let is_store = order.care.store.is_some();
        if is_store && (order.acts || self.stores.hosting.is_some()) {
            self.host.make_directory(order.care);
        }
        let site = self.host.site(order.care);
        // A shard with a mistake in its rules still holds its path, or a neighbour would remove what it meant to pin.
        let held = site.as_ref().ok().and_then(Option::as_ref).filter(|_| is_store || order.care.directory.is_some());
        let taken = held.map(|site| self.host.tenancies.take(order.name, &site.root, &site.mount));
        if taken.is_none() {
            self.host.tenancies.release(order.name);
        }
        let site = taken.transpose().and(site);
        if !is_store || site.is_err() {
            self.stores.close(order.name);
        }
        let site = site?;
        let mut served = None;
        let driver: Box<dyn Driver> = match (order.care, site.clone()) {
            (Care { directory: Some(spec), .. }, Some(site)) => {
                Box::new(directory::Directory::new(spec, order, site, self.host.clone(), self.shortlist_bytes)?)
            }
            (Care { trim: Some(spec), .. }, Some(site)) => {
                Box::new(trim::Trim::new(*spec, order, site, self.trim_socket.clone())?)
            }
            (Care { hook: Some(spec), .. }, _) => {
                Box::new(hook::Hook::new(spec, order, &self.config, self.runtime.clone())?)
            }
            (Care { store: Some(spec), .. }, site) => {
                let service = self.stores.open(spec, order, site.as_ref(), &self.config)?;
                served = Some(service.shard.clone());
                Box::new(store::Store::new(spec, order, site, service, &self.stores))
            }
            _ => return Err(Note::new("UnknownDriver", "this agent has no driver for the shard: upgrade it")),
        };
        // Filters come from a controller, so with no cluster there is nothing for retain to do.
        let (Some(spec), Some(site), Some(_)) = (&order.care.retain, site.clone(), order.object) else {
            return Ok((driver, site));
        };
        let sweeper = match served {
            Some(shard) => retain::Sweeper::new(spec, order, Box::new(retain::Blobs(shard)), &site, self)?,
            None => {
                let pins = order.care.eviction.clone().unwrap_or_default().pins();
                let pins = pins.map_err(|error| Note::new("InvalidPin", error.to_string()))?;
                retain::Sweeper::new(spec, order, Box::new(retain::Files::new(site.clone(), pins)), &site, self)?
            }
        };
        Ok((Box::new(retain::Retaining::new(driver, sweeper)), Some(site)))
    }

    /// Lets go of all that a shard holds.
    pub fn close(&self, shard: &str) {
        self.stores.close(shard);
        self.host.tenancies.release(shard);
    }
}

/// The driver's name, for metrics and reports.
pub fn name(care: &Care) -> &'static str {
    let drivers = [
        (care.directory.is_some(), "directory"),
        (care.trim.is_some(), "trim"),
        (care.hook.is_some(), "hook"),
        (care.store.is_some(), "store"),
    ];
    drivers.into_iter().find_map(|(set, name)| set.then_some(name)).unwrap_or("unknown")
}
