//! Recognises the trees of well-known tools, from a directory's path and the names in it.
//!
//! A layout that takes any file or directory for an entry would cut pieces out of such a tree, and the tool would go
//! on trusting the rest. [`known_trees`] lists the trees. `gleaner-agent scan` finds caches by the same list.

mod known_trees;

use std::cell::LazyCell;
use std::ffi::OsString;
use std::path::Path;
use std::sync::LazyLock;

use gleaner_crds::shard::Layout;
use globset::GlobSet;

use super::layouts::compile_globs;
use super::small_files::stat_path;
use super::walk::NameBatch;
use crate::host::root::Root;
use crate::host::stat::Stat;
use known_trees::KNOWN_TREES;

/// One kind of tree, and the ways to know it.
#[derive(Debug)]
pub struct KnownTree {
    /// What the tree is, in words that can follow "is" in a message.
    pub description: &'static str,
    pub treatment: Treatment,
    pub remedy: Remedy,
    /// Whether `gleaner-agent scan` reports it. A checkout or an installed program is no cache.
    pub is_cache: bool,
    /// Any one of these is enough.
    signs: &'static [Sign],
}

/// What `Files`, `Trees` and `KvBlocks` do with a known tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Treatment {
    /// Any file in it can go by itself, so it is treated as any other directory.
    Evict,
    /// Nothing in it can go by itself, but it can go whole, as a tree entry or within one.
    OnlyWhole,
    /// It is left alone, and so is a tree entry that contains it.
    Keep,
}

/// The right way to keep a known tree small.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Remedy {
    Layout(Layout),
    /// The layout `Trees`, on a directory that holds many such trees.
    Trees,
    /// Nothing else may remove the tool's files, so a hook must run this command.
    Hook(&'static str),
    /// The tree holds credentials, which the user may declare to be of no value.
    KeepCredentials,
    /// The tree is not a cache, or its program keeps it small.
    None,
}

/// A directory that has this path and holds these names is a known tree, or is within one.
#[derive(Debug)]
struct Sign {
    /// A glob for the end of the directory's absolute path.
    path: Option<&'static str>,
    /// Each of these globs must match a name in the directory. One with a `/` is a plain path that must exist.
    holds: &'static [&'static str],
    top: Top,
}

/// Where the directory that a [`Remedy`] applies to is, seen from the one that was recognised.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Top {
    LevelsUp(usize),
    /// It is this directory, which may hold other programs' caches beside this one's entries.
    MayBeShared,
    /// It is the parent of the nearest directory whose name is a top-level domain, or ends in one.
    AboveDomain,
    /// It cannot be told from here.
    Unknown,
}

impl Top {
    /// Finds the top of the tree that `dir` is in. A top that has to be guessed is looked for only within `limit`.
    pub fn locate<'a>(self, dir: &'a Path, limit: &Path) -> Option<&'a Path> {
        match self {
            Self::LevelsUp(levels) => dir.ancestors().nth(levels),
            Self::MayBeShared => Some(dir),
            Self::AboveDomain => {
                let is_domain = |dir: &&Path| {
                    let last_label = dir.extension().or(dir.file_name());
                    last_label.is_some_and(|label| ["com", "org", "net", "io"].iter().any(|domain| label == *domain))
                };
                let mut below_limit = dir.ancestors().take_while(|dir| *dir != limit);
                below_limit.find(is_domain)?.parent()
            }
            Self::Unknown => None,
        }
    }
}

/// The answer for one directory.
#[derive(Clone, Copy, Debug)]
pub struct Recognized {
    pub tree: &'static KnownTree,
    pub top: Top,
}

impl Remedy {
    /// Tells the user what to do, in words that can follow a colon.
    pub fn advice(self) -> String {
        match self {
            Self::Layout(layout) => format!("give it a shard of its own, with the layout {layout:?}"),
            Self::Trees => {
                "use the layout Trees on the directory above it, but only if all the directories there can go whole"
                    .into()
            }
            Self::Hook(command) => format!("no layout is safe for it, so run `{command}`, by hand or as a hook"),
            Self::KeepCredentials => "point the shard at a cache, or set directory.keepCredentials to false".into(),
            Self::None => "only its own program may remove its files, so point the shard elsewhere".into(),
        }
    }
}

/// What a scan takes a tree entry for if it has credentials or configuration at its top.
pub const HOME_OF_CREDENTIALS: Recognized = Recognized {
    tree: &KnownTree {
        description: "a directory with credentials or configuration in it",
        treatment: Treatment::Keep,
        remedy: Remedy::KeepCredentials,
        is_cache: false,
        signs: &[],
    },
    top: Top::LevelsUp(0),
};

/// Whether the absolute `path` is, or lies within, a directory that holds nothing but keys and their settings.
pub fn is_among_secrets(path: &Path) -> bool {
    path.iter().any(|name| [".aws", ".azure", ".gnupg", ".password-store", ".ssh"].iter().any(|secret| name == *secret))
}

/// All the signs, compiled.
struct Signs {
    /// In the order of [`KNOWN_TREES`]. The first that matches decides.
    list: Vec<CompiledSign>,
    paths: GlobSet,
    /// The first part of every glob in any sign's `holds`.
    names: GlobSet,
}

struct CompiledSign {
    recognized: Recognized,
    /// An index into [`Signs::paths`].
    path: Option<usize>,
    /// Each glob of the sign's `holds`, with its index in [`Signs::names`].
    holds: Vec<(&'static str, usize)>,
}

static SIGNS: LazyLock<Signs> = LazyLock::new(|| {
    let mut list = Vec::new();
    let mut paths = Vec::new();
    let mut names = Vec::new();
    for tree in KNOWN_TREES {
        for sign in tree.signs {
            let path = sign.path.map(|glob| push(&mut paths, format!("**/{glob}")));
            let holds = sign.holds.iter().map(|glob| (*glob, push(&mut names, first_part(glob)))).collect();
            list.push(CompiledSign { recognized: Recognized { tree, top: sign.top }, path, holds });
        }
    }
    Signs { list, paths: compile_globs(paths), names: compile_globs(names) }
});

fn first_part(glob: &str) -> &str {
    glob.split_once('/').map_or(glob, |(first, _)| first)
}

/// Adds an item, and returns its index.
fn push<T>(items: &mut Vec<T>, item: T) -> usize {
    items.push(item);
    items.len() - 1
}

/// Recognises the directory `dir` below `root`, given the first batch of the names in it.
///
/// If the batch is not all of them, the names that a sign spells out in full are looked up one by one.
pub fn recognize(root: &Root, dir: &Path, first_batch: &NameBatch) -> Option<Recognized> {
    let matching_paths = SIGNS.paths.matches(root.path.join(dir).components().as_path());
    let listed_names = matching_names(&first_batch.names);
    let dir_fd = LazyCell::new(|| root.open_dir(dir));
    let holds = |&(glob, index): &(&str, usize)| {
        let exists = |path: &str| {
            let has_first_part = dir_fd.as_ref().is_ok_and(|fd| Stat::at(fd, first_part(path)).is_ok());
            has_first_part && stat_path(root, &dir.join(path)).is_ok()
        };
        if listed_names.contains(&index) {
            !glob.contains('/') || exists(glob)
        } else {
            first_batch.has_more && spelled_out_names(glob).any(exists)
        }
    };
    let has_path = |sign: &CompiledSign| sign.path.is_none_or(|index| matching_paths.contains(&index));
    SIGNS.list.iter().find(|sign| has_path(sign) && sign.holds.iter().all(holds)).map(|sign| sign.recognized)
}

/// The glob itself, or the alternatives of a glob such as `{a,b}`, less those that have a wildcard.
fn spelled_out_names(glob: &str) -> impl Iterator<Item = &str> {
    let list = glob.strip_prefix('{').and_then(|rest| rest.strip_suffix('}'));
    let names = list.map_or(vec![glob], |list| list.split(',').collect());
    names.into_iter().filter(|name| !name.contains(['*', '?', '[', '{']))
}

fn matching_names(names: &[OsString]) -> Vec<usize> {
    // Nearly all names match nothing, and that is much quicker to find out.
    let matching = names.iter().filter(|name| SIGNS.names.is_match(name));
    let mut indexes: Vec<usize> = matching.flat_map(|name| SIGNS.names.matches(name)).collect();
    indexes.sort_unstable();
    indexes.dedup();
    indexes
}

/// Recognises the nearest known tree that is at or above the absolute `path`. The agent may not list the directories
/// above a shard, so this goes by their names alone.
pub fn recognize_above(path: &Path) -> Option<&'static KnownTree> {
    path.ancestors().find_map(|ancestor| {
        let matching_paths = SIGNS.paths.matches(ancestor);
        let mut by_path_alone = SIGNS.list.iter().filter(|sign| sign.holds.is_empty());
        let sign = by_path_alone.find(|sign| sign.path.is_some_and(|index| matching_paths.contains(&index)))?;
        Some(sign.recognized.tree)
    })
}
