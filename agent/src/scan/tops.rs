//! Decides which directories are the tops of caches, when only directories within them were recognised.
//!
//! One stray model in `/data` suggests that `/data` is Hugging Face's cache. To believe that would hide every other
//! cache in `/data`, so a suggested top is dropped if another cache lies within it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use super::discovery::Finding;
use crate::driver::directory::recognition::{KnownTree, Recognized, Top};

/// The directories that suggest one top for one kind of cache.
#[derive(Debug)]
struct Suggestion {
    tree: &'static KnownTree,
    /// Whether the top was taken from a name that looks like a domain.
    is_guess: bool,
    recognized_dirs: Vec<PathBuf>,
}

impl Suggestion {
    /// Whether this top must give way to `inner`, which is at or below it.
    fn yields_to(&self, inner: &Self) -> bool {
        // A Java package such as `org.apache.commons.io` has a second domain in it, which suggests a second top.
        let is_rival_guess = self.is_guess && self.tree.remedy == inner.tree.remedy;
        !is_rival_guess || self.recognized_dirs.len() <= inner.recognized_dirs.len()
    }
}

/// The suggested tops of a whole walk.
#[derive(Debug, Default)]
pub struct Tops {
    by_path: BTreeMap<PathBuf, Vec<Suggestion>>,
    /// The recognised directories that suggest no top.
    without_top: Vec<(PathBuf, &'static KnownTree)>,
}

impl Tops {
    /// Records that `dir` is a cache or is within one. A top that has to be guessed is looked for only within `limit`.
    pub fn add(&mut self, dir: &Path, recognized: Recognized, limit: &Path) {
        let Recognized { tree, top } = recognized;
        let Some(path) = top.locate(dir, limit) else { return self.without_top.push((dir.into(), tree)) };
        let suggestions = self.by_path.entry(path.into()).or_default();
        match suggestions.iter_mut().find(|earlier| earlier.tree.remedy == tree.remedy) {
            Some(earlier) => earlier.recognized_dirs.push(dir.into()),
            None => {
                let is_guess = top == Top::AboveDomain;
                suggestions.push(Suggestion { tree, is_guess, recognized_dirs: vec![dir.into()] });
            }
        }
    }

    /// The caches, and the parts of caches whose top is in doubt. One may lie within another.
    pub fn findings(&self) -> BTreeMap<&Path, Finding> {
        let mut findings = BTreeMap::new();
        for (dir, tree) in &self.without_top {
            findings.insert(dir.as_path(), Finding::PartOfCache(tree));
        }
        for (path, suggestions) in &self.by_path {
            for suggestion in suggestions {
                if self.is_contradicted(path, suggestion) {
                    let part = Finding::PartOfCache(suggestion.tree);
                    findings.extend(suggestion.recognized_dirs.iter().map(|dir| (dir.as_path(), part)));
                } else {
                    findings.insert(path.as_path(), Finding::Cache(suggestion.tree));
                }
            }
        }
        findings
    }

    fn is_contradicted(&self, path: &Path, suggestion: &Suggestion) -> bool {
        let within = self.by_path.range(path.to_path_buf()..).take_while(|(inner, _)| inner.starts_with(path));
        let mut others = within.flat_map(|(_, inner)| inner).filter(|inner| !std::ptr::eq(*inner, suggestion));
        others.any(|inner| suggestion.yields_to(inner))
    }
}
