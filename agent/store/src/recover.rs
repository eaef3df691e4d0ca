//! Opening a store: the journal is replayed, and checked against the files that exist. No segment is scanned.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::clock::end_of_epoch;
use crate::dir::{Dir, File};
use crate::index::{Entry, LONE, OVERWRITABLE, PARTS, Part, UNSURE, part_of};
use crate::journal::{self, LINE, Line, Mark, Patrol};
use crate::segment::{HEADER, Segment};
use crate::{Error, Micros, Usage, record, reserve};

const LINES_AT_ONCE: u64 = 1024;

pub struct Recovered {
    pub parts: Vec<Part>,
    pub segments: BTreeMap<u32, Arc<Segment>>,
    pub next_segment: u32,
    pub journals: Vec<(u32, u64)>,
    pub tenants: Vec<Usage>,
    pub patrol: Patrol,
    pub reserve: u64,
    /// The latest time in the journal. The store's own does not go back before it.
    pub latest: Micros,
    pub unclean: bool,
}

#[derive(Default)]
struct Replay {
    parts: Vec<Part>,
    mark: Mark,
    latest: Micros,
    last_segment: u32,
    /// A process was killed or lost power, having synced up to this time.
    unclean_since: Option<Micros>,
    /// Lines were destroyed at about this time. Any overwritable key not set since may have had a later value.
    lost_at: Option<Micros>,
}

impl Replay {
    fn file(&mut self, dir: &Dir, number: u32, length: u64) -> Result<(), Error> {
        let (file, count) = (dir.open(&journal::name(number))?, length / LINE as u64);
        let (mut closed, mut damaged_in_a_row) = (false, 0);
        // Where both copies of a change may be gone. Past the last sync, that is only what a power cut does.
        let mut holes: Vec<(u64, Micros)> = Vec::new();
        for first in (0..count).step_by(LINES_AT_ONCE as usize) {
            let bytes =
                read_around_bad_sectors(&file, first * LINE as u64, LINES_AT_ONCE.min(count - first) as usize * LINE)?;
            for (place, line) in (first..).zip(bytes.as_chunks().0.iter().map(Line::decode)) {
                damaged_in_a_row = if line.is_some() { 0 } else { damaged_in_a_row + 1 };
                closed = false;
                match line {
                    None => holes.extend((damaged_in_a_row == 2).then_some((place, self.latest))),
                    Some(line) if line.is_from_later_release() => return Err(Error::TooNew(journal::name(number))),
                    Some(Line::Header { .. }) => {}
                    Some(Line::Set(entry)) => {
                        self.latest = self.latest.max(entry.touched);
                        self.last_segment = self.last_segment.max(entry.segment);
                        self.parts[part_of(entry.id)].insert(entry);
                    }
                    Some(Line::Remove(id)) => _ = self.parts[part_of(id)].remove(id),
                    Some(Line::Mark(mark)) => {
                        let synced = holes.extract_if(.., |(place, _)| *place < mark.lines);
                        self.lost_at = self.lost_at.max(synced.map(|(_, time)| time).max());
                        (self.mark, closed, self.latest) = (mark, mark.closed, self.latest.max(mark.synced));
                    }
                }
            }
        }
        if !closed {
            self.unclean_since.get_or_insert(self.mark.synced);
        }
        Ok(())
    }
}

/// What the disk cannot give comes back as zeros, which are no sound line.
fn read_around_bad_sectors(file: &File, offset: u64, length: usize) -> io::Result<Vec<u8>> {
    match file.read(offset, length) {
        Err(error) if error.raw_os_error() == Some(libc::EIO) && length <= LINE => Ok(vec![0; length]),
        Err(error) if error.raw_os_error() == Some(libc::EIO) => {
            let half = length / LINE / 2 * LINE;
            let [first, second] = [(offset, half), (offset + half as u64, length - half)]
                .map(|(offset, length)| read_around_bad_sectors(file, offset, length));
            Ok([first?, second?].concat())
        }
        result => result,
    }
}

pub fn recover(dir: &Dir, now: Micros) -> Result<Recovered, Error> {
    let files = dir.list()?;
    let mut journals: Vec<(u32, u64)> =
        files.iter().filter_map(|file| Some((journal::number(&file.name)?, file.length))).collect();
    journals.sort_unstable();
    let mut replay = Replay { parts: (0..PARTS).map(|_| Part::default()).collect(), ..Replay::default() };
    journals.iter().try_for_each(|(number, length)| replay.file(dir, *number, *length))?;

    let segments: BTreeMap<u32, Arc<Segment>> =
        files.iter().filter_map(Segment::of).map(|segment| (segment.id, Arc::new(segment))).collect();
    let Replay { mut parts, mark, latest, last_segment, unclean_since, lost_at } = replay;
    let now = now.max(latest);
    for part in &mut parts {
        part.retain(|entry| {
            let Some(segment) = segments.get(&entry.segment).filter(|segment| holds(segment, entry)) else {
                return false;
            };
            if entry.is(OVERWRITABLE) && lost_at.is_some_and(|time| entry.touched <= time) {
                return false;
            }
            if let Some(synced) = unclean_since {
                entry.flags |= if entry.touched >= synced { UNSURE } else { 0 };
                // It may have been used again at any time that the journal would not have heard of.
                entry.touched = end_of_epoch(entry.touched).min(now);
            }
            segment.live.fetch_add(entry.length(), Relaxed);
            true
        });
    }
    let oldest = segments.values().map(|segment| segment.written.load(Relaxed)).min().unwrap_or(now);
    Ok(Recovered {
        tenants: tenants(dir, &parts, &segments)?,
        next_segment: segments.keys().copied().fold(last_segment, u32::max).saturating_add(1),
        patrol: Patrol { ended: if mark.patrol.ended == 0 { oldest } else { mark.patrol.ended }, ..mark.patrol },
        reserve: files.iter().find(|file| file.name == reserve::NAME).map_or(0, |file| file.length),
        unclean: unclean_since.is_some(),
        parts,
        segments,
        journals,
        latest,
    })
}

/// False for a record whose tail was torn off.
fn holds(segment: &Segment, entry: &Entry) -> bool {
    entry.is(LONE) == segment.placement.is_none()
        && entry.offset() >= HEADER
        && entry.offset().saturating_add(entry.length()) <= segment.length.load(Relaxed)
}

/// The journal knows tenants by number. Each one's name is read from one of its newest records.
fn tenants(dir: &Dir, parts: &[Part], segments: &BTreeMap<u32, Arc<Segment>>) -> Result<Vec<Usage>, Error> {
    const TRIES: usize = 4;
    let mut rows: Vec<(Usage, Vec<&Entry>)> = Vec::new();
    for entry in parts.iter().flat_map(|part| part.entries().iter()) {
        rows.resize_with(rows.len().max(usize::from(entry.tenant) + 1), Default::default);
        let (usage, newest) = &mut rows[usize::from(entry.tenant)];
        (usage.bytes, usage.blobs) = (usage.bytes + entry.length(), usage.blobs + 1);
        let place = newest.partition_point(|other| other.touched >= entry.touched);
        if place < TRIES {
            newest.insert(place, entry);
            newest.truncate(TRIES);
        }
    }
    let named = |(slot, (mut usage, newest)): (usize, (Usage, Vec<&Entry>))| {
        usage.tenant = format!("(unreadable {slot})");
        for entry in newest {
            let length = entry.length().min(record::LONGEST_HEAD as u64) as usize;
            // One bad sector must not keep the store from opening.
            let head = segments[&entry.segment].file(dir)?.read(entry.offset(), length).unwrap_or_default();
            if let Some(key) = record::key(&head, entry.id) {
                usage.tenant = key.tenant().into();
                break;
            }
        }
        Ok(usage)
    };
    rows.into_iter().enumerate().map(named).collect()
}
