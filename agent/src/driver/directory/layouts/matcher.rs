//! Matches paths against a [`LayoutSpec`], to tell a scan what each path is.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use gleaner_crds::shard::Directory;
use globset::{Candidate, GlobBuilder, GlobSet, GlobSetBuilder};

use super::markers::Markers;
use super::{Condition, EntryPattern, LayoutSpec, Shape};
use crate::driver::directory::entry::UseRule;
use crate::host::root::Root;

/// Before its first file is removed, a tree is renamed to this prefix followed by its inode and device numbers.
pub const TRASH_PREFIX: &str = ".gleaner-trash-";

/// A directory with a longer path is not removed when it is empty. This bounds what a scan holds for a deep chain.
const MAX_REMOVABLE_DIR_PATH_BYTES: usize = 1024;

/// What a path is to a layout.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PathRole {
    Entry {
        tier: u8,
    },
    PartialDownload,
    /// A tree that an earlier job did not finish removing.
    TrashedTree,
    SharedBlob,
    /// A lock, or another of the owner's own files or directories.
    Kept,
    /// A directory that may have entries in it, or a file that the layout does not know.
    Unmatched,
}

/// A layout with its globs compiled. Every path that it is given must be relative to the shard.
pub struct LayoutMatcher {
    pub spec: LayoutSpec,
    /// The globs of `spec.entries`, one by one.
    entry_globs: Vec<GlobSet>,
    /// The only entry glob is `**`, which needs no regular expression to match.
    is_every_file_an_entry: bool,
    pub has_trees: bool,
    pub use_rule: UseRule,
    markers: Markers,
    download_markers: Markers,
    has_download_marker: bool,
    partial_downloads: GlobSet,
    kept: GlobSet,
    credentials: GlobSet,
    shared_blobs: GlobSet,
    files_showing_use: GlobSet,
    removable_dirs: GlobSet,
    required_dirs: GlobSet,
}

impl LayoutMatcher {
    /// Compiles the layout that a shard's `directory` settings name.
    pub fn new(directory: &Directory) -> Self {
        let spec = LayoutSpec::of(directory);
        let is_every_file_an_entry = match &spec.entries[..] {
            [only] => only.glob == "**" && only.shape == Shape::File && only.tier == 0,
            _ => false,
        };
        Self {
            entry_globs: spec.entries.iter().map(|pattern| compile_globs([&pattern.glob])).collect(),
            is_every_file_an_entry,
            has_trees: spec.entries.iter().any(|pattern| pattern.shape == Shape::Tree),
            use_rule: UseRule {
                timestamps: spec.last_use_rule,
                counts_arrival: directory.arrival_counts_as_use == Some(true),
            },
            markers: Markers::new(spec.markers),
            download_markers: Markers::new(spec.download_markers),
            has_download_marker: false,
            partial_downloads: compile_globs(spec.partial_downloads),
            kept: compile_globs(spec.kept.iter().chain(spec.credentials)),
            credentials: compile_globs(spec.credentials),
            shared_blobs: compile_globs(spec.shared_blobs),
            files_showing_use: compile_globs(spec.files_showing_use),
            removable_dirs: compile_globs(spec.removable_dirs),
            required_dirs: compile_globs(spec.required_dirs),
            spec,
        }
    }

    /// Looks for the layout's markers, and returns whether the directory fits the layout.
    pub fn look_for_markers(&mut self, root: &Root) -> bool {
        self.has_download_marker = self.download_markers.are_found_in(root);
        self.markers.are_found_in(root)
    }

    pub fn tier_count(&self) -> u8 {
        self.spec.entries.iter().map(|pattern| pattern.tier + 1).max().unwrap_or(1)
    }

    /// Says what the file or directory at `path` is. The first role that matches decides.
    pub fn role(&self, root: &Root, path: &Path, shape: Shape) -> PathRole {
        let candidate = Candidate::new(path);
        let is_in = |globs: &GlobSet| globs.is_match_candidate(&candidate);
        match shape {
            Shape::Tree if self.has_trees && has_trash_name(path) => return PathRole::TrashedTree,
            Shape::Tree | Shape::File if is_in(&self.kept) || is_unlinked_while_open(path) => return PathRole::Kept,
            Shape::File if self.has_download_marker && is_in(&self.partial_downloads) => {
                return PathRole::PartialDownload;
            }
            Shape::File if is_in(&self.shared_blobs) => return PathRole::SharedBlob,
            Shape::File if self.is_every_file_an_entry => return PathRole::Entry { tier: 0 },
            Shape::Tree | Shape::File => {}
        }

        let mut patterns = self.spec.entries.iter().zip(&self.entry_globs);
        match patterns.find(|(pattern, glob)| pattern.shape == shape && is_in(glob)) {
            Some((pattern, _)) => role_by_condition(pattern, root, path),
            None => PathRole::Unmatched,
        }
    }

    /// Whether the path is a lock, or something else that is never an entry.
    pub fn is_kept(&self, path: &Path) -> bool {
        self.kept.is_match(path) || is_unlinked_while_open(path)
    }

    pub fn is_credential(&self, path: &Path) -> bool {
        self.credentials.is_match(path)
    }

    pub fn is_partial_download(&self, path: &Path) -> bool {
        self.has_download_marker && self.partial_downloads.is_match(path)
    }

    /// Whether this file's timestamps count as the use of the entry that it is in.
    pub fn shows_use(&self, path: &Path) -> bool {
        self.files_showing_use.is_empty() || self.files_showing_use.is_match(path)
    }

    pub fn has_removable_dirs(&self) -> bool {
        !self.removable_dirs.is_empty()
    }

    /// Whether this directory goes once it is empty. The shard's own directory never does.
    pub fn is_removable_dir(&self, path: &Path) -> bool {
        (1..=MAX_REMOVABLE_DIR_PATH_BYTES).contains(&path.as_os_str().len())
            && self.removable_dirs.is_match(path)
            && !self.required_dirs.is_match(path)
    }
}

fn role_by_condition(pattern: &EntryPattern, root: &Root, path: &Path) -> PathRole {
    match pattern.condition.map_or(Condition::Met, |condition| condition(root, path)) {
        Condition::Met => PathRole::Entry { tier: pattern.tier },
        Condition::NotMet => PathRole::Unmatched,
        Condition::MustBeKept => PathRole::Kept,
    }
}

/// NFS and FUSE give such a name to a file that was unlinked while it was open. A glob for it would cost every file a
/// search with a regular expression.
fn is_unlinked_while_open(path: &Path) -> bool {
    let name = path.as_os_str().as_bytes().rsplit(|byte| *byte == b'/').next().unwrap_or_default();
    name.starts_with(b".fuse_hidden") || (name.starts_with(b".nfs") && name.len() >= ".nfs0123456789abcdef".len())
}

/// Whether a job has renamed this tree in order to remove it.
pub fn has_trash_name(path: &Path) -> bool {
    path.file_name().is_some_and(|name| name.as_bytes().starts_with(TRASH_PREFIX.as_bytes()))
}

/// Compiles globs that are written in the source. In them, only `**` matches a `/`.
pub fn compile_globs(globs: impl IntoIterator<Item = impl AsRef<str>>) -> GlobSet {
    let mut set = GlobSetBuilder::new();
    for glob in globs {
        let glob = GlobBuilder::new(glob.as_ref()).literal_separator(true).empty_alternates(true).build();
        set.add(glob.expect("a valid constant"));
    }
    set.build().expect("valid constants")
}
