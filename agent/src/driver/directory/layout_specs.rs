//! The cache layouts, as data. Paths are globs, relative to the shard.

use std::path::{Path, PathBuf};
use std::time::Duration;

use gleaner_crds::shard::{Directory, Layout};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    File,
    /// A directory that goes whole or not at all.
    Tree,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LockKind {
    /// `fcntl`, which `flock` does not see.
    Record,
    Flock,
}

/// Which stamps say when an entry was last used.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Stamp {
    /// The later of mtime and atime.
    #[default]
    Either,
    /// The owner touches an entry on a hit, but may let this long go by between two touches.
    Touched { slack: Duration },
}

#[derive(Clone, Debug, Default)]
pub struct Description {
    /// What an entry is, and its tier: those that refer to others have a lower one, and go first.
    pub entries: Vec<(String, Shape, u8)>,
    pub stamp: Stamp,
    /// The files within a tree whose stamps count as its use. If unset, all do.
    pub used_through: Option<&'static str>,
    /// Another file whose use counts as an entry's own, where the owner needs the entry but does not read it.
    pub witness: Option<fn(&Path) -> Option<PathBuf>>,
    /// Downloads under way. One that is growing protects its entry, and one that was abandoned goes.
    pub partial: &'static [&'static str],
    /// The owner's own files, and whole directories of them.
    pub keep: &'static [&'static str],
    /// Taken in this order, for each step.
    pub locks: &'static [(&'static str, LockKind)],
    /// Files in one directory whose names have the same stem are one entry.
    pub stem: Option<Stem>,
    /// Blobs that several trees link to, as `shared_blobs` describes.
    pub shared_blobs: Option<&'static str>,
}

type Stem = fn(&[u8]) -> &[u8];

/// Kept in every layout.
pub const ALWAYS_KEEP: &[&str] = &["lost+found", "CACHEDIR.TAG", "**/.gleaner-retain"];

const HEX: &str = "[0-9a-f]";

pub fn describe(spec: &Directory) -> Description {
    use Shape::{File, Tree};
    let touched = |slack| Stamp::Touched { slack: Duration::from_secs(slack) };
    match spec.layout {
        Layout::Files => Description {
            entries: vec![("**".into(), File, 0)],
            keep: &["**/*.lock", "**/*.lck", "**/lock", "**/LOCK", "**/lockfile", "**/CACHEDIR.TAG"],
            ..Description::default()
        },
        Layout::Trees => Description {
            entries: vec![(vec!["*"; spec.depth.unwrap_or(1).max(1) as usize].join("/"), Tree, 0)],
            keep: &["**/*.lock", "**/*.lck", ".locks", "**/CACHEDIR.TAG"],
            ..Description::default()
        },
        // A digest other than SHA-256 has a folder of its own.
        Layout::BazelDisk => Description {
            entries: [("ac", 0), ("*/ac", 0), ("cas", 1), ("*/cas", 1)]
                .map(|(store, tier)| (format!("{store}/{HEX}{HEX}/{}*", HEX.repeat(8)), File, tier))
                .into(),
            stamp: touched(0),
            keep: &["tmp", "gc"],
            locks: &[("gc/lock", LockKind::Record)],
            ..Description::default()
        },
        Layout::GoBuild => Description {
            entries: [("a", File, 0), ("d", File, 1), ("d", Tree, 1)]
                .map(|(suffix, shape, tier)| (format!("{HEX}{HEX}/*-{suffix}"), shape, tier))
                .into(),
            stamp: touched(3600),
            keep: &["README", "trim.txt", "testexpire.txt", "log.txt", "fuzz"],
            ..Description::default()
        },
        Layout::Ccache => Description {
            entries: vec![(format!("{HEX}/**/{}*", "[0-9a-z]".repeat(20)), File, 0)],
            stamp: touched(0),
            partial: &["?/**/*.tmp.*", "?/**/*.tmp"],
            keep: &[
                "ccache.conf",
                "**/stats",
                "**/stats.*",
                "**/*.lock",
                "**/*.alive",
                "**/CACHEDIR.TAG",
                "tmp",
                "lock",
                "inode-cache*",
            ],
            stem: Some(ccache_stem),
            ..Description::default()
        },
        Layout::HuggingFace => Description {
            entries: vec![("{models,datasets,spaces,kernels}--*".into(), Tree, 0)],
            used_through: Some("*/blobs/*"),
            partial: &["*--*/blobs/*.incomplete"],
            keep: &[".locks", "version*.txt", "blobs/.huggingface-shared-blobs*", "blobs/*/*.*"],
            shared_blobs: Some("blobs/??/*"),
            ..Description::default()
        },
        Layout::Cargo => Description {
            entries: [
                ("registry/cache/*/*.crate", File),
                ("registry/src/*/*", Tree),
                ("git/checkouts/*/*", Tree),
                ("git/db/*", Tree),
            ]
            .map(|(glob, shape)| (glob.into(), shape, 0))
            .into(),
            keep: &["bin", "registry/index", "*/CACHEDIR.TAG", ".*", "config*", "credentials*", "env*"],
            witness: Some(unpacked_manifest),
            locks: &[(".package-cache-mutate", LockKind::Flock), (".package-cache", LockKind::Flock)],
            ..Description::default()
        },
        Layout::KvBlocks => Description {
            entries: vec![("**/*.bin".into(), File, 0)],
            partial: &["**/*.tmp"],
            keep: &["**/config.json", "**/*.lock"],
            ..Description::default()
        },
    }
}

/// Cargo downloads a crate again if its archive is gone, but once it is unpacked reads only the sources.
fn unpacked_manifest(archive: &Path) -> Option<PathBuf> {
    let below = archive.strip_prefix("registry/cache").ok()?;
    Some(Path::new("registry/src").join(below.with_extension("")).join("Cargo.toml"))
}

/// A result is `KEYR` with raw files `KEY0W`, or, in later releases, `KEY` with `KEY_00`.
fn ccache_stem(name: &[u8]) -> &[u8] {
    match name {
        [stem @ .., b'R'] | [stem @ .., b'0'..=b'9', b'W'] | [stem @ .., b'_', _, _] => stem,
        _ => name,
    }
}
