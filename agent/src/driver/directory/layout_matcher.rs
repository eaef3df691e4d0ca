//! Matches paths against a layout from [`super::layout_specs`], to tell a scan what each path is.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use gleaner_crds::shard::Directory;
use globset::{Candidate, GlobBuilder, GlobSet, GlobSetBuilder};

use super::layout_specs::{ALWAYS_KEPT, LayoutSpec, Shape};

/// Before its first file is removed, a tree is renamed to this prefix followed by its inode number.
pub const TRASH_PREFIX: &str = ".gleaner-trash-";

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
    /// The globs of the entries that are files, indexed by tier.
    file_entries: Vec<GlobSet>,
    /// The globs of the entries that are trees, indexed by tier.
    tree_entries: Vec<GlobSet>,
    /// The only entry glob is `**`, which needs no regular expression to match.
    is_every_file_an_entry: bool,
    pub has_trees: bool,
    partial_downloads: GlobSet,
    kept: GlobSet,
    shared_blobs: GlobSet,
    files_showing_use: GlobSet,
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
            file_entries: compile_entries_by_tier(&spec, Shape::File),
            tree_entries: compile_entries_by_tier(&spec, Shape::Tree),
            is_every_file_an_entry,
            has_trees: spec.entries.iter().any(|pattern| pattern.shape == Shape::Tree),
            partial_downloads: compile(spec.partial_downloads.iter().copied()),
            kept: compile(ALWAYS_KEPT.iter().chain(spec.kept).copied()),
            shared_blobs: compile(spec.shared_blobs),
            files_showing_use: compile(spec.files_showing_use),
            spec,
        }
    }

    pub fn tier_count(&self) -> u8 {
        self.file_entries.len() as u8
    }

    /// Says what the file or directory at `path` is. The first role that matches decides.
    pub fn role(&self, path: &Path, shape: Shape) -> PathRole {
        let candidate = Candidate::new(path);
        let is_in = |globs: &GlobSet| globs.is_match_candidate(&candidate);
        let entry_role = |by_tier: &[GlobSet]| match by_tier.iter().position(is_in) {
            Some(tier) => PathRole::Entry { tier: tier as u8 },
            None => PathRole::Unmatched,
        };
        match shape {
            Shape::Tree if self.has_trees && has_trash_name(path) => PathRole::TrashedTree,
            Shape::Tree | Shape::File if is_in(&self.kept) => PathRole::Kept,
            Shape::Tree => entry_role(&self.tree_entries),
            Shape::File if is_in(&self.partial_downloads) => PathRole::PartialDownload,
            Shape::File if is_in(&self.shared_blobs) => PathRole::SharedBlob,
            Shape::File if self.is_every_file_an_entry => PathRole::Entry { tier: 0 },
            Shape::File => entry_role(&self.file_entries),
        }
    }

    /// Whether the path is a lock, or something else that is never an entry.
    pub fn is_kept(&self, path: &Path) -> bool {
        self.kept.is_match(path)
    }

    pub fn is_partial_download(&self, path: &Path) -> bool {
        self.partial_downloads.is_match(path)
    }

    /// Whether this file's timestamps count as the use of the entry that it is in.
    pub fn shows_use(&self, path: &Path) -> bool {
        self.files_showing_use.is_empty() || self.files_showing_use.is_match(path)
    }
}

fn has_trash_name(path: &Path) -> bool {
    path.file_name().is_some_and(|name| name.as_bytes().starts_with(TRASH_PREFIX.as_bytes()))
}

/// Returns one set of globs for every tier of the layout. The set is empty for a tier with no entries of this shape.
fn compile_entries_by_tier(spec: &LayoutSpec, shape: Shape) -> Vec<GlobSet> {
    let last_tier = spec.entries.iter().map(|pattern| pattern.tier).max().unwrap_or(0);
    let mut by_tier = Vec::new();
    for tier in 0..=last_tier {
        let patterns = spec.entries.iter().filter(|pattern| pattern.shape == shape && pattern.tier == tier);
        by_tier.push(compile(patterns.map(|pattern| pattern.glob.as_str())));
    }
    by_tier
}

fn compile<'a>(globs: impl IntoIterator<Item = &'a str>) -> GlobSet {
    let mut set = GlobSetBuilder::new();
    for glob in globs {
        set.add(GlobBuilder::new(glob).literal_separator(true).build().expect("a valid constant"));
    }
    set.build().expect("valid constants")
}
