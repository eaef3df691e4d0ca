use std::fs;
use std::ops::Deref;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use gleaner_store::{Clock, Dir, Error, Key, Kind, Limits, Put, Store, Survey, WorkDone, micros, system_clock};
use tempfile::TempDir;

pub const MIB: u64 = 1 << 20;
pub const HOUR: Duration = Duration::from_secs(3600);

pub struct Rig {
    pub store: Arc<Store>,
    pub dir: TempDir,
    time: Arc<AtomicU64>,
}

impl Deref for Rig {
    type Target = Arc<Store>;

    fn deref(&self) -> &Arc<Store> {
        &self.store
    }
}

pub fn key(number: u64) -> Key {
    Key::new(Kind::Opaque, "", &format!("{number:08}")).unwrap()
}

pub fn value(seed: u64, size: usize) -> Vec<u8> {
    let mut bytes = (seed + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15).to_le_bytes().repeat(size / 8 + 1);
    bytes.truncate(size);
    bytes
}

pub fn unleased(capacity: u64) -> Limits {
    Limits { min_age: Duration::ZERO, ..Limits::new(capacity) }
}

pub fn read(store: &Arc<Store>, key: &Key) -> Result<Option<Vec<u8>>, Error> {
    let Some(reader) = store.find(key, true)? else { return Ok(None) };
    match (0..reader.frames()).map(|number| reader.read(number)).collect::<Result<Vec<_>, _>>() {
        Err(Error::Damaged) => Ok(None),
        frames => Ok(Some(frames?.concat())),
    }
}

/// Surveys and works until a survey finds nothing to do.
pub fn collect(store: &Arc<Store>) -> Result<WorkDone, Error> {
    let mut total = WorkDone::default();
    for _ in 0..1000 {
        let mut plan = Survey::new(store, 0).finish();
        if plan.is_done() {
            return Ok(total);
        }
        while !plan.is_done() {
            let work = plan.step(MIB)?;
            assert_eq!(work.evicted_while_protected, 0);
            total = WorkDone { freed: total.freed + work.freed, evicted: total.evicted + work.evicted, ..total };
        }
    }
    panic!("collection never ends");
}

impl Rig {
    pub fn new(limits: Limits) -> Self {
        // Syncs are most of the time that these tests would take on a disk.
        Self::within(tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap(), limits)
    }

    pub fn within(dir: TempDir, limits: Limits) -> Self {
        let time = Arc::new(AtomicU64::new(system_clock()()));
        Self { store: Store::open(Dir::at(dir.path()).unwrap(), limits, ticking(&time)).unwrap(), dir, time }
    }

    pub fn pass(&self, time: Duration) {
        self.time.fetch_add(micros(time), SeqCst);
    }

    /// Drops the store without a word, as a kill would, lets `meanwhile` at its files, and opens it again.
    pub fn kill_and(self, meanwhile: impl FnOnce(&[PathBuf]), wrap: impl FnOnce(Dir) -> Dir) -> Self {
        let (limits, files) = (Limits::clone(&self.limits()), self.files(""));
        let Self { store, dir, time } = self;
        drop(Arc::into_inner(store).expect("no reader or plan is left"));
        meanwhile(&files);
        Self { store: Store::open(wrap(Dir::at(dir.path()).unwrap()), limits, ticking(&time)).unwrap(), dir, time }
    }

    pub fn kill(self) -> Self {
        self.kill_and(|_| (), |dir| dir)
    }

    pub fn restart(self) -> Self {
        self.close().unwrap();
        self.kill()
    }

    pub fn files(&self, prefix: &str) -> Vec<PathBuf> {
        let all = fs::read_dir(self.dir.path()).unwrap().map(|file| file.unwrap());
        let mut files: Vec<_> =
            all.filter(|file| file.file_name().to_str().unwrap().starts_with(prefix)).map(|file| file.path()).collect();
        files.sort();
        files
    }

    pub fn on_disk(&self) -> u64 {
        self.files("").iter().map(|file| file.metadata().unwrap().len()).sum()
    }

    pub fn try_set(&self, key: &Key, data: &[u8]) -> Result<(), Error> {
        self.put(key, self.now(), data).map(|put| assert_eq!(put, Put::Stored))
    }

    pub fn set(&self, number: u64, size: usize) {
        self.try_set(&key(number), &value(number, size)).unwrap();
    }

    pub fn get(&self, number: u64) -> Option<Vec<u8>> {
        read(self, &key(number)).unwrap()
    }

    /// Which of these are there, without using them.
    pub fn held(&self, numbers: std::ops::Range<u64>) -> Vec<u64> {
        numbers.filter(|number| self.stat(&key(*number), false).unwrap().is_some()).collect()
    }

    pub fn collect(&self) -> WorkDone {
        collect(self).unwrap()
    }
}

fn ticking(time: &Arc<AtomicU64>) -> Clock {
    let time = time.clone();
    Arc::new(move || time.fetch_add(1, SeqCst))
}
