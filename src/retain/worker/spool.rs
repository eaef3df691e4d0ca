//! Holds a session's rows in a scratch file, and builds the filters from it.
//!
//! A filter's size follows from its number of keys, which is known only when the source has been read. Until then the
//! hashes wait in a file with no name. That spares the source a second pass, and the worker the memory.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use gleaner_crds::retain::{Audience, Filter, FilterHeader};

use crate::retain::wire::{EndOfKeys, FilterSpec, KeyChecksum, Plan, Row};

/// How much of the file is read at a time. It is a whole number of rows.
const READ_CHUNK_BYTES: u64 = 65_536 * Row::BYTES as u64;

/// Why the scratch file cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum SpoolError {
    #[error("cannot make a file in {}: {cause}. Give the worker a scratch directory", dir.display())]
    Create { dir: PathBuf, cause: io::Error },
    #[error("cannot write to the scratch directory: {0}. Give it more room, or add workers")]
    Write(io::Error),
    #[error("cannot read the scratch file: {0}")]
    Read(io::Error),
}

/// The rows of one session, as they arrived. The file disappears when this is dropped.
pub struct Spool {
    file: File,
    length: u64,
}

/// What came of one filter of a plan.
pub struct FilterOutcome {
    /// The checksum of the rows that were read back from the file.
    pub checksum: KeyChecksum,
    /// `None` if the checksum is not the manager's, or if the filter could not be made, as when it is too large.
    pub filter: Option<Filter>,
}

impl Spool {
    pub fn new(dir: &Path) -> Result<Self, SpoolError> {
        let file = tempfile::tempfile_in(dir).map_err(|cause| SpoolError::Create { dir: dir.into(), cause })?;
        Ok(Self { file, length: 0 })
    }

    pub fn append(&mut self, batch: &[u8]) -> Result<(), SpoolError> {
        self.length += batch.len() as u64;
        self.file.write_all(batch).map_err(SpoolError::Write)
    }

    /// Builds every filter of the plan, in one pass over the file.
    pub fn build_filters(self, plan: &Plan, end: &EndOfKeys) -> Result<Vec<FilterOutcome>, SpoolError> {
        let mut outcomes = Vec::new();
        for (spec, sent) in plan.filters.iter().zip(&end.checksums) {
            let filter = empty_filter(plan, spec, end.snapshot_micros, sent.count);
            outcomes.push(FilterOutcome { checksum: KeyChecksum::default(), filter });
        }

        self.insert_rows(&mut outcomes)?;

        for (outcome, sent) in outcomes.iter_mut().zip(&end.checksums) {
            if outcome.checksum != *sent {
                outcome.filter = None;
            }
        }
        Ok(outcomes)
    }

    /// Adds each row of the file to its filter and to that filter's checksum.
    fn insert_rows(&self, outcomes: &mut [FilterOutcome]) -> Result<(), SpoolError> {
        let mut buffer = Vec::new();
        for offset in (0..self.length).step_by(READ_CHUNK_BYTES as usize) {
            buffer.resize(READ_CHUNK_BYTES.min(self.length - offset) as usize, 0);
            self.file.read_exact_at(&mut buffer, offset).map_err(SpoolError::Read)?;
            let (rows, _partial_row) = buffer.as_chunks::<{ Row::BYTES }>();
            for row in rows.iter().map(Row::decode) {
                // A row with a damaged index can be ignored. The filter that it was meant for will fail its checksum.
                let Some(outcome) = outcomes.get_mut(row.filter_index as usize) else { continue };
                outcome.checksum.add(row.key_hash);
                if let Some(filter) = &mut outcome.filter {
                    filter.insert(row.key_hash);
                }
            }
        }
        Ok(())
    }
}

/// Returns `None` if the audience has the wrong length, or the filter would be too large.
fn empty_filter(plan: &Plan, spec: &FilterSpec, snapshot_micros: u64, key_count: u64) -> Option<Filter> {
    let audience = Audience(spec.audience[..].try_into().ok()?);
    let header = FilterHeader { audience, sequence: plan.filter_sequence, snapshot_micros, seed: plan.seed, key_count };
    Filter::new(header, spec.false_positive_percent)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bit_that_flips_in_the_scratch_file_costs_that_node_its_filter() {
        let spec = FilterSpec { audience: vec![0; 16], false_positive_percent: 10 };
        let plan = Plan { filters: vec![spec; 3], ..Plan::default() };
        let mut spool = Spool::new(&std::env::temp_dir()).unwrap();
        for filter_index in 0..3u32 {
            spool.append(&[&filter_index.to_le_bytes()[..], &7u64.to_le_bytes()].concat()).unwrap();
        }

        let second_hash_offset = Row::BYTES as u64 + 4;
        spool.file.write_all_at(&[6], second_hash_offset).unwrap();

        let end = EndOfKeys { snapshot_micros: 0, checksums: vec![KeyChecksum { count: 1, sum: 7 }; 3] };
        let outcomes = spool.build_filters(&plan, &end).unwrap();
        assert_eq!(outcomes.iter().map(|outcome| outcome.filter.is_some()).collect::<Vec<_>>(), [true, false, true]);
    }
}
