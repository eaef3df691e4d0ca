//! Segments, the append-only files that hold the blobs, and the accounting of the space that they take.
//!
//! A *shared* segment holds small blobs of one [`Kind`]. A *dedicated* segment holds one large blob. A segment is
//! *open* while it may be appended to, and *sealed* from then on.

use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, RwLock};

use crate::dir::{Dir, File, FileInfo};
use crate::{Error, Kind, Micros};

/// The first bytes of every segment. The first of them is the format's version.
const HEADER: &[u8; 8] = b"\x01GLNRSEG";
pub const HEADER_LENGTH: u64 = HEADER.len() as u64;

/// What the store knows about one segment file.
pub struct Segment {
    pub id: u32,
    /// The kind of blob that a shared segment holds. It is `None` for a dedicated segment.
    pub placement: Option<Kind>,
    /// The length of the file, including bytes that are reserved and not yet written.
    pub length: AtomicU64,
    /// The bytes that the index points to, and those that are being written. The file is removed only at zero.
    pub live_bytes: AtomicU64,
    pub last_written: AtomicU64,
    /// Part of the file could not be read or synced, so the segment is marked for maintenance.
    pub is_damaged: AtomicBool,
    /// After a compaction of the segment has failed, it is not tried again until this time.
    pub retry_compaction_at: AtomicU64,
    is_sealed: AtomicBool,
    /// The segment has been written to since its last sync.
    is_dirty: AtomicBool,
    /// A shared segment's file stays open. There may be many dedicated segments, so each of those is open only for as
    /// long as it is used.
    cached_file: OnceLock<Arc<File>>,
}

impl Segment {
    /// A sealed segment with nothing live in it.
    fn new(id: u32, placement: Option<Kind>, length: u64, last_written: Micros) -> Self {
        Self {
            id,
            placement,
            length: AtomicU64::new(length),
            live_bytes: AtomicU64::new(0),
            last_written: AtomicU64::new(last_written),
            is_damaged: AtomicBool::new(false),
            retry_compaction_at: AtomicU64::new(0),
            is_sealed: AtomicBool::new(true),
            is_dirty: AtomicBool::new(false),
            cached_file: OnceLock::new(),
        }
    }

    /// Describes a file that was found on disk. Returns `None` unless its name is exactly one that the store gives to
    /// a segment.
    pub fn from_file(file: &FileInfo) -> Option<Self> {
        let (id, extension) = file.name.strip_prefix("segment-")?.split_once('.')?;
        let id = u32::from_str_radix(id, 16).ok()?;
        let placement = Kind::ALL.into_iter().find(|kind| file_extension(Some(*kind)) == extension);
        let segment = Self::new(id, placement, file.length, file.modified);
        (segment.file_name() == file.name).then_some(segment)
    }

    fn file_name(&self) -> String {
        format!("segment-{:08x}.{}", self.id, file_extension(self.placement))
    }

    /// Returns the segment's file, and opens it for reading if it is not open.
    pub fn file(&self, dir: &Dir) -> io::Result<Arc<File>> {
        if let Some(file) = self.cached_file.get() {
            return Ok(file.clone());
        }
        let file = Arc::new(dir.open(&self.file_name())?);
        if self.is_dedicated() {
            return Ok(file);
        }
        Ok(self.cached_file.get_or_init(|| file).clone())
    }

    pub fn is_shared(&self) -> bool {
        self.placement.is_some()
    }

    pub fn is_dedicated(&self) -> bool {
        self.placement.is_none()
    }

    pub fn has_live_bytes(&self) -> bool {
        self.live_bytes.load(SeqCst) > 0
    }

    pub fn is_sealed(&self) -> bool {
        self.is_sealed.load(SeqCst)
    }

    /// Records that nothing more will be appended. Only a sealed segment can be removed.
    pub fn seal(&self) {
        self.is_sealed.store(true, SeqCst);
    }
}

fn file_extension(placement: Option<Kind>) -> &'static str {
    match placement {
        Some(Kind::Content) => "cas",
        Some(Kind::Action) => "ac",
        Some(Kind::Opaque) => "kv",
        None => "blob",
    }
}

/// A range of a segment that is reserved for a write.
///
/// Its bytes count as live before the index points to them, so the segment cannot be removed under the writer.
/// Dropping it turns whatever has not been committed into garbage.
pub struct Reservation {
    pub segment: Arc<Segment>,
    pub file: Arc<File>,
    /// Where the range starts in the file.
    pub offset: u64,
    /// How many bytes are reserved and not yet committed.
    pub bytes: u64,
}

impl Reservation {
    /// An empty reservation at the end of an open segment. The caller must be the segment's only writer.
    pub fn at_end_of(segment: Arc<Segment>, dir: &Dir) -> io::Result<Self> {
        let file = segment.file(dir)?;
        let offset = segment.length.load(SeqCst);
        Ok(Self { segment, file, offset, bytes: 0 })
    }

    /// Reserves `bytes` more at the end of the segment. The caller has counted them with [`Segments::try_take_space`].
    pub fn extend(&mut self, bytes: u64) {
        self.segment.live_bytes.fetch_add(bytes, SeqCst);
        self.segment.length.fetch_add(bytes, SeqCst);
        self.bytes += bytes;
    }

    /// Passes some of the bytes to an entry of the index, so that they stay live when the reservation is dropped.
    pub fn commit(&mut self, bytes: u64) {
        self.bytes -= bytes;
    }

    /// Turns the bytes that have not been committed into garbage.
    pub fn abandon(&mut self) {
        let bytes = std::mem::take(&mut self.bytes);
        self.segment.live_bytes.fetch_sub(bytes, SeqCst);
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.abandon();
    }
}

/// All of a store's segments, and their total size.
pub struct Segments {
    by_id: RwLock<BTreeMap<u32, Arc<Segment>>>,
    next_id: AtomicU32,
    total_bytes: AtomicU64,
    /// The segments that the next sync must flush.
    dirty: Mutex<Vec<Arc<Segment>>>,
}

impl Segments {
    pub fn new(by_id: BTreeMap<u32, Arc<Segment>>, next_id: u32) -> Self {
        let total_bytes = by_id.values().map(|segment| segment.length.load(Relaxed)).sum();
        Self {
            by_id: RwLock::new(by_id),
            next_id: AtomicU32::new(next_id),
            total_bytes: AtomicU64::new(total_bytes),
            dirty: Mutex::default(),
        }
    }

    /// Returns the segment that an entry of the index points to, and panics if there is none.
    ///
    /// The caller must hold the lock on that entry's partition. The segment then has live bytes, so it cannot have
    /// been removed.
    pub fn get(&self, id: u32) -> Arc<Segment> {
        self.by_id.read()[&id].clone()
    }

    /// Every segment, in the order of their ids.
    pub fn list(&self) -> Vec<Arc<Segment>> {
        self.by_id.read().values().cloned().collect()
    }

    pub fn total_bytes(&self) -> u64 {
        self.total_bytes.load(Relaxed)
    }

    /// Adds `bytes` to the total. Returns false instead if that would take the total over `ceiling`.
    pub fn try_take_space(&self, bytes: u64, ceiling: u64) -> bool {
        let add_if_it_fits = |total: u64| total.checked_add(bytes).filter(|new_total| *new_total <= ceiling);
        self.total_bytes.fetch_update(Relaxed, Relaxed, add_if_it_fits).is_ok()
    }

    /// Undoes a reservation without leaving garbage. It must be the last in its segment, and its bytes must have been
    /// truncated from the file.
    pub fn roll_back(&self, reservation: &mut Reservation) {
        let bytes = std::mem::take(&mut reservation.bytes);
        reservation.segment.live_bytes.fetch_sub(bytes, SeqCst);
        reservation.segment.length.fetch_sub(bytes, SeqCst);
        self.total_bytes.fetch_sub(bytes, SeqCst);
    }

    /// Creates an open segment, and returns an empty reservation just after its header.
    /// The segment is a dedicated one if `placement` is `None`.
    pub fn create(&self, dir: &Dir, placement: Option<Kind>, now: Micros) -> Result<Reservation, Error> {
        let id = self.next_id.fetch_add(1, Relaxed);
        let segment = Arc::new(Segment::new(id, placement, HEADER_LENGTH, now));
        let file = Arc::new(dir.create(&segment.file_name())?);
        if let Err(error) = file.write(0, HEADER) {
            let _ = dir.remove(&segment.file_name());
            return Err(error.into());
        }

        segment.is_sealed.store(false, SeqCst);
        if segment.is_shared() {
            segment.cached_file.get_or_init(|| file.clone());
        }
        self.total_bytes.fetch_add(HEADER_LENGTH, Relaxed);
        self.by_id.write().insert(id, segment.clone());
        Ok(Reservation { segment, file, offset: HEADER_LENGTH, bytes: 0 })
    }

    /// Removes a segment if it is sealed and has nothing live in it. Returns the number of bytes freed.
    pub fn remove_if_dead(&self, dir: &Dir, segment: &Segment) -> io::Result<u64> {
        if !segment.is_sealed() || segment.has_live_bytes() {
            return Ok(0);
        }
        dir.remove(&segment.file_name())?;
        let freed = self.by_id.write().remove(&segment.id).map_or(0, |removed| removed.length.load(SeqCst));
        self.total_bytes.fetch_sub(freed, Relaxed);
        Ok(freed)
    }

    /// Records that a segment has just been written to, so that the next sync flushes it.
    pub fn mark_dirty(&self, segment: &Arc<Segment>, now: Micros) {
        segment.last_written.store(now, Relaxed);
        let was_dirty = segment.is_dirty.swap(true, SeqCst);
        if !was_dirty {
            self.dirty.lock().push(segment.clone());
        }
    }

    /// Syncs every dirty segment. If some fail, it still tries the others, and returns the last error.
    pub fn sync(&self, dir: &Dir) -> io::Result<()> {
        let mut result = Ok(());
        let dirty = std::mem::take(&mut *self.dirty.lock());
        for segment in dirty {
            segment.is_dirty.store(false, SeqCst);
            match segment.file(dir).and_then(|file| file.sync()) {
                Ok(()) => {}
                // The segment has been removed since it was written.
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                Err(error) => {
                    // The kernel reports a failed write-back only once, so syncing again would prove nothing.
                    segment.is_damaged.store(true, Relaxed);
                    result = Err(error);
                }
            }
        }
        result
    }
}
