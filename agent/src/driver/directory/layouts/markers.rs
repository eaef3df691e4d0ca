//! Tells whether a directory looks like a layout's cache at all.

use std::path::{Path, PathBuf};

use globset::GlobSet;

use super::compile_globs;
use crate::driver::directory::small_files::list_names;
use crate::host::root::Root;

/// A layout's [`markers`](super::LayoutSpec::markers), each as one glob for each level of its path.
pub struct Markers(Vec<Vec<GlobSet>>);

impl Markers {
    pub fn new(markers: &[&str]) -> Self {
        let compile = |marker: &&str| marker.split('/').map(|level| compile_globs([level])).collect();
        Self(markers.iter().map(compile).collect())
    }

    /// Whether one of the markers exists. A layout that has none fits any directory.
    pub fn are_found_in(&self, root: &Root) -> bool {
        self.0.is_empty() || self.0.iter().any(|levels| exists(root, PathBuf::new(), levels))
    }
}

fn exists(root: &Root, dir: PathBuf, levels: &[GlobSet]) -> bool {
    let Some((level, deeper)) = levels.split_first() else { return true };
    let Ok(names) = list_names(root, &dir) else { return false };
    names.iter().any(|name| level.is_match(Path::new(name)) && exists(root, dir.join(name), deeper))
}
