//! The journal's records, and how they are encoded. docs/store-format.md has the layout.

use crate::index::Entry;
use crate::{Id, Micros};

/// Every journal record has this many bytes: six words, a tag, three zeros and a checksum.
pub const RECORD_LENGTH: usize = 56;
const WORD_COUNT: usize = 6;
const TAG_OFFSET: usize = WORD_COUNT * size_of::<u64>();
const CHECKSUM_OFFSET: usize = RECORD_LENGTH - size_of::<u32>();

/// The version of the format that this release writes, and the latest that it can read.
pub const FORMAT_VERSION: u8 = 1;
/// Follows the version in the first word of a header.
const MAGIC: &[u8; 7] = b"GLNRLOG";

const TAG_HEADER: u8 = 0;
const TAG_SET: u8 = 1;
const TAG_REMOVE: u8 = 2;
const TAG_SYNC_POINT: u8 = 3;

// The last word of a `Set` record has the segment's id in its low 32 bits, and these fields above it.
const TENANT_SLOT_SHIFT: u32 = 32;
const USES_SHIFT: u32 = 48;
const FLAGS_SHIFT: u32 = 56;

/// One record of the journal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JournalRecord {
    /// The first record of each file.
    Header { version: u8 },
    /// Adds an entry to the index, or replaces the one with the same id.
    Set(Entry),
    /// Removes an entry from the index.
    Remove(Id),
    /// Follows each sync.
    SyncPoint(SyncPoint),
}

/// Says how much is known to be on the disk. It also saves the patrol's progress.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SyncPoint {
    /// Everything that was written before this time has been synced.
    pub synced_until: Micros,
    /// This many records have been synced, from the start of the file that the sync point is in.
    pub synced_records: u64,
    pub patrol: PatrolProgress,
    /// The store was closed cleanly, so the journal has every blob's exact last use.
    pub is_clean_close: bool,
}

/// How far the patrol has got, so that it can resume after a restart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PatrolProgress {
    /// The first segment that the patrol under way has not finished. It is zero between patrols.
    pub next_segment_id: u32,
    /// When the last complete patrol ended.
    pub last_ended: Micros,
}

impl JournalRecord {
    pub fn encode(&self) -> [u8; RECORD_LENGTH] {
        let (tag, words) = match self {
            Self::Header { version } => (TAG_HEADER, encode_header(*version)),
            Self::Set(entry) => (TAG_SET, encode_entry(entry)),
            Self::Remove(id) => (TAG_REMOVE, [id.0[0], id.0[1], 0, 0, 0, 0]),
            Self::SyncPoint(sync_point) => (TAG_SYNC_POINT, encode_sync_point(sync_point)),
        };

        let mut bytes = [0; RECORD_LENGTH];
        bytes[..TAG_OFFSET].copy_from_slice(words.map(u64::to_le_bytes).as_flattened());
        bytes[TAG_OFFSET] = tag;
        let checksum = crc32fast::hash(&bytes[..CHECKSUM_OFFSET]);
        bytes[CHECKSUM_OFFSET..].copy_from_slice(&checksum.to_le_bytes());
        bytes
    }

    /// Returns `None` if the bytes fail their checksum, or are no known record.
    pub fn decode(bytes: &[u8; RECORD_LENGTH]) -> Option<Self> {
        let checksum = crc32fast::hash(&bytes[..CHECKSUM_OFFSET]);
        if checksum.to_le_bytes() != bytes[CHECKSUM_OFFSET..] {
            return None;
        }

        let (chunks, _) = bytes.as_chunks();
        let words: Words = std::array::from_fn(|position| u64::from_le_bytes(chunks[position]));
        match bytes[TAG_OFFSET] {
            TAG_HEADER if bytes[1..].starts_with(MAGIC) => Some(Self::Header { version: bytes[0] }),
            TAG_SET => Some(Self::Set(decode_entry(words))),
            TAG_REMOVE => Some(Self::Remove(Id([words[0], words[1]]))),
            TAG_SYNC_POINT => Some(Self::SyncPoint(decode_sync_point(words))),
            _ => None,
        }
    }
}

/// The body of a record. Its tag says what the words mean.
type Words = [u64; WORD_COUNT];

fn encode_header(version: u8) -> Words {
    let mut first_word = [0; size_of::<u64>()];
    first_word[0] = version;
    first_word[1..].copy_from_slice(MAGIC);
    [u64::from_le_bytes(first_word), 0, 0, 0, 0, 0]
}

fn encode_entry(entry: &Entry) -> Words {
    let small_fields = u64::from(entry.segment_id)
        | (u64::from(entry.tenant_slot) << TENANT_SLOT_SHIFT)
        | (u64::from(entry.uses) << USES_SHIFT)
        | (u64::from(entry.flags) << FLAGS_SHIFT);
    [entry.id.0[0], entry.id.0[1], entry.last_used, entry.version, entry.extent, small_fields]
}

fn decode_entry(words: Words) -> Entry {
    let [id_first, id_second, last_used, version, extent, small_fields] = words;
    Entry {
        id: Id([id_first, id_second]),
        last_used,
        version,
        extent,
        segment_id: small_fields as u32,
        tenant_slot: (small_fields >> TENANT_SLOT_SHIFT) as u16,
        uses: (small_fields >> USES_SHIFT) as u8,
        flags: (small_fields >> FLAGS_SHIFT) as u8,
    }
}

fn encode_sync_point(sync_point: &SyncPoint) -> Words {
    let SyncPoint { synced_until, synced_records, patrol, is_clean_close } = *sync_point;
    [synced_until, synced_records, patrol.last_ended, patrol.next_segment_id.into(), is_clean_close.into(), 0]
}

fn decode_sync_point(words: Words) -> SyncPoint {
    let [synced_until, synced_records, last_ended, next_segment_id, clean_close, _] = words;
    SyncPoint {
        synced_until,
        synced_records,
        patrol: PatrolProgress { next_segment_id: next_segment_id as u32, last_ended },
        is_clean_close: clean_close != 0,
    }
}
