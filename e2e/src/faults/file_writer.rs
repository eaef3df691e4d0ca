//! Writes one node's files: some that must stay, and some that give eviction and retain their work.

use std::collections::VecDeque;
use std::fs::{self, File, FileTimes};
use std::io::Write;
use std::path::{Path, PathBuf};

use super::record::{FILE_BYTES, KeptFile, Protection, SharedRecord, contents};
use crate::files::{self, days_ago};

/// How the names of the files that should be evicted start.
pub const EXPIRED_PREFIX: &str = "expired-";
/// How the names of the files that retain should remove start.
pub const ORPHAN_PREFIX: &str = "orphan-";

const EXPIRED_FILES: usize = 100;
/// The orphans are few beside the listed files, so that no sweep has to wait for approval.
const ORPHANS: usize = 40;
const LISTED_FILES_AT_START: usize = 300;
const MAX_OPEN_FILES: usize = 40;
const ROUNDS_PER_REFILL: usize = 4;

const LIVE_AGE_DAYS: u64 = 1;
const EXPIRED_AGE_DAYS: u64 = 30;

/// Each round adds a file of the next of these kinds.
const STEADY_KINDS: [Protection; 5] =
    [Protection::Live, Protection::Pinned, Protection::Open, Protection::Young, Protection::Listed];

/// The writer of one node's disk.
pub struct FileWriter {
    node: &'static str,
    disk: PathBuf,
    record: SharedRecord,
    serial: u64,
    rounds: usize,
    /// The expired files that are being held open, oldest first.
    open_files: VecDeque<(PathBuf, File)>,
    open_orphans: Vec<File>,
}

impl FileWriter {
    /// Creates the shards' directories on `disk`, with a file of every kind.
    pub fn new(node: &'static str, disk: &Path, record: SharedRecord) -> Self {
        for dir in ["files", "young", "pieces"] {
            fs::create_dir(disk.join(dir)).expect("a directory");
        }
        let mut writer = Self {
            node,
            disk: disk.into(),
            record,
            serial: 0,
            rounds: 0,
            open_files: VecDeque::new(),
            open_orphans: Vec::new(),
        };
        for protection in STEADY_KINDS {
            writer.add_kept_file(protection);
        }
        for _ in 0..LISTED_FILES_AT_START {
            writer.add_kept_file(Protection::Listed);
        }
        // There are several, because the filter takes one unlisted file in ten for listed.
        for _ in 0..3 {
            writer.add_kept_file(Protection::PinnedOrphan);
            writer.add_kept_file(Protection::OpenOrphan);
        }
        writer
    }

    /// Adds one file that must stay. Every few rounds, it also replaces the files that Gleaner has rightly removed.
    pub fn write_round(&mut self) {
        self.add_kept_file(STEADY_KINDS[self.rounds % STEADY_KINDS.len()]);
        if self.rounds.is_multiple_of(ROUNDS_PER_REFILL) {
            let expired_files = self.refill("files", EXPIRED_PREFIX, EXPIRED_FILES);
            self.record.lock().expired_files += expired_files;
            let orphans = self.refill("pieces", ORPHAN_PREFIX, ORPHANS);
            self.record.lock().orphans += orphans;
        }
        self.rounds += 1;
    }

    fn add_kept_file(&mut self, protection: Protection) {
        let (dir, prefix, age_days) = match protection {
            Protection::Live => ("files", "live-", LIVE_AGE_DAYS),
            Protection::Pinned => ("files", "pinned-", EXPIRED_AGE_DAYS),
            Protection::Open => ("files", "open-", EXPIRED_AGE_DAYS),
            Protection::Young => ("young", "young-", EXPIRED_AGE_DAYS),
            Protection::Listed => ("pieces", "listed-", EXPIRED_AGE_DAYS),
            Protection::PinnedOrphan => ("pieces", "pinned-", EXPIRED_AGE_DAYS),
            Protection::OpenOrphan => ("pieces", "open-", EXPIRED_AGE_DAYS),
        };
        let name = self.next_name(prefix);
        let path = self.disk.join(dir).join(&name);

        // The row comes before its file, so that the listing stays true however long this thread is held up.
        if protection == Protection::Listed {
            self.record.lock().listing.push((self.node, name));
        }
        let file = self.create(&path, age_days);
        self.record.lock().kept_files.insert(path.clone(), KeptFile { protection, serial: self.serial });

        match protection {
            Protection::Open => self.hold_open(path, file),
            Protection::OpenOrphan => self.open_orphans.push(file),
            _ => {}
        }
    }

    /// Keeps `file` open. If that makes too many, the oldest leaves the record and is then closed.
    fn hold_open(&mut self, path: PathBuf, file: File) {
        self.open_files.push_back((path, file));
        if self.open_files.len() > MAX_OPEN_FILES {
            let (path, _file) = self.open_files.pop_front().expect("an open file");
            self.record.lock().kept_files.remove(&path);
        }
    }

    /// Adds expired files to `dir` until it has `wanted` with this prefix. Returns how many it added.
    fn refill(&mut self, dir: &str, prefix: &str, wanted: usize) -> usize {
        let dir = self.disk.join(dir);
        let present = files::list(&dir).iter().filter(|path| path.starts_with(prefix)).count();
        let missing = wanted.saturating_sub(present);
        for _ in 0..missing {
            let name = self.next_name(prefix);
            self.create(&dir.join(name), EXPIRED_AGE_DAYS);
        }
        missing
    }

    /// A name that no other file has, on any node.
    fn next_name(&mut self, prefix: &str) -> String {
        self.serial += 1;
        format!("{prefix}{}-{}", self.node, self.serial)
    }

    /// Writes the file for the current serial number. It is open from its creation until the result is dropped.
    fn create(&self, path: &Path, age_days: u64) -> File {
        let mut file = File::create_new(path).expect("a new file");
        file.write_all(&contents(self.serial, FILE_BYTES)).expect("free space");
        let last_use = days_ago(age_days);
        file.set_times(FileTimes::new().set_accessed(last_use).set_modified(last_use)).expect("new timestamps");
        file
    }
}
