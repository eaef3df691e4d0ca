//! How each supported program arranges its cache directory, written as data.
//!
//! Paths are relative to the shard, and most are globs. [`super::layout_matcher`] compiles them and matches paths.

use std::path::{Path, PathBuf};
use std::time::Duration;

use gleaner_crds::shard::{Directory, Layout};

/// The paths that are never entries, in any layout.
pub const ALWAYS_KEPT: &[&str] = &["lost+found", "CACHEDIR.TAG", "**/.gleaner-retain"];

/// A glob for one hexadecimal digit.
const HEX: &str = "[0-9a-f]";

/// Everything that the driver knows about one layout.
#[derive(Clone, Debug, Default)]
pub struct LayoutSpec {
    pub entries: Vec<EntryPattern>,
    pub last_use_rule: LastUseRule,
    /// The files within a tree whose timestamps count as the tree's use. If this is unset, all of them do.
    pub files_showing_use: Option<&'static str>,
    /// Names another file whose use counts as an entry's own, where the owner needs the entry but does not read it.
    pub use_proxy: Option<fn(&Path) -> Option<PathBuf>>,
    /// Downloads under way. One that is growing protects its entry, and one that was abandoned is removed.
    pub partial_downloads: &'static [&'static str],
    /// The owner's own files, and whole directories of them. They are never entries.
    pub kept: &'static [&'static str],
    /// Each step of a job takes these locks, first to last.
    pub locks: &'static [OwnerLock],
    /// If this is set, files in one directory whose names have the same stem are one entry.
    pub stem_of: Option<StemFn>,
    /// Blobs that several trees link to, as [`super::shared_blobs`] describes.
    pub shared_blobs: Option<&'static str>,
}

/// Returns the part of a file's name that it shares with the other files of its entry.
pub type StemFn = fn(&[u8]) -> &[u8];

/// Says that the files or directories that match a glob are entries.
#[derive(Clone, Debug)]
pub struct EntryPattern {
    pub glob: String,
    pub shape: Shape,
    /// Entries that refer to others have a lower tier. A job removes them first, so that none is left dangling.
    pub tier: u8,
}

impl EntryPattern {
    fn files(glob: impl Into<String>, tier: u8) -> Self {
        Self { glob: glob.into(), shape: Shape::File, tier }
    }

    fn trees(glob: impl Into<String>, tier: u8) -> Self {
        Self { glob: glob.into(), shape: Shape::Tree, tier }
    }
}

/// Whether a path is a regular file or a directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    File,
    /// A directory. As an entry, it is removed whole or not at all.
    Tree,
}

/// Which timestamps say when an entry was last used.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum LastUseRule {
    /// The later of the two.
    #[default]
    MtimeOrAtime,
    /// The owner updates the mtime on a hit, but may let `slack` go by between two updates.
    Mtime { slack: Duration },
}

/// A file that the cache's owner locks before it removes entries itself.
#[derive(Clone, Copy, Debug)]
pub struct OwnerLock {
    pub path: &'static str,
    pub kind: LockKind,
}

/// The system call that takes a lock. A lock of one kind does not see a lock of the other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LockKind {
    Fcntl,
    Flock,
}

impl LayoutSpec {
    /// The layout that a shard's `directory` settings name.
    pub fn of(directory: &Directory) -> Self {
        match directory.layout {
            Layout::Files => files(),
            Layout::Trees => trees(directory.depth.unwrap_or(1).max(1) as usize),
            Layout::BazelDisk => bazel_disk(),
            Layout::GoBuild => go_build(),
            Layout::Ccache => ccache(),
            Layout::HuggingFace => hugging_face(),
            Layout::Cargo => cargo(),
            Layout::KvBlocks => kv_blocks(),
        }
    }
}

fn files() -> LayoutSpec {
    LayoutSpec {
        entries: vec![EntryPattern::files("**", 0)],
        kept: &["**/*.lock", "**/*.lck", "**/lock", "**/LOCK", "**/lockfile", "**/CACHEDIR.TAG"],
        ..LayoutSpec::default()
    }
}

fn trees(depth: usize) -> LayoutSpec {
    LayoutSpec {
        entries: vec![EntryPattern::trees(vec!["*"; depth].join("/"), 0)],
        kept: &["**/*.lock", "**/*.lck", ".locks", "**/CACHEDIR.TAG"],
        ..LayoutSpec::default()
    }
}

fn bazel_disk() -> LayoutSpec {
    let digest = format!("{HEX}{HEX}/{}*", HEX.repeat(8));
    LayoutSpec {
        // Actions (`ac`) refer to blobs (`cas`). A digest other than SHA-256 has a folder of its own above them.
        entries: vec![
            EntryPattern::files(format!("ac/{digest}"), 0),
            EntryPattern::files(format!("*/ac/{digest}"), 0),
            EntryPattern::files(format!("cas/{digest}"), 1),
            EntryPattern::files(format!("*/cas/{digest}"), 1),
        ],
        last_use_rule: LastUseRule::Mtime { slack: Duration::ZERO },
        kept: &["tmp", "gc"],
        locks: &[OwnerLock { path: "gc/lock", kind: LockKind::Fcntl }],
        ..LayoutSpec::default()
    }
}

fn go_build() -> LayoutSpec {
    LayoutSpec {
        // Actions (`-a`) refer to outputs (`-d`).
        entries: vec![
            EntryPattern::files(format!("{HEX}{HEX}/*-a"), 0),
            EntryPattern::files(format!("{HEX}{HEX}/*-d"), 1),
            EntryPattern::trees(format!("{HEX}{HEX}/*-d"), 1),
        ],
        last_use_rule: LastUseRule::Mtime { slack: Duration::from_secs(3600) },
        kept: &["README", "trim.txt", "testexpire.txt", "log.txt", "fuzz"],
        ..LayoutSpec::default()
    }
}

fn ccache() -> LayoutSpec {
    LayoutSpec {
        entries: vec![EntryPattern::files(format!("{HEX}/**/{}*", "[0-9a-z]".repeat(20)), 0)],
        last_use_rule: LastUseRule::Mtime { slack: Duration::ZERO },
        partial_downloads: &["?/**/*.tmp.*", "?/**/*.tmp"],
        kept: &[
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
        stem_of: Some(ccache_stem),
        ..LayoutSpec::default()
    }
}

/// A ccache result is `KEYR` with raw files such as `KEY0W`. In later releases it is `KEY` with `KEY_00`.
fn ccache_stem(name: &[u8]) -> &[u8] {
    match name {
        [stem @ .., b'R'] | [stem @ .., b'0'..=b'9', b'W'] | [stem @ .., b'_', _, _] => stem,
        _ => name,
    }
}

fn hugging_face() -> LayoutSpec {
    LayoutSpec {
        entries: vec![EntryPattern::trees("{models,datasets,spaces,kernels}--*", 0)],
        files_showing_use: Some("*/blobs/*"),
        partial_downloads: &["*--*/blobs/*.incomplete"],
        kept: &[".locks", "version*.txt", "blobs/.huggingface-shared-blobs*", "blobs/*/*.*"],
        shared_blobs: Some("blobs/??/*"),
        ..LayoutSpec::default()
    }
}

fn cargo() -> LayoutSpec {
    LayoutSpec {
        entries: vec![
            EntryPattern::files("registry/cache/*/*.crate", 0),
            EntryPattern::trees("registry/src/*/*", 0),
            EntryPattern::trees("git/checkouts/*/*", 0),
            EntryPattern::trees("git/db/*", 0),
        ],
        kept: &["bin", "registry/index", "*/CACHEDIR.TAG", ".*", "config*", "credentials*", "env*"],
        use_proxy: Some(unpacked_cargo_manifest),
        locks: &[
            OwnerLock { path: ".package-cache-mutate", kind: LockKind::Flock },
            OwnerLock { path: ".package-cache", kind: LockKind::Flock },
        ],
        ..LayoutSpec::default()
    }
}

/// The `Cargo.toml` that was unpacked from a crate's archive. Cargo downloads a crate again if its archive is gone,
/// but reads only the sources once they are unpacked.
fn unpacked_cargo_manifest(archive: &Path) -> Option<PathBuf> {
    let registry_and_crate = archive.strip_prefix("registry/cache").ok()?.with_extension("");
    Some(Path::new("registry/src").join(registry_and_crate).join("Cargo.toml"))
}

fn kv_blocks() -> LayoutSpec {
    LayoutSpec {
        entries: vec![EntryPattern::files("**/*.bin", 0)],
        partial_downloads: &["**/*.tmp"],
        kept: &["**/config.json", "**/*.lock"],
        ..LayoutSpec::default()
    }
}
