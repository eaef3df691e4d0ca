//! A layout, compiled: it says what role each path plays.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use gleaner_crds::shard::Directory;
use globset::{Candidate, GlobBuilder, GlobSet, GlobSetBuilder};

use super::layout_specs::{self, ALWAYS_KEEP, Description, Shape};

/// A tree is renamed to this, and its inode number, before its first file is removed.
pub const TRASH: &str = ".gleaner-trash-";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Entry {
        tier: u8,
    },
    Partial,
    /// A tree that an earlier job did not finish removing.
    Trash,
    SharedBlob,
    Kept,
    /// A directory to look into, or a file that the layout does not know.
    Other,
}

pub struct Layout {
    pub description: Description,
    /// For files and for trees: the globs of each tier.
    entries: [Vec<GlobSet>; 2],
    /// Every file is an entry, which needs no regular expression to find out.
    takes_all: bool,
    pub has_trees: bool,
    partial: GlobSet,
    keep: GlobSet,
    shared_blobs: GlobSet,
    used_through: GlobSet,
}

fn compile<'a>(globs: impl IntoIterator<Item = &'a str>) -> GlobSet {
    let mut set = GlobSetBuilder::new();
    for glob in globs {
        set.add(GlobBuilder::new(glob).literal_separator(true).build().expect("a valid constant"));
    }
    set.build().expect("valid constants")
}

impl Layout {
    pub fn new(spec: &Directory) -> Self {
        let description = layout_specs::describe(spec);
        let last_tier = description.entries.iter().map(|(.., tier)| *tier).max().unwrap_or(0);
        let by_tier = |wanted: Shape| {
            let globs = |tier| description.entries.iter().filter(move |entry| (entry.1, entry.2) == (wanted, tier));
            (0..=last_tier).map(|tier| compile(globs(tier).map(|(glob, ..)| glob.as_str()))).collect()
        };
        Self {
            entries: [by_tier(Shape::File), by_tier(Shape::Tree)],
            takes_all: matches!(&description.entries[..], [(glob, Shape::File, 0)] if glob == "**"),
            has_trees: description.entries.iter().any(|(_, shape, _)| *shape == Shape::Tree),
            partial: compile(description.partial.iter().copied()),
            keep: compile(ALWAYS_KEEP.iter().chain(description.keep).copied()),
            shared_blobs: compile(description.shared_blobs),
            used_through: compile(description.used_through),
            description,
        }
    }

    pub fn tiers(&self) -> u8 {
        self.entries[0].len() as u8
    }

    pub fn role(&self, path: &Path, shape: Shape) -> Role {
        let candidate = Candidate::new(path);
        let is = |set: &GlobSet| set.is_match_candidate(&candidate);
        match shape {
            Shape::Tree
                if path.file_name().is_some_and(|name| name.as_bytes().starts_with(TRASH.as_bytes()))
                    && self.has_trees =>
            {
                Role::Trash
            }
            _ if is(&self.keep) => Role::Kept,
            Shape::File if is(&self.partial) => Role::Partial,
            Shape::File if is(&self.shared_blobs) => Role::SharedBlob,
            Shape::File if self.takes_all => Role::Entry { tier: 0 },
            _ => self.entries[shape as usize]
                .iter()
                .position(is)
                .map_or(Role::Other, |tier| Role::Entry { tier: tier as u8 }),
        }
    }

    /// Whether it is a lock, or something else that is never an entry.
    pub fn keeps(&self, path: &Path) -> bool {
        self.keep.is_match(path)
    }

    pub fn is_partial(&self, path: &Path) -> bool {
        self.partial.is_match(path)
    }

    /// Whether the stamps of this file, within a tree, show the tree's use.
    pub fn shows_use(&self, path: &Path) -> bool {
        self.used_through.is_empty() || self.used_through.is_match(path)
    }
}
