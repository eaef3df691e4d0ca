//! The `directory` driver: evicts from a cache that another program writes.
//!
//! A `survey` walks the tree once, and leaves a `plan`: a cut-off in the order
//! of eviction, and the entries below it. Jobs then visit only those entries.
//! Each is measured again (`scan`) and judged again (`judge`) just before it
//! goes (`remove`). What an entry is comes from the `layouts`.

mod entry;
mod layout_matcher;
mod layout_specs;
mod locks;
mod open_files;
mod plan;
mod remove;
mod rules;
mod scan;
mod shared_blobs;
mod sketch;
mod survey;
mod visitors;
mod walk;
mod warnings;
mod working_set;

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use gleaner_crds::Bytes;
use gleaner_crds::conditions::{Problem, Reason};
use gleaner_crds::shard::{self, Eviction};
use rustix::io::Errno;

pub(super) use layout_matcher::Layout;
pub(super) use open_files::Probe;
pub(super) use walk::list;

use super::listing::EntrySink;
use super::{Driver, DriverContext, Progress, Report, Step, StepLimits, WorkDone, estimate_next_job};
use crate::host::space::{Amount, Membership};
use crate::host::{Host, ShardDir, lock};
use entry::Hold;
use plan::{Plan, SizeNeed};
use remove::{Harvest, Remover, Spared};
use rules::Judge;
use scan::{Cache, Scan};
use survey::{Links, Survey, Totals};
use visitors::{Counter, Explainer};
use walk::{Task, Walk};
use working_set::WorkingSet;

/// A process's first survey stops here if it has found work, so that one that keeps being killed still frees space.
const FIRST_LOOK: Duration = Duration::from_secs(5);
/// How long an entry that was open, or could not be removed, is passed over.
const SPARE_FOR: Duration = Duration::from_secs(600);
/// What removing one file is taken to cost until a job has measured it.
const FIRST_GUESS: Duration = Duration::from_micros(100);

/// A survey under way.
struct Looking {
    walk: Walk,
    survey: Mutex<Survey>,
    links: Mutex<Links>,
    judge: Judge,
    baseline: u64,
    spent: Duration,
}

/// The last survey, and what jobs have done about it.
struct Outlook {
    totals: Totals,
    plan: Plan,
    walk: Walk,
    /// The filesystem's gross usage when the survey began.
    baseline: u64,
    started: bool,
    /// Something in the plan was not removed, so the limits may not be met yet.
    fell_short: bool,
    made_headway: bool,
}

pub struct DirectoryDriver {
    cache: Cache,
    eviction: Eviction,
    shard_dir: ShardDir,
    host: Arc<Host>,
    membership: Membership,
    allows_changes: bool,
    /// Surveys find out which files are open if they are to be explained, and once a job has met one.
    lists_entries: bool,
    met_open: bool,
    shortlist_bytes: usize,
    looking: Option<Looking>,
    outlook: Option<Outlook>,
    files_seen: AtomicU64,
    /// Eviction set out for the `maxSize` target and has not got there yet.
    draining: bool,
    spared: (Spared, Instant),
    failures: Option<(u64, String)>,
    per_inode: Duration,
    working_set: WorkingSet,
    guarantee: String,
}

impl DirectoryDriver {
    pub fn new(
        spec: &shard::Directory,
        context: &DriverContext<'_>,
        shard_dir: ShardDir,
        host: Arc<Host>,
        shortlist_bytes: usize,
    ) -> Result<Self, Problem> {
        let eviction = context.config.eviction.clone().unwrap_or_default();
        let pins =
            eviction.pins().map_err(|error| Problem::new(Reason::InvalidPin, format!("eviction.pinned: {error}")))?;
        if context.allows_changes && eviction.has_limit() && shard_dir.mount.has_option("ro") {
            let message =
                format!("{} is mounted read-only: mount it read-write for the agent", shard_dir.root.path.display());
            return Err(Problem::new(Reason::PathReadOnly, message));
        }
        let cache = Cache {
            root: shard_dir.root.clone(),
            layout: Layout::new(spec),
            pins,
            probe: open_files::Probe::new(&shard_dir.mount),
        };
        Ok(Self {
            membership: shard_dir.filesystem.join(&eviction, context.allows_changes),
            guarantee: working_set::guarantee(&cache, &shard_dir.mount),
            allows_changes: context.allows_changes,
            lists_entries: context.lists_entries,
            met_open: false,
            looking: None,
            outlook: None,
            files_seen: AtomicU64::new(0),
            draining: false,
            spared: (Spared::new(), Instant::now()),
            failures: None,
            per_inode: FIRST_GUESS,
            working_set: WorkingSet::default(),
            cache,
            eviction,
            shard_dir,
            host,
            shortlist_bytes,
        })
    }

    fn judge(&self) -> Judge {
        Judge::new(&self.eviction, &self.host.clock.now())
    }

    fn start_survey(&mut self) -> Result<Looking, Problem> {
        if self.spared.1.elapsed() > SPARE_FOR {
            (self.spared, self.failures) = ((Spared::new(), Instant::now()), None);
        }
        self.shard_dir.observe()?;
        let limits = &self.eviction;
        let by_size = limits.max_size.is_some() || limits.max_filesystem_percent.or(limits.max_inode_percent).is_some();
        let walk = Walk::default();
        walk.push(Task::whole_tree(None));
        self.files_seen = AtomicU64::new(0);
        let survey = Mutex::new(Survey::new(self.shortlist_bytes, by_size));
        Ok(Looking {
            walk,
            survey,
            links: Mutex::default(),
            judge: self.judge(),
            baseline: self.shard_dir.filesystem.gross(),
            spent: Duration::ZERO,
        })
    }

    fn conclude(&mut self, looking: Looking) -> Result<(), Problem> {
        let whole = looking.walk.is_done();
        let survey = looking.survey.into_inner().unwrap_or_else(PoisonError::into_inner);
        let totals = survey.totals.clone();
        self.shard_dir.observe()?;
        // Part of a tree says nothing about what the whole could give to the filesystem.
        self.membership.offer(if whole {
            totals.evictable - lock(&looking.links).held_outside()
        } else {
            Amount::ZERO
        });
        let size = SizeNeed::of(&self.eviction, &totals, whole, self.draining);
        let mut plan = Plan::new(survey, looking.judge, size, self.membership.demand(), self.cache.layout.tiers());
        if !whole {
            plan.widen(self.cache.layout.tiers());
        }
        self.draining &= size.bytes > 0;
        self.met_open &= totals.met_open;
        self.working_set.observe(totals.active + totals.pinned, Instant::now());
        let (walk, baseline) = (Walk::default(), looking.baseline);
        self.outlook =
            Some(Outlook { totals, plan, walk, baseline, started: false, fell_short: false, made_headway: false });
        Ok(())
    }

    /// Takes in what a step did.
    fn absorb(&mut self, harvest: Harvest, took: Duration) -> WorkDone {
        let mut learned = false;
        for (inode, why) in harvest.spared {
            self.met_open |= why == Hold::InUse;
            learned |= remove::remember(&mut self.spared.0, inode, why);
        }
        if let Some(example) = harvest.first_failure {
            self.failures.get_or_insert((0, example)).0 += harvest.done.failed;
        }
        if harvest.gone.inodes >= 100 {
            self.per_inode = (self.per_inode * 7 + took.div_f64(harvest.gone.inodes as f64)) / 8;
        }
        if let Some(outlook) = &mut self.outlook {
            outlook.made_headway |= learned || harvest.gone.inodes > 0;
            outlook.plan.left = outlook.plan.left - harvest.gone;
            outlook.totals.used = outlook.totals.used.saturating_sub(harvest.gone.bytes);
            outlook.totals.evictable = outlook.totals.evictable - harvest.gone;
            // A file with other names may have been counted as gone without leaving the shard.
            outlook.fell_short |= learned || harvest.linked;
        }
        harvest.done
    }
}

impl Outlook {
    fn has_work(&self) -> bool {
        !self.plan.is_spent() || !self.walk.is_done()
    }

    fn unfinished(&self) -> bool {
        !self.has_work() && self.made_headway && (self.fell_short || !self.plan.exact || self.plan.left != Amount::ZERO)
    }
}

impl Driver for DirectoryDriver {
    fn survey(&mut self, step_limits: &StepLimits<'_>) -> Result<bool, Problem> {
        let mut looking = self.looking.take().map_or_else(|| self.start_survey(), Ok)?;
        let (began, probing) = (Instant::now(), self.lists_entries || self.met_open);
        let visitor = Counter { survey: &looking.survey, judge: looking.judge, spared: &self.spared.0 };
        Scan::new(&self.cache, &looking.walk, looking.judge, &self.files_seen, visitor)
            .counting(&looking.links)
            .probing(probing, probing)
            .run(step_limits);
        looking.spent += began.elapsed();

        // What part of a tree shows to be expired or surplus is so in the whole tree too.
        let enough = self.allows_changes && self.outlook.is_none() && looking.spent > FIRST_LOOK && {
            let totals = &lock(&looking.survey).totals;
            totals.due.inodes > 0 || SizeNeed::of(&self.eviction, totals, false, false).bytes > totals.used / 10
        };
        if !looking.walk.is_done() && !enough {
            self.looking = Some(looking);
            return Ok(false);
        }
        self.conclude(looking).map(|()| true)
    }

    fn needs_survey(&mut self) -> Result<bool, Problem> {
        self.shard_dir.observe()?;
        let Some(outlook) = &self.outlook else { return Ok(true) };
        let (plan, share) = (&outlook.plan, self.membership.demand().share);
        let differs = |a: u64, b: u64| a.abs_diff(b) > a.max(b) / 10;
        let gross = self.shard_dir.filesystem.gross();
        let (grown, shrunk) = (gross.saturating_sub(outlook.baseline), outlook.baseline.saturating_sub(gross));
        Ok(if outlook.has_work() {
            // The owner may have cleaned up by itself, or a neighbour has since taken on part of the filesystem's need.
            let planned = plan.demand.share;
            (plan.size.bytes > 0 && shrunk > outlook.totals.used / 50)
                || (!outlook.started && (differs(planned.bytes, share.bytes) || differs(planned.inodes, share.inodes)))
        } else {
            let room = |limit: Bytes| limit.0.saturating_sub(outlook.totals.used).max(limit.0 / 20);
            let pressed = share != Amount::ZERO && (outlook.made_headway || !outlook.started);
            pressed || self.eviction.max_size.is_some_and(|limit| grown > room(limit))
        })
    }

    fn report(&self) -> Report {
        let files_seen = self.files_seen.load(Ordering::Relaxed);
        let Some(outlook) = &self.outlook else { return Report { files_seen, ..Report::default() } };
        let left = if outlook.has_work() { outlook.plan.left } else { Amount::ZERO };
        let usage = self.shard_dir.filesystem.usage();
        Report {
            used: Bytes(outlook.totals.used),
            protected: Bytes(outlook.totals.active + outlook.totals.pinned),
            reclaimable: Bytes(left.bytes),
            unrecognized: Bytes(outlook.totals.unrecognized),
            next_job: outlook
                .has_work()
                .then(|| estimate_next_job(left.bytes, self.per_inode.mul_f64(left.inodes as f64))),
            emergency: usage.above(self.eviction.emergency_percent),
            unfinished: outlook.unfinished(),
            usage: Some(usage),
            guarantee: Some(self.guarantee.clone()),
            warnings: self.warnings(outlook),
            files_seen,
            ..Report::default()
        }
    }

    fn step(&mut self, step_limits: &StepLimits<'_>) -> Result<Step, Problem> {
        let idle = |progress| Ok(Step { progress, done: WorkDone::default() });
        // Counts taken while entries go would be wrong.
        self.looking = None;
        self.shard_dir.observe()?;
        let latest = self.judge();
        let Some(outlook) = self.outlook.as_mut().filter(|outlook| outlook.has_work()) else {
            return idle(Progress::Done);
        };
        let mut held = Vec::new();
        for (path, kind) in self.cache.layout.description.locks {
            match locks::take(&self.cache.root, Path::new(path), *kind) {
                Ok(lock) => held.push(lock),
                Err(Errno::AGAIN) => {
                    // The owner is at work, perhaps in a tree that is half measured.
                    self.end_job(Duration::ZERO);
                    return idle(Progress::Locked);
                }
                Err(errno) => {
                    return Err(Problem::new(
                        Reason::LockFailed,
                        format!("cannot take the cache's lock {path}: {errno}"),
                    ));
                }
            }
        }

        outlook.started = true;
        self.draining |= outlook.plan.size.bytes > 0;
        let (began, judge, files_seen) = (Instant::now(), outlook.plan.judge.tempered(latest), AtomicU64::new(0));
        let (harvest, demand, filesystem) = (Mutex::default(), outlook.plan.demand, &*self.shard_dir.filesystem);
        let remover = Remover {
            cache: &self.cache,
            walk: &outlook.walk,
            judge,
            filesystem,
            demand,
            valid: step_limits.may_continue,
            harvest: &harvest,
        };
        let scan = Scan::new(&self.cache, &outlook.walk, judge, &files_seen, remover).probing(false, true);
        loop {
            scan.run(step_limits);
            if !outlook.walk.is_done()
                || outlook.plan.is_spent()
                || step_limits.winding_down
                || !step_limits.allows_more()
            {
                break;
            }
            outlook.plan.next_round().into_iter().for_each(|task| outlook.walk.push(task));
        }
        let harvest = harvest.into_inner().unwrap_or_else(PoisonError::into_inner);
        let progress = match () {
            () if outlook.walk.is_within_tree() => Progress::Midway,
            () if outlook.has_work() => Progress::More,
            () => Progress::Done,
        };
        self.membership.gave(harvest.gone, harvest.done.freed);
        let done = self.absorb(harvest, began.elapsed() * step_limits.threads as u32);
        if let Some(outlook) = &self.outlook {
            self.draining &= outlook.has_work() || outlook.unfinished();
        }
        // The space is freed whether or not the path still leads here. The next call will say if it does not.
        let _ = self.shard_dir.observe();
        Ok(Step { progress, done })
    }

    fn end_job(&mut self, _grace: Duration) {
        // A tree that is half measured would be judged on stale stamps when the next token comes.
        if let Some(outlook) = self.outlook.as_mut().filter(|outlook| outlook.walk.drop_trees()) {
            (outlook.fell_short, outlook.made_headway) = (true, true);
        }
    }

    fn list_entries(&mut self, tell: &EntrySink<'_>) {
        let Some(outlook) = &self.outlook else { return };
        let (walk, links, judge) = (Walk::default(), Mutex::default(), outlook.plan.judge);
        walk.push(Task::whole_tree(None));
        let scan = Scan::new(&self.cache, &walk, judge, &self.files_seen, Explainer { judge, tell })
            .counting(&links)
            .probing(true, true);
        while !walk.is_done() {
            scan.run(&StepLimits {
                deadline: Instant::now() + super::JOB_TIME,
                threads: 1,
                winding_down: false,
                may_continue: &|| true,
            });
        }
    }
}
