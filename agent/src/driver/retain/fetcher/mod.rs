//! Gets the filter that the controller has published for a shard, and decides whether to trust it.
//!
//! The filter comes from the `stored` copy if that is the published one, and otherwise from a `download`. It is
//! accepted only if it has the published digest, was made for this shard and source, and is newer than the last one.

mod download;
mod stored;

use std::sync::Arc;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use gleaner_crds::CacheShard;
use gleaner_crds::retain::{Audience, Filter, FilterError, MAX_FILTER_BYTES, Publication, PublicationError};
use tokio::runtime::Handle;

use crate::host::Host;
use crate::host::clock::{Nanos, to_nanos};
use crate::host::root::Root;
use download::{DownloadError, Downloaded};

/// The most that is read from a worker or from the stored copy: the largest filter, with room for the headers.
const MAX_READ_BYTES: u64 = MAX_FILTER_BYTES + 4096;
/// After this many failed attempts the filter is reported as refused, so that the controller makes another.
/// The attempts go on.
const FAILURES_BEFORE_REFUSAL: u32 = 3;
/// The delay before the next attempt is this, doubled for each failure so far.
const BASE_RETRY_DELAY: Duration = Duration::from_millis(250);
const MAX_RETRY_DOUBLINGS: u32 = 12;

/// Why the published filter is not used. Each message completes "the retain filter is not used, as".
#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error(transparent)]
    BadAnnotation(#[from] PublicationError),
    #[error(transparent)]
    BadFilter(#[from] FilterError),
    #[error("it cannot be fetched: {0}")]
    Download(DownloadError),
    #[error("it does not have the digest that the controller published")]
    WrongDigest,
    #[error("it was made for another shard, or from another source")]
    WrongAudience,
    #[error("it is no newer than the last")]
    NotNewer,
    #[error("it is more than two intervals old")]
    Expired,
    #[error(
        "it was made before this agent reported its directory, so it may not show a second owner. A new one follows"
    )]
    MayMissSecondOwner,
    #[error("the source may have been corrected since a dry run showed its result. A new one follows")]
    ShownInDryRun,
}

/// A filter that has passed every check.
pub struct AcceptedFilter {
    pub filter: Filter,
    pub publication: Publication,
    /// The time of the source's snapshot, or an earlier time, on this node's wall clock.
    snapshot_time: Nanos,
    accepted_on_wall_clock: Nanos,
    accepted_on_monotonic_clock: Instant,
}

impl AcceptedFilter {
    /// The time of the source's snapshot. If the wall clock has been set back since the filter was accepted, this is
    /// set back as far, so that files written since then still count as newer than the snapshot.
    pub fn snapshot_time(&self, now: Nanos) -> Nanos {
        let elapsed = to_nanos(self.accepted_on_monotonic_clock.elapsed());
        let expected_now = self.accepted_on_wall_clock.saturating_add(elapsed);
        let set_back_by = expected_now.saturating_sub(now).max(0);
        self.snapshot_time.saturating_sub(set_back_by)
    }
}

/// What the shard's annotation says.
#[derive(PartialEq, Eq)]
enum Published {
    Nothing,
    /// The message is kept so that one unreadable annotation can be told from the next.
    Unreadable {
        message: String,
    },
    Filter(Box<Publication>),
}

/// Identifies a filter that has been accepted. A later filter compares as greater.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct FilterVersion {
    sequence: u64,
    digest: String,
}

struct RunningDownload {
    result: Receiver<Result<Downloaded, DownloadError>>,
    started: Nanos,
}

/// Follows one shard's publications, and produces an [`AcceptedFilter`] for each that it can.
pub struct FilterFetcher {
    root: Arc<Root>,
    host: Arc<Host>,
    runtime: Handle,
    /// Whether the filter may be stored on the shard's disk.
    allows_changes: bool,
    /// The audience that a filter for this shard must have.
    audience: Option<Audience>,
    published: Published,
    newest_accepted: Option<FilterVersion>,
    download: Option<RunningDownload>,
    /// How many attempts to get the published filter have failed.
    failures: u32,
    /// `None` during a download, and when there is nothing to get.
    next_attempt: Option<Instant>,
    refusal: Option<Refusal>,
}

impl FilterFetcher {
    pub fn new(root: Arc<Root>, host: Arc<Host>, runtime: Handle, allows_changes: bool) -> Self {
        Self {
            root,
            host,
            runtime,
            allows_changes,
            audience: None,
            published: Published::Nothing,
            newest_accepted: None,
            download: None,
            failures: 0,
            next_attempt: None,
            refusal: None,
        }
    }

    /// Reads the shard's publication. Returns true if it has changed or been withdrawn, in which case the caller must
    /// stop using the filter that it has.
    pub fn shard_updated(&mut self, shard: &CacheShard) -> bool {
        let mut refusal = None;
        let published = match shard.publication() {
            None => Published::Nothing,
            Some(Ok(publication)) => Published::Filter(Box::new(publication)),
            Some(Err(error)) => {
                let message = error.to_string();
                refusal = Some(Refusal::BadAnnotation(error));
                Published::Unreadable { message }
            }
        };
        if published == self.published {
            return false;
        }

        self.published = published;
        self.refusal = refusal;
        self.next_attempt = self.publication().is_some().then(Instant::now);
        self.audience = shard.audience();
        self.download = None;
        self.failures = 0;
        true
    }

    /// The session of the published filter, whether or not that has been accepted.
    pub fn session(&self) -> Option<&str> {
        Some(&self.publication()?.session)
    }

    pub fn refusal(&self) -> Option<&Refusal> {
        self.refusal.as_ref()
    }

    /// Records that the caller will not use the filter that was last accepted. The controller then makes another.
    pub fn refuse(&mut self, refusal: Refusal) {
        self.refusal = Some(refusal);
    }

    fn publication(&self) -> Option<&Publication> {
        match &self.published {
            Published::Filter(publication) => Some(publication),
            Published::Nothing | Published::Unreadable { .. } => None,
        }
    }

    /// Starts or finishes an attempt to get the published filter, and never waits for the network.
    /// Returns the filter once, when it has been accepted.
    pub fn poll(&mut self) -> Option<AcceptedFilter> {
        let result = match &self.download {
            Some(download) => self.finish_download(download)?,
            None => Ok(self.start_attempt()?),
        };
        self.download = None;
        match result {
            Ok(accepted) => {
                let sequence = accepted.filter.header.sequence;
                self.newest_accepted = Some(FilterVersion { sequence, digest: accepted.publication.digest.clone() });
                self.refusal = None;
                Some(accepted)
            }
            Err(refusal) => {
                self.record_failure(refusal);
                None
            }
        }
    }

    /// If an attempt is due, returns the stored copy of the filter, or else starts a download.
    fn start_attempt(&mut self) -> Option<AcceptedFilter> {
        if self.next_attempt? > Instant::now() {
            return None;
        }
        let publication = self.publication()?.clone();
        self.next_attempt = None;
        if let Some(accepted) = self.load_stored(&publication) {
            return Some(accepted);
        }
        // The clock is read first, because an earlier time makes the snapshot older, which is the safe side.
        let started = self.host.clock.now().wall;
        self.download = Some(RunningDownload { result: download::start(&self.runtime, publication), started });
        None
    }

    /// Returns `None` while the download is still running.
    fn finish_download(&self, download: &RunningDownload) -> Option<Result<AcceptedFilter, Refusal>> {
        let publication = self.publication()?;
        let downloaded = match download.result.try_recv().ok()? {
            Ok(downloaded) => downloaded,
            Err(error) => return Some(Err(Refusal::Download(error))),
        };

        // Counting back by the snapshot's age needs no two machines' clocks to agree.
        let age_at_publication = Duration::from_millis(publication.age_milliseconds);
        let age = to_nanos(downloaded.time_at_worker).saturating_add(to_nanos(age_at_publication));
        let result = self.verify(downloaded.bytes, download.started.saturating_sub(age), publication);
        if let Ok(accepted) = &result {
            self.store(accepted);
        }
        Some(result)
    }

    fn record_failure(&mut self, refusal: Refusal) {
        self.failures += 1;
        self.refusal = (self.failures >= FAILURES_BEFORE_REFUSAL).then_some(refusal);
        let delay = BASE_RETRY_DELAY * (1 << self.failures.min(MAX_RETRY_DOUBLINGS));
        self.next_attempt = Some(Instant::now() + delay);
    }

    /// Checks a filter against its publication. `local_snapshot_time` is the snapshot's time by this node's reckoning.
    fn verify(
        &self,
        bytes: Vec<u8>,
        local_snapshot_time: Nanos,
        publication: &Publication,
    ) -> Result<AcceptedFilter, Refusal> {
        if Filter::digest(&bytes) != publication.digest {
            return Err(Refusal::WrongDigest);
        }
        let filter = Filter::from_bytes(bytes)?;
        if !self.is_for_this_shard(&filter) {
            return Err(Refusal::WrongAudience);
        }
        if let Some(newest) = &self.newest_accepted {
            let is_same_filter = newest.digest == publication.digest;
            if filter.header.sequence <= newest.sequence && !is_same_filter {
                return Err(Refusal::NotNewer);
            }
        }

        // The earlier of the two times is the safe one, because an older snapshot spares more files.
        let controller_snapshot_time = to_nanos(Duration::from_micros(filter.header.snapshot_micros));
        Ok(AcceptedFilter {
            filter,
            publication: publication.clone(),
            snapshot_time: local_snapshot_time.min(controller_snapshot_time),
            accepted_on_wall_clock: self.host.clock.now().wall,
            accepted_on_monotonic_clock: Instant::now(),
        })
    }

    fn is_for_this_shard(&self, filter: &Filter) -> bool {
        Some(filter.header.audience) == self.audience
    }

    /// Returns the stored filter if it is the published one.
    /// Any other stored filter for this shard still sets the sequence number that the next one must exceed.
    fn load_stored(&mut self, publication: &Publication) -> Option<AcceptedFilter> {
        let stored = stored::load(&self.root)?;
        let filter = Filter::from_bytes(stored.filter_bytes).ok()?;
        if !self.is_for_this_shard(&filter) {
            return None;
        }
        let version = FilterVersion { sequence: filter.header.sequence, digest: stored.digest };
        self.newest_accepted = self.newest_accepted.take().max(Some(version));
        self.verify(filter.into_bytes(), stored.snapshot_time, publication).ok()
    }

    /// If this fails, as on a full disk, the sweep still goes ahead. A restart then costs another download.
    fn store(&self, accepted: &AcceptedFilter) {
        if !self.allows_changes {
            return;
        }
        if let Err(error) = stored::save(&self.root, accepted) {
            tracing::warn!(path = %self.root.path.display(), %error, "cannot store the retain filter");
        }
    }
}
