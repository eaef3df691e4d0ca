//! What the tests share: a store in a temporary directory, and numbered blobs to fill it with.

use std::fs;
use std::io;
use std::ops::{Deref, Range};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use gleaner_store::{
    Clock, Dir, Error, Io, Key, Kind, Limits, Plan, Put, Store, Survey, WorkDone, micros, system_clock,
};
use tempfile::TempDir;

pub const MIB: u64 = 1 << 20;
pub const HOUR: Duration = Duration::from_secs(3600);
pub const DAY: Duration = Duration::from_secs(24 * 3600);

/// What a record adds to the data of a small blob whose key comes from [`key`]: the header and the checksum.
pub const RECORD_OVERHEAD: usize = 36;

/// The key of a numbered blob. These keys all have the same length.
pub fn key(number: u64) -> Key {
    Key::new(Kind::Opaque, "", &format!("{number:08}")).unwrap()
}

/// `size` bytes that depend only on `seed`.
pub fn value(seed: u64, size: usize) -> Vec<u8> {
    let word = (seed + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let mut bytes = word.to_le_bytes().repeat(size / 8 + 1);
    bytes.truncate(size);
    bytes
}

/// The default limits, except that no blob is ever protected.
pub fn without_protection(capacity: u64) -> Limits {
    Limits { min_age: Duration::ZERO, ..Limits::new(capacity) }
}

/// Reads a whole blob, which counts as a use. A damaged blob is a miss, as it is for a client.
pub fn read(store: &Arc<Store>, key: &Key) -> Result<Option<Vec<u8>>, Error> {
    let Some(reader) = store.find(key, true)? else { return Ok(None) };
    let mut data = Vec::new();
    for frame_number in 0..reader.frames() {
        match reader.read(frame_number) {
            Ok(frame) => data.extend_from_slice(&frame),
            Err(Error::Damaged) => return Ok(None),
            Err(error) => return Err(error),
        }
    }
    Ok(Some(data))
}

/// Runs a whole survey, on a filesystem that needs no space back.
pub fn survey(store: &Arc<Store>) -> Plan {
    Survey::new(store, 0).finish()
}

/// Surveys and carries out the plan, again and again, until a survey finds nothing to do.
pub fn try_collect_garbage(store: &Arc<Store>) -> Result<WorkDone, Error> {
    const MAX_PLANS: usize = 1000;
    let mut total = WorkDone::default();
    for _ in 0..MAX_PLANS {
        let mut plan = survey(store);
        if plan.is_done() {
            return Ok(total);
        }
        while !plan.is_done() {
            let work = plan.step(MIB)?;
            assert_eq!(work.evicted_while_protected, 0);
            total.freed += work.freed;
            total.evicted += work.evicted;
        }
    }
    panic!("collection never ends");
}

/// Whether the last part of `path` starts with `prefix`.
pub fn has_name_prefix(path: &Path, prefix: &str) -> bool {
    path.file_name().unwrap().to_str().unwrap().starts_with(prefix)
}

/// A store in a temporary directory, with a clock of its own. It dereferences to the store.
pub struct TestStore {
    store: Arc<Store>,
    pub dir: TempDir,
    time: Arc<AtomicU64>,
}

impl Deref for TestStore {
    type Target = Arc<Store>;

    fn deref(&self) -> &Arc<Store> {
        &self.store
    }
}

impl TestStore {
    /// Opens an empty store. It is in memory if possible, since on a disk the tests would mostly wait for syncs.
    pub fn new(limits: Limits) -> Self {
        let dir = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        Self::open_in(dir, limits)
    }

    pub fn open_in(dir: TempDir, limits: Limits) -> Self {
        let wall_clock = system_clock();
        let time = Arc::new(AtomicU64::new(wall_clock()));
        let store = Store::open(Dir::at(dir.path()).unwrap(), limits, ticking_clock(&time)).unwrap();
        Self { store, dir, time }
    }

    pub fn advance_clock(&self, duration: Duration) {
        self.time.fetch_add(micros(duration), SeqCst);
    }

    /// Closes the store cleanly, and opens it again.
    pub fn restart(self) -> Self {
        self.close().unwrap();
        self.kill_and_reopen()
    }

    /// Drops the store without closing it, as a kill would, and opens it again.
    pub fn kill_and_reopen(self) -> Self {
        self.kill_and_reopen_after(|_| ())
    }

    /// Kills the store, calls `while_stopped` with the paths of its files, and opens it again.
    pub fn kill_and_reopen_after(self, while_stopped: impl FnOnce(&[PathBuf])) -> Self {
        self.reopen(while_stopped, |dir| dir)
    }

    /// Kills the store, and opens it again with `hook` in front of each system call: see [`Dir::with_faults`].
    pub fn kill_and_reopen_with_faults(self, hook: impl Fn(Io) -> io::Result<()> + Send + Sync + 'static) -> Self {
        self.reopen(|_| (), |dir| dir.with_faults(hook))
    }

    fn reopen(self, while_stopped: impl FnOnce(&[PathBuf]), prepare_dir: impl FnOnce(Dir) -> Dir) -> Self {
        let limits = Limits::clone(&self.limits());
        let files = self.files();
        let Self { store, dir, time } = self;
        drop(Arc::into_inner(store).expect("no reader or plan is left"));

        while_stopped(&files);
        let store_dir = prepare_dir(Dir::at(dir.path()).unwrap());
        let store = Store::open(store_dir, limits, ticking_clock(&time)).unwrap();
        Self { store, dir, time }
    }

    /// Every file in the directory, sorted by name.
    pub fn files(&self) -> Vec<PathBuf> {
        let mut files: Vec<_> = fs::read_dir(self.dir.path()).unwrap().map(|file| file.unwrap().path()).collect();
        files.sort();
        files
    }

    /// The segments, from the oldest to the newest.
    pub fn segment_files(&self) -> Vec<PathBuf> {
        self.files().into_iter().filter(|file| has_name_prefix(file, "segment")).collect()
    }

    /// The total length of the files, as the filesystem reports it.
    pub fn bytes_on_disk(&self) -> u64 {
        self.files().iter().map(|file| file.metadata().unwrap().len()).sum()
    }

    /// Writes a value that is newer than any before it.
    pub fn try_set(&self, key: &Key, data: &[u8]) -> Result<(), Error> {
        let outcome = self.put(key, self.now(), data)?;
        assert_eq!(outcome, Put::Stored);
        Ok(())
    }

    /// Writes a numbered blob, with the [`value`] that has its number as the seed.
    pub fn set(&self, number: u64, size: usize) {
        self.try_set(&key(number), &value(number, size)).unwrap();
    }

    pub fn set_all(&self, numbers: Range<u64>, size: usize) {
        for number in numbers {
            self.set(number, size);
        }
    }

    /// Reads a numbered blob, which counts as a use.
    pub fn get(&self, number: u64) -> Option<Vec<u8>> {
        read(self, &key(number)).unwrap()
    }

    /// Reads each of these numbered blobs, and asserts that it is there.
    pub fn use_all(&self, numbers: impl IntoIterator<Item = u64>) {
        for number in numbers {
            assert!(self.get(number).is_some(), "blob {number} is missing");
        }
    }

    /// Deletes each of these numbered blobs, and asserts that it was there.
    pub fn remove_all(&self, numbers: impl IntoIterator<Item = u64>) {
        for number in numbers {
            assert!(self.remove(&key(number)).unwrap(), "blob {number} is missing");
        }
    }

    /// Which of these numbered blobs are in the store. Asking does not count as a use.
    pub fn present(&self, numbers: Range<u64>) -> Vec<u64> {
        numbers.filter(|number| self.stat(&key(*number), false).unwrap().is_some()).collect()
    }

    pub fn collect_garbage(&self) -> WorkDone {
        try_collect_garbage(self).unwrap()
    }
}

/// A clock that moves on by a microsecond each time it is read, so that no two uses have the same time.
fn ticking_clock(time: &Arc<AtomicU64>) -> Clock {
    let time = time.clone();
    Arc::new(move || time.fetch_add(1, SeqCst))
}
