//! The lines of a dry run: what a driver would do with each thing that its shard holds, and why.

use std::path::Path;

use gleaner_crds::conditions::escape_control_chars;
use jiff::Timestamp;

/// One line of a dry run.
#[derive(Clone, Copy, Debug)]
pub struct ListedEntry<'a> {
    /// The entry's path, relative to the shard's.
    pub path: &'a Path,
    pub bytes: u64,
    pub last_use: Option<Timestamp>,
    pub verdict: Verdict,
}

/// Receives the lines of a dry run. A driver may call it from several threads.
pub type EntrySink<'a> = dyn Fn(ListedEntry<'_>) + Sync + 'a;

/// Why an entry is removed or kept. `gleaner-agent sweep` prints the variants' names, in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
pub enum Verdict {
    // The entry is removed.
    Expired,
    OverSize,
    FilesystemFull,
    Abandoned,
    Emptied,
    // The entry is kept.
    WithinLimits,
    Young,
    InUse,
    Pinned,
    Unchecked,
    Obstructed,
    Layout,
    KnownTree,
    Unrecognized,
    OtherMount,
    LowerLayer,
    Unreadable,
}

impl Verdict {
    pub fn removes(self) -> bool {
        matches!(self, Self::Expired | Self::OverSize | Self::FilesystemFull | Self::Abandoned | Self::Emptied)
    }

    /// The word that a dry run prints for what would happen to the entry.
    pub fn action(self) -> &'static str {
        if self.removes() { "remove" } else { "keep" }
    }

    /// The verdict in words, for a dry run's summary.
    pub fn explanation(self) -> &'static str {
        match self {
            Self::Expired => "unused for longer than maxAge",
            Self::OverSize => "least recently used, and the shard is over maxSize",
            Self::FilesystemFull => "least recently used, and the filesystem is over its limit",
            Self::Abandoned => "left over from a download or a removal",
            Self::Emptied => "a directory that is empty, or will be",
            Self::WithinLimits => "within the limits",
            Self::Young => "arrived or used within minAge",
            Self::InUse => "open, mapped or still growing",
            Self::Pinned => "pinned",
            Self::Unchecked => "may be open: the kernel refuses to say",
            Self::Obstructed => "cannot be removed whole",
            Self::Layout => "never evicted: locks, links, directories, settings and the like",
            Self::KnownTree => "belongs to a tool that this layout would break",
            Self::Unrecognized => "does not fit the layout",
            Self::OtherMount => "on another mount",
            Self::LowerLayer => "in a lower layer of an overlay, so removing it frees nothing",
            Self::Unreadable => "cannot be read",
        }
    }
}

/// A file's name can be any bytes. Those that are not plain text are escaped, so that no name can control a terminal.
pub fn escape_path(path: &Path) -> String {
    let chunks = path.as_os_str().as_encoded_bytes().utf8_chunks();
    chunks.map(|chunk| format!("{}{}", escape_control_chars(chunk.valid()), chunk.invalid().escape_ascii())).collect()
}
