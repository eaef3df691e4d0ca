//! How each supported program arranges its cache directory, written as data.
//!
//! This file says what a description can hold, and each file beside it describes one program's caches. Paths are
//! relative to the shard, and most are globs. [`matcher`] compiles them and matches paths.

mod bazel;
mod cargo;
mod ccache;
mod generic;
mod go;
mod gradle;
mod hugging_face;
mod kv_blocks;
mod markers;
mod matcher;
mod maven;
mod npm;
mod pip;
mod pnpm;
mod tool_cache;
mod triton;

use std::path::{Path, PathBuf};
use std::time::Duration;

use gleaner_crds::shard::{Directory, Layout};

pub use matcher::{LayoutMatcher, PathRole, TRASH_PREFIX, compile_globs, has_trash_name};

use super::parts::PartsSpec;
use super::references::IndexSpec;
use crate::host::root::Root;

/// The paths that are never entries, in any layout.
const ALWAYS_KEPT: &[&str] = &["lost+found", "CACHEDIR.TAG", "**/.gleaner-retain"];

/// A glob for one hexadecimal digit.
const HEX: &str = "[0-9a-f]";

/// Everything that the driver knows about one layout.
#[derive(Clone, Debug, Default)]
pub struct LayoutSpec {
    pub entries: Vec<EntryPattern>,
    /// Paths that only this program's cache has. Unless one exists, nothing is an entry. A layout needs them if one of
    /// its other globs, such as `tmp/*`, could match in any directory. No `{}` in them may hold a `/`.
    pub markers: &'static [&'static str],
    pub last_use_rule: LastUseRule,
    /// The files within a tree whose timestamps count as the tree's use. If there are no globs, all of them do.
    pub files_showing_use: &'static [&'static str],
    /// Names other files whose use counts as an entry's own, where the owner needs the entry but does not read it.
    pub use_proxies: Option<RelatedFilesFn>,
    /// Names other files that keep a tree while one of them is open, because a running process remembers the tree.
    pub open_proxies: Option<RelatedFilesFn>,
    /// Downloads under way. One that is growing protects its entry, and one that was abandoned is removed.
    pub partial_downloads: &'static [&'static str],
    /// If there are any of these markers, nothing is a partial download unless one of them exists.
    pub download_markers: &'static [&'static str],
    /// The owner's own files, and whole directories of them. They are never entries.
    pub kept: Vec<&'static str>,
    /// Credentials and configuration. They are kept too, and so is a tree that has one at its top.
    pub credentials: &'static [&'static str],
    /// Each step of a job takes these locks, first to last.
    pub locks: &'static [OwnerLock],
    /// If this is set, files in one directory whose names have the same stem are one entry.
    pub stem_of: Option<StemFn>,
    /// Blobs that several trees link to, as [`super::shared_blobs`] describes.
    pub shared_blobs: Option<&'static str>,
    /// Finds the parts of a tree that can go by themselves, as [`super::parts`] describes.
    pub parts: Option<PartsSpec>,
    /// Entries that must outlive the index files that name them, as [`super::references`] describes.
    pub index: Option<IndexSpec>,
    /// The directories that the owner makes without end. They are removed once they are empty.
    pub removable_dirs: &'static [&'static str],
    /// The globs of `removable_dirs` could match anyone's directories, so only those that a job has emptied go.
    pub keeps_dirs_found_empty: bool,
    /// The directories that the owner makes once and then relies on. No setting removes them.
    pub required_dirs: &'static [&'static str],
    /// The globs match so much that they would reach into other tools' trees, so [`super::recognition`] keeps those.
    pub keeps_known_trees: bool,
}

/// Returns the part of a file's name that it shares with the other files of its entry.
pub type StemFn = fn(&[u8]) -> &[u8];

/// Returns the paths of files that stand in some relation to the entry at the given path. They need not exist.
pub type RelatedFilesFn = fn(&Root, &Path) -> Vec<PathBuf>;

/// Looks into the directory at the given path, and says whether it is an entry.
pub type ConditionFn = fn(&Root, &Path) -> Condition;

/// What a look into a directory has shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    Met,
    /// The directory is no entry, but there may be entries in it.
    NotMet,
    /// The directory holds something that its owner cannot get again.
    MustBeKept,
}

/// Says that the files or directories that match a glob are entries.
#[derive(Clone, Debug)]
pub struct EntryPattern {
    pub glob: String,
    pub shape: Shape,
    /// Entries that refer to others have a lower tier. A job removes them first, so that none is left dangling.
    pub tier: u8,
    /// What a directory must hold to be an entry, where its path alone does not tell.
    pub condition: Option<ConditionFn>,
}

impl EntryPattern {
    fn files(glob: impl Into<String>, tier: u8) -> Self {
        Self { glob: glob.into(), shape: Shape::File, tier, condition: None }
    }

    fn trees(glob: impl Into<String>, tier: u8) -> Self {
        Self { glob: glob.into(), shape: Shape::Tree, tier, condition: None }
    }

    fn only_if(self, condition: ConditionFn) -> Self {
        Self { condition: Some(condition), ..self }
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
    /// The owner updates the mtime of a file or a directory on a hit, but may let `slack` go by between two updates.
    Mtime { slack: Duration },
    /// A hit may do no more than make a hard link to the file, which moves only its ctime.
    MtimeAtimeOrLink,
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
    /// The layout that a shard's `directory` settings name, as those settings change it.
    pub fn of(directory: &Directory) -> Self {
        let mut spec = match directory.layout {
            Layout::Files => generic::files(directory),
            Layout::Trees => generic::trees(directory),
            Layout::BazelDisk => bazel::disk_cache(),
            Layout::BazelRepository => bazel::repository_cache(),
            Layout::Cargo => cargo::home(),
            Layout::Ccache => ccache::cache(),
            Layout::GoBuild => go::build_cache(),
            Layout::GoModules => go::module_cache(),
            Layout::Gradle => gradle::user_home(),
            Layout::HuggingFace => hugging_face::hub_cache(),
            Layout::KvBlocks => kv_blocks::offload_dir(),
            Layout::Maven => maven::repository(),
            Layout::Npm => npm::cache(),
            Layout::Pip => pip::cache(),
            Layout::Pnpm => pnpm::store_or_cache(),
            Layout::ToolCache => tool_cache::cache(),
            Layout::Triton => triton::cache(),
        };
        spec.kept.extend(ALWAYS_KEPT);
        if directory.keep_known_trees == Some(false) {
            spec.keeps_known_trees = false;
        }
        match directory.remove_empty_directories {
            Some(true) => {
                spec.removable_dirs = &["**"];
                spec.keeps_dirs_found_empty = false;
            }
            Some(false) => spec.removable_dirs = &[],
            None => {}
        }
        spec
    }
}
