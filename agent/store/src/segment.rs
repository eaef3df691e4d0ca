//! Segment files, and the count of the room that they take.

use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, RwLock};

use crate::dir::{Dir, File, Listing};
use crate::{Error, Kind, Micros};

const MAGIC: &[u8; 8] = b"\x01GLNRSEG";
pub const HEADER: u64 = MAGIC.len() as u64;
const SUFFIXES: [&str; 3] = ["cas", "ac", "kv"];
const LONE_SUFFIX: &str = "blob";

pub struct Segment {
    pub id: u32,
    /// With none, it holds one large blob.
    pub placement: Option<Kind>,
    pub length: AtomicU64,
    /// The bytes that the index points to, and those being written. The file is removed only at zero.
    pub live: AtomicU64,
    /// When it was last written to.
    pub written: AtomicU64,
    /// Nothing more will be appended.
    pub sealed: AtomicBool,
    /// Marked for maintenance: part of it could not be read.
    pub damaged: AtomicBool,
    /// It could not be compacted, and is left alone until this time.
    pub resting_until: AtomicU64,
    dirty: AtomicBool,
    /// Lone segments may be many, so they are opened only for as long as they are used.
    file: OnceLock<Arc<File>>,
}

impl Segment {
    fn new(id: u32, placement: Option<Kind>, length: u64, written: Micros) -> Self {
        Self {
            id,
            placement,
            length: length.into(),
            live: 0.into(),
            written: written.into(),
            sealed: true.into(),
            damaged: false.into(),
            resting_until: 0.into(),
            dirty: false.into(),
            file: OnceLock::new(),
        }
    }

    /// The segment that a file is, if its name is one that the store gives.
    pub fn of(file: &Listing) -> Option<Self> {
        let (id, suffix) = file.name.strip_prefix("segment-")?.split_once('.')?;
        let placement = Kind::ALL.into_iter().find(|kind| SUFFIXES[*kind as usize] == suffix);
        let segment = Self::new(u32::from_str_radix(id, 16).ok()?, placement, file.length, file.modified);
        (segment.name() == file.name).then_some(segment)
    }

    fn name(&self) -> String {
        format!("segment-{:08x}.{}", self.id, self.placement.map_or(LONE_SUFFIX, |kind| SUFFIXES[kind as usize]))
    }

    pub fn file(&self, dir: &Dir) -> io::Result<Arc<File>> {
        if let Some(file) = self.file.get() {
            return Ok(file.clone());
        }
        let file = Arc::new(dir.open(&self.name())?);
        Ok(if self.placement.is_some() { self.file.get_or_init(|| file).clone() } else { file })
    }
}

/// Bytes of a segment that count as live before the index points to them. Dropping it makes them garbage.
pub struct Claim {
    pub segment: Arc<Segment>,
    pub file: Arc<File>,
    pub offset: u64,
    pub bytes: u64,
}

impl Claim {
    /// The next `bytes` at the end of a segment. The caller has taken room for them.
    pub fn extend(&mut self, bytes: u64) {
        self.segment.live.fetch_add(bytes, SeqCst);
        self.segment.length.fetch_add(bytes, SeqCst);
        self.bytes += bytes;
    }

    /// Hands some of the bytes over to an entry of the index.
    pub fn keep(&mut self, bytes: u64) {
        self.bytes -= bytes;
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.segment.live.fetch_sub(self.bytes, SeqCst);
    }
}

pub struct Segments {
    all: RwLock<BTreeMap<u32, Arc<Segment>>>,
    next_id: AtomicU32,
    bytes: AtomicU64,
    dirty: Mutex<Vec<Arc<Segment>>>,
}

impl Segments {
    pub fn new(all: BTreeMap<u32, Arc<Segment>>, next_id: u32) -> Self {
        let bytes = all.values().map(|segment| segment.length.load(Relaxed)).sum::<u64>().into();
        Self { all: RwLock::new(all), next_id: next_id.into(), bytes, dirty: Mutex::default() }
    }

    /// The segment of an entry whose part of the index is locked. It cannot have been removed.
    pub fn get(&self, id: u32) -> Arc<Segment> {
        self.all.read()[&id].clone()
    }

    pub fn list(&self) -> Vec<Arc<Segment>> {
        self.all.read().values().cloned().collect()
    }

    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    /// Counts `bytes` as in use, unless that would pass `ceiling`.
    pub fn take_room(&self, bytes: u64, ceiling: u64) -> bool {
        self.bytes.fetch_update(Relaxed, Relaxed, |used| used.checked_add(bytes).filter(|sum| *sum <= ceiling)).is_ok()
    }

    /// Undoes a claim that is the last in its segment.
    pub fn retract(&self, claim: &mut Claim) {
        let bytes = std::mem::take(&mut claim.bytes);
        for count in [&claim.segment.live, &claim.segment.length, &self.bytes] {
            count.fetch_sub(bytes, SeqCst);
        }
    }

    /// A new, open segment, and an empty claim at its start.
    pub fn create(&self, dir: &Dir, placement: Option<Kind>, now: Micros) -> Result<Claim, Error> {
        let segment = Arc::new(Segment::new(self.next_id.fetch_add(1, Relaxed), placement, HEADER, now));
        let file = Arc::new(dir.create(&segment.name())?);
        file.write(0, MAGIC).inspect_err(|_| _ = dir.remove(&segment.name()))?;
        segment.sealed.store(false, SeqCst);
        if placement.is_some() {
            segment.file.get_or_init(|| file.clone());
        }
        self.bytes.fetch_add(HEADER, Relaxed);
        self.all.write().insert(segment.id, segment.clone());
        Ok(Claim { segment, file, offset: HEADER, bytes: 0 })
    }

    /// Removes a sealed segment with nothing live in it, and says how many bytes that freed.
    pub fn remove_if_dead(&self, dir: &Dir, segment: &Segment) -> io::Result<u64> {
        if !segment.sealed.load(SeqCst) || segment.live.load(SeqCst) > 0 {
            return Ok(0);
        }
        dir.remove(&segment.name())?;
        let freed = self.all.write().remove(&segment.id).map_or(0, |gone| gone.length.load(SeqCst));
        self.bytes.fetch_sub(freed, Relaxed);
        Ok(freed)
    }

    pub fn note_written(&self, segment: &Arc<Segment>, now: Micros) {
        segment.written.store(now, Relaxed);
        if !segment.dirty.swap(true, SeqCst) {
            self.dirty.lock().push(segment.clone());
        }
    }

    /// Puts all that has been written so far on the disk.
    pub fn sync(&self, dir: &Dir) -> io::Result<()> {
        let mut result = Ok(());
        let dirty = std::mem::take(&mut *self.dirty.lock());
        for segment in dirty {
            segment.dirty.store(false, SeqCst);
            match segment.file(dir).and_then(|file| file.sync()) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => {
                    // The kernel reports a failed write-back once, so asking again would prove nothing.
                    segment.damaged.store(true, Relaxed);
                    result = Err(error);
                }
                _ => {}
            }
        }
        result
    }
}
