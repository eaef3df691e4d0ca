//! The journal: every change to the index, as lines of one size. docs/store-format.md has the layout.
//!
//! A checkpoint starts a new file, writes the whole index into it among the changes
//! that keep coming, and then removes the older files.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::dir::{Dir, File};
use crate::index::{Entry, OVERWRITABLE};
use crate::{Error, Id, Micros};

pub const LINE: usize = 56;
/// A checkpoint is taken when there are three lines for each blob.
pub const MOST_PER_BLOB: u64 = 3 * LINE as u64;
const VERSION: u8 = 1;
const MAGIC: &[u8; 7] = b"GLNRLOG";

/// What is known to be on the disk, and where the patrol stands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mark {
    /// All that was written before this time has been synced.
    pub synced: Micros,
    /// So have this many lines of the file that the mark is in.
    pub lines: u64,
    pub patrol: Patrol,
    /// The store was closed, and the journal has every use.
    pub closed: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Patrol {
    /// The first segment that the pass under way has not finished. Zero between passes.
    pub next: u32,
    /// When the last pass ended.
    pub ended: Micros,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Line {
    Header { version: u8 },
    Set(Entry),
    Remove(Id),
    Mark(Mark),
}

impl Line {
    fn encode(&self) -> [u8; LINE] {
        let (tag, words): (u8, [u64; 6]) = match *self {
            Self::Header { version } => {
                let mut start = [version; 8];
                start[1..].copy_from_slice(MAGIC);
                (0, [u64::from_le_bytes(start), 0, 0, 0, 0, 0])
            }
            Self::Set(Entry { id, touched, version, extent, segment, tenant, uses, flags }) => {
                let rest =
                    u64::from(segment) | u64::from(tenant) << 32 | u64::from(uses) << 48 | u64::from(flags) << 56;
                (1, [id.0[0], id.0[1], touched, version, extent, rest])
            }
            Self::Remove(id) => (2, [id.0[0], id.0[1], 0, 0, 0, 0]),
            Self::Mark(Mark { synced, lines, patrol, closed }) => {
                (3, [synced, lines, patrol.ended, patrol.next.into(), closed.into(), 0])
            }
        };
        let mut bytes = [0; LINE];
        bytes[..48].copy_from_slice(words.map(u64::to_le_bytes).as_flattened());
        bytes[48] = tag;
        let checksum = crc32fast::hash(&bytes[..52]);
        bytes[52..].copy_from_slice(&checksum.to_le_bytes());
        bytes
    }

    pub fn decode(bytes: &[u8; LINE]) -> Option<Self> {
        if crc32fast::hash(&bytes[..52]).to_le_bytes() != bytes[52..] {
            return None;
        }
        let words = bytes.as_chunks().0;
        let [a, b, c, d, e, f] = std::array::from_fn(|word| u64::from_le_bytes(words[word]));
        Some(match bytes[48] {
            0 if bytes[1..8] == *MAGIC => Self::Header { version: bytes[0] },
            1 => Self::Set(Entry {
                id: Id([a, b]),
                touched: c,
                version: d,
                extent: e,
                segment: f as u32,
                tenant: (f >> 32) as u16,
                uses: (f >> 48) as u8,
                flags: (f >> 56) as u8,
            }),
            2 => Self::Remove(Id([a, b])),
            3 => Self::Mark(Mark { synced: a, lines: b, patrol: Patrol { ended: c, next: d as u32 }, closed: e != 0 }),
            _ => return None,
        })
    }

    pub fn is_from_later_release(&self) -> bool {
        matches!(self, Self::Header { version } if *version > VERSION)
    }
}

pub fn name(number: u32) -> String {
    format!("journal-{number:08x}")
}

pub fn number(file: &str) -> Option<u32> {
    u32::from_str_radix(file.strip_prefix("journal-")?, 16).ok().filter(|number| name(*number) == file)
}

struct Open {
    file: Arc<File>,
    length: u64,
    /// A failed write may have left lines past `length`, which would be replayed after later ones.
    torn: bool,
}

#[derive(Default)]
struct Files {
    /// Numbers and lengths of the files that are no longer written to.
    older: Vec<(u32, u64)>,
    /// The file in use. It is made by the first change, so that opening a store writes nothing.
    number: u32,
    open: Option<Open>,
    closed: bool,
}

pub struct Journal {
    files: Mutex<Files>,
    bytes: AtomicU64,
}

impl Journal {
    pub fn new(older: Vec<(u32, u64)>) -> Self {
        let bytes = older.iter().map(|(_, length)| length).sum::<u64>().into();
        let number = older.last().map_or(0, |(number, _)| number.saturating_add(1));
        Self { files: Mutex::new(Files { older, number, ..Files::default() }), bytes }
    }

    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    pub fn older_files(&self) -> usize {
        self.files.lock().older.len()
    }

    pub fn append(&self, dir: &Dir, lines: impl IntoIterator<Item = Line>) -> Result<(), Error> {
        let mut encoded: Vec<[u8; LINE]> = lines.into_iter().map(|line| line.encode()).collect();
        let files = &mut *self.files.lock();
        if files.closed {
            return Err(Error::Closed);
        }
        if let Some(open) = files.open.as_mut().filter(|open| open.torn) {
            open.file.truncate(open.length)?;
            open.torn = false;
        }
        if encoded.is_empty() {
            return Ok(());
        }
        let open = match &mut files.open {
            Some(open) => open,
            none => none.insert(Open { file: Arc::new(dir.create(&name(files.number))?), length: 0, torn: false }),
        };
        if open.length == 0 {
            encoded.insert(0, Line::Header { version: VERSION }.encode());
        }
        let bytes = encoded.as_flattened();
        open.file.write(open.length, bytes).inspect_err(|_| open.torn = open.file.truncate(open.length).is_err())?;
        open.length += bytes.len() as u64;
        self.bytes.fetch_add(bytes.len() as u64, Relaxed);
        Ok(())
    }

    /// Were a change to an overwritable key lost to a flipped bit, its old value would come back. So it is written twice.
    pub fn change(&self, dir: &Dir, line: Line, entry: &Entry) -> Result<(), Error> {
        self.append(dir, std::iter::repeat_n(line, 1 + usize::from(entry.is(OVERWRITABLE))))
    }

    /// The file in use, and how many lines it has.
    pub fn tip(&self) -> Option<(Arc<File>, u64)> {
        self.files.lock().open.as_ref().map(|open| (open.file.clone(), open.length / LINE as u64))
    }

    /// Leaves the file in use for a new one.
    pub fn turn_over(&self) -> io::Result<()> {
        let files = &mut *self.files.lock();
        if let Some(open) = &files.open {
            if open.torn {
                open.file.truncate(open.length)?;
            }
            files.older.push((files.number, open.length));
            (files.number, files.open) = (files.number + 1, None);
        }
        Ok(())
    }

    /// The oldest goes first, or a crash could leave a blob's line without the one that removed it.
    pub fn remove_older(&self, dir: &Dir) -> io::Result<()> {
        let older = self.files.lock().older.clone();
        for (number, length) in older {
            dir.remove(&name(number))?;
            self.files.lock().older.remove(0);
            self.bytes.fetch_sub(length, Relaxed);
            dir.sync()?;
        }
        Ok(())
    }

    pub fn close(&self) {
        self.files.lock().closed = true;
    }
}
