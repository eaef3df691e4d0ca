//! Reads the journal's files back into an index, and notes any sign of a crash or of damage.
//! `recover` then checks the result against the segments.

use std::io;

use super::format::{FORMAT_VERSION, JournalRecord, RECORD_LENGTH, SyncPoint};
use super::{OldFile, file_name};
use crate::dir::{Dir, File};
use crate::index::{PARTITION_COUNT, Partition, partition_of};
use crate::{Error, Micros};

const RECORDS_PER_READ: u64 = 1024;

/// What the journal says.
#[derive(Default)]
pub struct Replay {
    /// The index. Its entries may point to records that are no longer on disk.
    pub partitions: Vec<Partition>,
    pub last_sync_point: SyncPoint,
    /// The latest time that any record mentions.
    pub latest_time: Micros,
    /// The highest id of a segment that any record mentions.
    pub highest_segment_id: u32,
    /// Set if a process was killed or lost power. It had synced everything up to this time.
    pub unclean_since: Option<Micros>,
    /// Set if records that had been synced are destroyed. They were written at about this time, so an overwritable
    /// key that has not been set since may have had a later value.
    pub records_lost_at: Option<Micros>,
}

/// Two or more damaged records in a row. Both copies of a change to an overwritable key may have been among them.
struct Gap {
    /// The position in its file of the second damaged record.
    position: u64,
    /// The latest time that the journal had mentioned before the gap.
    time: Micros,
}

impl Replay {
    /// Replays the journal's files, which must be sorted from the oldest to the newest.
    pub fn run(dir: &Dir, files: &[OldFile]) -> Result<Self, Error> {
        let partitions = (0..PARTITION_COUNT).map(|_| Partition::default()).collect();
        let mut replay = Self { partitions, ..Self::default() };
        for file in files {
            replay.replay_file(dir, file)?;
        }
        Ok(replay)
    }

    fn replay_file(&mut self, dir: &Dir, old_file: &OldFile) -> Result<(), Error> {
        let name = file_name(old_file.number);
        let file = dir.open(&name)?;
        let record_count = old_file.length / RECORD_LENGTH as u64;
        let mut ends_with_clean_close = false;
        let mut damaged_in_a_row = 0;
        let mut gaps: Vec<Gap> = Vec::new();

        for first_position in (0..record_count).step_by(RECORDS_PER_READ as usize) {
            let length = RECORDS_PER_READ.min(record_count - first_position) as usize * RECORD_LENGTH;
            let bytes = read_around_bad_sectors(&file, first_position * RECORD_LENGTH as u64, length)?;
            let (encoded_records, _) = bytes.as_chunks();

            for (position, encoded) in (first_position..).zip(encoded_records) {
                ends_with_clean_close = false;
                let Some(record) = JournalRecord::decode(encoded) else {
                    damaged_in_a_row += 1;
                    if damaged_in_a_row == 2 {
                        gaps.push(Gap { position, time: self.latest_time });
                    }
                    continue;
                };
                damaged_in_a_row = 0;

                match record {
                    JournalRecord::Header { version } if version > FORMAT_VERSION => return Err(Error::TooNew(name)),
                    JournalRecord::Header { .. } => {}
                    JournalRecord::Set(entry) => {
                        self.latest_time = self.latest_time.max(entry.last_used);
                        self.highest_segment_id = self.highest_segment_id.max(entry.segment_id);
                        self.partitions[partition_of(entry.id)].insert(entry);
                    }
                    JournalRecord::Remove(id) => {
                        self.partitions[partition_of(id)].remove(id);
                    }
                    JournalRecord::SyncPoint(sync_point) => {
                        self.apply_sync_point(sync_point, &mut gaps);
                        ends_with_clean_close = sync_point.is_clean_close;
                    }
                }
            }
        }

        if !ends_with_clean_close && self.unclean_since.is_none() {
            self.unclean_since = Some(self.last_sync_point.synced_until);
        }
        Ok(())
    }

    /// A gap counts as damage only once a sync point shows that its records had been synced. A gap past the last sync
    /// is only what a power cut leaves.
    fn apply_sync_point(&mut self, sync_point: SyncPoint, gaps: &mut Vec<Gap>) {
        for gap in gaps.extract_if(.., |gap| gap.position < sync_point.synced_records) {
            self.records_lost_at = self.records_lost_at.max(Some(gap.time));
        }
        self.last_sync_point = sync_point;
        self.latest_time = self.latest_time.max(sync_point.synced_until);
    }
}

/// Reads a whole number of journal records, and halves the range for as long as the disk answers `EIO`.
/// A record that the disk cannot give comes back as zeros, which fail its checksum.
fn read_around_bad_sectors(file: &File, offset: u64, length: usize) -> io::Result<Vec<u8>> {
    match file.read(offset, length) {
        Err(error) if error.raw_os_error() == Some(libc::EIO) => {
            if length <= RECORD_LENGTH {
                return Ok(vec![0; length]);
            }
            let record_count = length / RECORD_LENGTH;
            let first_length = record_count / 2 * RECORD_LENGTH;
            let first_half = read_around_bad_sectors(file, offset, first_length);
            let second_half = read_around_bad_sectors(file, offset + first_length as u64, length - first_length);
            Ok([first_half?, second_half?].concat())
        }
        result => result,
    }
}
