//! What surveys, jobs and dry runs all need to know about the directory that they scan.

use std::ffi::OsStr;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;
use std::sync::Arc;

use gleaner_crds::shard::{Directory, Pins};

use super::layouts::LayoutMatcher;
use super::open_files::OpenFileProbe;
use super::overlay;
use super::recognition::{self, Treatment};
use super::shared_use::Sharers;
use crate::host::ShardDir;
use crate::host::root::Root;

/// A shard's directory, and the settings for reading it that stay the same from one scan to the next.
pub struct CacheDir {
    /// Every path in this driver is relative to this directory, and is opened through it.
    pub root: Arc<Root>,
    pub layout: LayoutMatcher,
    /// Whether the directory had one of the layout's markers when the last survey began.
    pub fits_layout: bool,
    pub pins: Pins,
    pub probe: OpenFileProbe,
    pub layers: Layers,
    /// The well-known tree that the shard lies within, if the layout must leave that alone.
    pub enclosing_tree: Option<&'static recognition::KnownTree>,
    /// What the last survey found out about the files that several trees share.
    pub sharers: Sharers,
}

/// Whether the shard's filesystem is an overlay.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layers {
    NoOverlay,
    /// The kernel says which layer each file comes from.
    Distinct,
    Indistinct,
}

impl CacheDir {
    pub fn new(spec: &Directory, shard_dir: &ShardDir, pins: Pins, probe: OpenFileProbe) -> Self {
        let root = shard_dir.root.clone();
        let mut layout = LayoutMatcher::new(spec);
        let layers = if shard_dir.mount.fs_type != "overlay" {
            Layers::NoOverlay
        } else if overlay::is_from_lower_layer(root.as_fd(), ".".as_ref()).is_some() {
            Layers::Distinct
        } else {
            Layers::Indistinct
        };
        let enclosing_tree = if !layout.spec.credentials.is_empty() && recognition::is_among_secrets(&root.path) {
            Some(recognition::HOME_OF_CREDENTIALS.tree)
        } else if layout.spec.keeps_known_trees {
            recognition::recognize_above(&root.path)
        } else {
            None
        };
        Self {
            fits_layout: layout.look_for_markers(&root),
            root,
            layout,
            pins,
            probe,
            layers,
            enclosing_tree: enclosing_tree.filter(|known| known.treatment != Treatment::Evict),
            sharers: Sharers::default(),
        }
    }

    /// Whether `name` comes from an overlay's lower layer, so that removing it would only hide it.
    pub fn is_in_lower_layer(&self, dir: BorrowedFd<'_>, name: &OsStr) -> bool {
        self.layers == Layers::Distinct && overlay::is_from_lower_layer(dir, name) == Some(true)
    }

    /// Whether the directory at `path` goes once it is empty.
    pub fn is_removable_dir(&self, path: &Path) -> bool {
        self.layout.is_removable_dir(path) && !self.pins.matches(path)
    }
}
