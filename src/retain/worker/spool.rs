//! A filter is sized from its count, which is known only when the source has been read. Until then the hashes
//! wait in a file with no name. That spares the source a second pass, and the worker the memory.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;

use gleaner_crds::retain::{Audience, Filter, Heading};

use crate::retain::wire::{End, Plan, ROW, Tally, Target};

const READ_AT_ONCE: u64 = 65_536 * ROW as u64;

pub struct Spool {
    file: File,
    length: u64,
}

impl Spool {
    pub fn new(dir: &Path) -> Result<Self, String> {
        let unusable =
            |error| format!("cannot make a file in {}: {error}. Give the worker a scratch directory", dir.display());
        Ok(Self { file: tempfile::tempfile_in(dir).map_err(unusable)?, length: 0 })
    }

    pub fn add(&mut self, batch: &[u8]) -> Result<(), String> {
        self.length += batch.len() as u64;
        self.file.write_all(batch).map_err(|error| {
            format!("cannot write to the scratch directory: {error}. Give it more room, or add workers")
        })
    }

    /// For each target, the tally of what was read back, and its filter if that is the manager's tally too.
    pub fn build(self, plan: &Plan, end: &End) -> Result<Vec<(Tally, Option<Filter>)>, String> {
        let empty = |(target, sent): (&Target, &Tally)| {
            let heading = |audience| Heading {
                audience: Audience(audience),
                sequence: plan.filter_sequence,
                snapshot: end.snapshot,
                seed: plan.seed,
                keys: sent.count,
            };
            let filter = target.audience[..]
                .try_into()
                .ok()
                .and_then(|audience| Filter::new(heading(audience), target.false_positive_percent));
            (Tally::default(), filter)
        };
        let mut built: Vec<(Tally, Option<Filter>)> = plan.targets.iter().zip(&end.tallies).map(empty).collect();
        let mut buffer = Vec::new();
        for offset in (0..self.length).step_by(READ_AT_ONCE as usize) {
            buffer.resize(READ_AT_ONCE.min(self.length - offset) as usize, 0);
            self.file
                .read_exact_at(&mut buffer, offset)
                .map_err(|error| format!("cannot read the scratch file: {error}"))?;
            for [a, b, c, d, hash @ ..] in buffer.as_chunks::<ROW>().0 {
                // The target that a stray row was meant for will not tally.
                if let Some((tally, filter)) = built.get_mut(u32::from_le_bytes([*a, *b, *c, *d]) as usize) {
                    let hash = u64::from_le_bytes(*hash);
                    tally.add(hash);
                    filter.iter_mut().for_each(|filter| filter.insert(hash));
                }
            }
        }
        built.iter_mut().zip(&end.tallies).for_each(|((tally, filter), sent)| _ = filter.take_if(|_| tally != sent));
        Ok(built)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bit_that_flips_in_the_scratch_file_costs_that_node_its_filter() {
        let plan =
            Plan { targets: vec![Target { audience: vec![0; 16], false_positive_percent: 10 }; 3], ..Plan::default() };
        let mut spool = Spool::new(&std::env::temp_dir()).unwrap();
        (0..3u32).for_each(|place| spool.add(&[&place.to_le_bytes()[..], &7u64.to_le_bytes()].concat()).unwrap());
        spool.file.write_all_at(&[6], ROW as u64 + 4).unwrap();
        let built = spool.build(&plan, &End { snapshot: 0, tallies: vec![Tally { count: 1, sum: 7 }; 3] }).unwrap();
        assert_eq!(built.iter().map(|(_, filter)| filter.is_some()).collect::<Vec<_>>(), [true, false, true]);
    }
}
