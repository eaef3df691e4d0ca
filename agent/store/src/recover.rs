//! Rebuilds a store's state when it is opened.
//!
//! The journal is replayed, and its entries are checked against the names and lengths of the segment files. No
//! segment is scanned, and nothing is written.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::clock::end_of_epoch;
use crate::dir::Dir;
use crate::index::{Entry, Partition, flag};
use crate::journal::{OldFile, PatrolProgress, Replay};
use crate::segment::{self, Segment};
use crate::{Error, Micros, Usage, record, reserve};

/// How many of a tenant's records are tried, to find one that its name can be read from.
const MAX_TENANT_NAME_READS: usize = 4;

type SegmentsById = BTreeMap<u32, Arc<Segment>>;

/// The state of a store, as it was found on disk.
pub struct Recovered {
    pub partitions: Vec<Partition>,
    pub segments: SegmentsById,
    pub next_segment_id: u32,
    /// The oldest is first.
    pub journal_files: Vec<OldFile>,
    /// The usage in each tenant's slot.
    pub tenants: Vec<Usage>,
    pub patrol: PatrolProgress,
    pub reserve_bytes: u64,
    /// The latest time in the journal. The store's own time must not go back before it.
    pub latest_time: Micros,
    /// A process that wrote to the journal was killed, or lost power.
    pub had_unclean_stop: bool,
}

/// Reads the store in `dir`. An empty directory gives an empty store.
pub fn recover(dir: &Dir, now: Micros) -> Result<Recovered, Error> {
    let files = dir.list()?;
    let mut journal_files: Vec<OldFile> = files.iter().filter_map(OldFile::from_file).collect();
    journal_files.sort_unstable();
    let mut replay = Replay::run(dir, &journal_files)?;

    let segments: SegmentsById =
        files.iter().filter_map(Segment::from_file).map(|segment| (segment.id, Arc::new(segment))).collect();
    let now = now.max(replay.latest_time);
    reconcile_index(&mut replay, &segments, now);

    let mut patrol = replay.last_sync_point.patrol;
    if patrol.last_ended == 0 {
        // A store that has never been patrolled counts the interval from its oldest segment.
        patrol.last_ended = segments.values().map(|segment| segment.last_written.load(Relaxed)).min().unwrap_or(now);
    }
    let highest_segment_id = segments.keys().copied().fold(replay.highest_segment_id, u32::max);
    let reserve_file = files.iter().find(|file| file.name == reserve::FILE_NAME);
    let tenants = recover_tenants(dir, &replay.partitions, &segments)?;

    Ok(Recovered {
        partitions: replay.partitions,
        segments,
        next_segment_id: highest_segment_id.saturating_add(1),
        journal_files,
        tenants,
        patrol,
        reserve_bytes: reserve_file.map_or(0, |file| file.length),
        latest_time: replay.latest_time,
        had_unclean_stop: replay.unclean_since.is_some(),
    })
}

/// Removes the entries that cannot be trusted, and counts each of the others into its segment's live bytes.
fn reconcile_index(replay: &mut Replay, segments: &SegmentsById, now: Micros) {
    for partition in &mut replay.partitions {
        partition.retain(|entry| {
            let Some(segment) = segments.get(&entry.segment_id) else { return false };
            if !contains_record(segment, entry) {
                return false;
            }
            let predates_lost_records = replay.records_lost_at.is_some_and(|lost_at| entry.last_used <= lost_at);
            if entry.is_overwritable() && predates_lost_records {
                return false;
            }

            if let Some(synced_until) = replay.unclean_since {
                allow_for_unclean_stop(entry, synced_until, now);
            }
            segment.live_bytes.fetch_add(entry.length(), Relaxed);
            true
        });
    }
}

/// Whether the entry's record lies wholly inside the segment. It does not if the end of the file was lost.
fn contains_record(segment: &Segment, entry: &Entry) -> bool {
    let record_end = entry.offset().saturating_add(entry.length());
    entry.is_large() == segment.is_dedicated()
        && entry.offset() >= segment::HEADER_LENGTH
        && record_end <= segment.length.load(Relaxed)
}

/// Makes an entry assume the worst about what an unclean stop has lost.
fn allow_for_unclean_stop(entry: &mut Entry, synced_until: Micros, now: Micros) {
    if entry.last_used >= synced_until {
        entry.flags |= flag::UNVERIFIED;
    }
    // The blob may have been used again later in the same epoch, which the journal would not have recorded.
    entry.last_used = end_of_epoch(entry.last_used).min(now);
}

/// What the index has for one tenant's slot.
#[derive(Default)]
struct SlotContents<'a> {
    bytes: u64,
    blobs: u64,
    /// The few entries that were used last, with the newest first.
    newest: Vec<&'a Entry>,
}

impl<'a> SlotContents<'a> {
    fn add(&mut self, entry: &'a Entry) {
        self.bytes += entry.length();
        self.blobs += 1;
        let position = self.newest.partition_point(|other| other.last_used >= entry.last_used);
        if position < MAX_TENANT_NAME_READS {
            self.newest.insert(position, entry);
            self.newest.truncate(MAX_TENANT_NAME_READS);
        }
    }
}

/// Adds up the usage in each tenant's slot. The journal knows tenants only by slot, so each one's name is read from
/// one of its newest records.
fn recover_tenants(dir: &Dir, partitions: &[Partition], segments: &SegmentsById) -> Result<Vec<Usage>, Error> {
    let mut slots: Vec<SlotContents<'_>> = Vec::new();
    for entry in partitions.iter().flat_map(|partition| partition.entries().iter()) {
        let slot = usize::from(entry.tenant_slot);
        if slot >= slots.len() {
            slots.resize_with(slot + 1, SlotContents::default);
        }
        slots[slot].add(entry);
    }

    let mut tenants = Vec::with_capacity(slots.len());
    for (slot, contents) in slots.iter().enumerate() {
        let name = read_tenant_name(dir, &contents.newest, segments)?;
        let tenant = name.unwrap_or_else(|| format!("(unreadable {slot})"));
        tenants.push(Usage { tenant, bytes: contents.bytes, blobs: contents.blobs, refused_write_bytes: 0 });
    }
    Ok(tenants)
}

/// Returns the tenant of the first of `entries` whose record has an intact header.
fn read_tenant_name(dir: &Dir, entries: &[&Entry], segments: &SegmentsById) -> Result<Option<String>, Error> {
    for entry in entries {
        let file = segments[&entry.segment_id].file(dir)?;
        // One bad sector must not keep the store from opening.
        let Ok(header) = file.read(entry.offset(), record::header_read_length(entry.length())) else { continue };
        if let Some(key) = record::decode_key(&header, entry.id) {
            return Ok(Some(key.tenant().into()));
        }
    }
    Ok(None)
}
