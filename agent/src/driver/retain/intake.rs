//! Getting a filter, and deciding whether to believe it.

use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, channel};
use std::time::{Duration, Instant};

use gleaner_crds::CacheShard;
use gleaner_crds::retain::{Audience, Filter, HELD_HEADER, LARGEST_FILTER, Publication};
use gleaner_daemon::process::describe;
use rustix::fs::{AtFlags, Mode, OFlags, openat, renameat, unlinkat};
use tokio::runtime::Handle;

use super::files::{HOME, make_dirs};
use crate::host::Host;
use crate::host::clock::{Nanos, nanos};
use crate::host::root::Root;

const MAGIC: &[u8; 8] = b"\x01GLNRKEP";
const FILE: &str = "filter";
/// After this many failed downloads the filter counts as refused, so that the controller makes another. The tries go on.
const PATIENCE: u32 = 3;

/// A filter that has passed every check.
pub struct Accepted {
    pub filter: Filter,
    pub publication: Publication,
    /// The time of the snapshot, or earlier, on this node's clock.
    snapshot: Nanos,
    /// When it was accepted, by that clock and by one that cannot be set.
    taken: (Nanos, Instant),
}

impl Accepted {
    /// The time of the snapshot. If the clock has been set back since, so is this.
    pub fn snapshot(&self, now: Nanos) -> Nanos {
        let set_back = self.taken.0.saturating_add(nanos(self.taken.1.elapsed())).saturating_sub(now);
        self.snapshot.saturating_sub(set_back.max(0))
    }
}

/// The bytes, and for how long the worker had had them.
type Download = Result<(Vec<u8>, Duration), String>;

pub struct Intake {
    root: Arc<Root>,
    host: Arc<Host>,
    runtime: Handle,
    /// Whether it may write to the disk.
    allows_changes: bool,
    audience: Option<Audience>,
    published: Option<Result<Publication, String>>,
    /// The highest sequence that has been accepted, and that filter's digest.
    last: Option<(u64, String)>,
    /// With the time at which it was begun.
    download: Option<(Receiver<Download>, Nanos)>,
    failures: u32,
    next_try: Option<Instant>,
    refusal: Option<String>,
}

impl Intake {
    pub fn new(root: Arc<Root>, host: Arc<Host>, runtime: Handle, allows_changes: bool) -> Self {
        Self {
            root,
            host,
            runtime,
            allows_changes,
            audience: None,
            published: None,
            last: None,
            download: None,
            failures: 0,
            next_try: None,
            refusal: None,
        }
    }

    /// Says whether another filter has been published, or the last withdrawn. The one in use must then be dropped.
    pub fn shard_updated(&mut self, shard: &CacheShard) -> bool {
        let published = Publication::of(shard);
        if published == self.published {
            return false;
        }
        self.refusal = published.clone().and_then(Result::err);
        self.next_try = published.as_ref().is_some_and(Result::is_ok).then(Instant::now);
        (self.audience, self.published, self.download, self.failures) = (shard.audience(), published, None, 0);
        true
    }

    pub fn session(&self) -> Option<&str> {
        Some(&self.published.as_ref()?.as_ref().ok()?.session)
    }

    pub fn refusal(&self) -> Option<&str> {
        self.refusal.as_deref()
    }

    /// Moves things on without waiting, and gives the filter once it has one.
    pub fn poll(&mut self) -> Option<Accepted> {
        let publication = self
            .published
            .as_ref()?
            .as_ref()
            .ok()
            .filter(|_| self.download.is_some() || self.next_try.is_some())?
            .clone();
        let outcome = match &self.download {
            Some((download, began)) => download.try_recv().ok()?.and_then(|(bytes, held)| {
                // Counting back from now needs no two clocks to agree.
                let age = nanos(held).saturating_add(nanos(Duration::from_millis(publication.age_milliseconds)));
                self.vet(bytes, began.saturating_sub(age), &publication).inspect(|accepted| self.save(accepted))
            }),
            None => {
                self.next_try.take_if(|when| *when <= Instant::now())?;
                let Some(stored) = self.load(&publication) else {
                    self.download = Some((self.start_download(publication), self.host.clock.now().wall));
                    return None;
                };
                Ok(stored)
            }
        };
        self.download = None;
        match &outcome {
            Ok(accepted) => {
                (self.last, self.refusal) = (Some((accepted.filter.heading.sequence, publication.digest)), None)
            }
            Err(why) => {
                self.failures += 1;
                self.refusal = (self.failures >= PATIENCE).then(|| why.clone());
                self.next_try = Some(Instant::now() + Duration::from_millis(250 << self.failures.min(12)));
            }
        }
        outcome.ok()
    }

    fn vet(&self, bytes: Vec<u8>, snapshot_here: Nanos, publication: &Publication) -> Result<Accepted, String> {
        if Filter::digest(&bytes) != publication.digest {
            return Err("it does not have the digest that the controller published".into());
        }
        let filter = Filter::from_bytes(bytes)?;
        if Some(filter.heading.audience) != self.audience {
            return Err("it was made for another shard, or from another source".into());
        }
        if self
            .last
            .as_ref()
            .is_some_and(|(sequence, digest)| filter.heading.sequence <= *sequence && *digest != publication.digest)
        {
            return Err("it is no newer than the last".into());
        }
        let snapshot = snapshot_here.min(nanos(Duration::from_micros(filter.heading.snapshot)));
        Ok(Accepted {
            filter,
            publication: publication.clone(),
            snapshot,
            taken: (self.host.clock.now().wall, Instant::now()),
        })
    }

    fn start_download(&self, publication: Publication) -> Receiver<Download> {
        let ((sender, receiver), worker) = (channel(), std::thread::current());
        self.runtime.spawn(async move {
            let _ = sender.send(download(&publication).await.map_err(|why| format!("it cannot be fetched: {why}")));
            worker.unpark();
        });
        receiver
    }

    /// The stored filter, if it is the published one. Any other still says what the next must be newer than.
    fn load(&mut self, publication: &Publication) -> Option<Accepted> {
        let file = File::from(self.root.file(&Path::new(HOME).join(FILE), OFlags::RDONLY).ok()?);
        let mut bytes = Vec::new();
        file.take(LARGEST_FILTER + 4096).read_to_end(&mut bytes).ok()?;
        let (snapshot, digest) = unpack(&mut bytes)?;
        let filter = Filter::from_bytes(bytes).ok().filter(|filter| Some(filter.heading.audience) == self.audience)?;
        self.last = self.last.take().max(Some((filter.heading.sequence, digest)));
        self.vet(filter.into_bytes(), snapshot, publication).ok()
    }

    /// If this fails, as on a full disk, the sweep goes ahead and a restart costs a download.
    fn save(&self, accepted: &Accepted) {
        let write = || {
            let (home, new) = (make_dirs(&self.root, HOME.as_ref(), Mode::RWXU)?, format!("{FILE}.new"));
            let _ = unlinkat(&home, &new, AtFlags::empty());
            let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
            let mut file = File::from(openat(&home, &new, flags, Mode::RUSR | Mode::WUSR)?);
            file.write_all(&header(accepted.snapshot, &accepted.publication.digest))?;
            file.write_all(accepted.filter.as_bytes())?;
            file.sync_data()?;
            Ok::<_, std::io::Error>(renameat(&home, &new, &home, FILE)?)
        };
        if let Some(Err(error)) = self.allows_changes.then(write) {
            tracing::warn!(path = %self.root.path.display(), %error, "cannot store the retain filter");
        }
    }
}

/// What comes before a stored filter: the snapshot's time on this node, and a digest of that and the filter.
fn header(snapshot: Nanos, digest: &str) -> Vec<u8> {
    let seal = Filter::digest(format!("{snapshot} {digest}").as_bytes());
    [MAGIC, &snapshot.to_le_bytes()[..], seal.as_bytes()].concat()
}

/// Takes the header off a stored filter that is sound, and gives the snapshot's time and the filter's digest.
fn unpack(bytes: &mut Vec<u8>) -> Option<(Nanos, String)> {
    let (stored, filter) = bytes.split_at_checked(header(0, "").len())?;
    let (snapshot, digest) = (Nanos::from_le_bytes(*stored[MAGIC.len()..].first_chunk()?), Filter::digest(filter));
    let length = Some(stored.len()).filter(|_| stored == header(snapshot, &digest))?;
    bytes.drain(..length);
    Some((snapshot, digest))
}

async fn download(publication: &Publication) -> Download {
    let failure = |error: reqwest::Error| describe(&error);
    let client = gleaner_daemon::http::client(Vec::new())
        .no_proxy()
        .connect_timeout(Duration::from_secs(5))
        .read_timeout(Duration::from_secs(30));
    let request = client.build().map_err(failure)?.get(&publication.url).bearer_auth(&publication.ticket);
    let mut response = request.send().await.and_then(reqwest::Response::error_for_status).map_err(failure)?;
    let held = response
        .headers()
        .get(HELD_HEADER)
        .and_then(|held| held.to_str().ok()?.parse().ok())
        .ok_or("what answers is not a worker")?;
    let mut bytes = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(failure)? {
        bytes.extend_from_slice(&chunk);
        if bytes.len() as u64 > publication.bytes.min(LARGEST_FILTER + 4096) {
            return Err("it is longer than the controller said".into());
        }
    }
    Ok((bytes, Duration::from_millis(held)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stored_filter_of_version_1_opens_and_a_damaged_one_does_not() {
        let stored = include_bytes!("../../../../tests/fixtures/kept-filter-v1.bin");
        let mut bytes = stored.to_vec();
        assert_eq!(unpack(&mut bytes).map(|(snapshot, _)| snapshot), Some(1_700_000_000_000_000_000));
        assert_eq!(bytes, include_bytes!("../../../../tests/fixtures/filter-v1.bin"));
        for place in 0..stored.len() {
            let mut bytes = stored.to_vec();
            bytes[place] ^= 1;
            assert_eq!(unpack(&mut bytes), None, "{place}");
        }
    }
}
