//! What surveys, jobs and dry runs all need to know about the directory that they scan.

use std::sync::Arc;

use gleaner_crds::shard::Pins;

use super::layout_matcher::LayoutMatcher;
use super::open_files::OpenFileProbe;
use crate::host::root::Root;

/// A shard's directory, and the settings for reading it that stay the same from one scan to the next.
pub struct CacheDir {
    /// Every path in this driver is relative to this directory, and is opened through it.
    pub root: Arc<Root>,
    pub layout: LayoutMatcher,
    pub pins: Pins,
    pub probe: OpenFileProbe,
}
