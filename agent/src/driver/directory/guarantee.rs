//! The text of `status.guarantee`, which tells the user which signs of use the driver can see on this mount.

use gleaner_crds::shard::Directory;

use super::cache_dir::{CacheDir, Layers};
use super::layouts::{LastUseRule, LayoutSpec};
use crate::host::mounts::Mount;

/// Says whether `minAge` covers reads, and whether open files are kept.
pub fn describe(cache: &CacheDir, mount: &Mount) -> String {
    let about_reads = match cache.layout.spec.last_use_rule {
        LastUseRule::Mtime { .. } => "The cache's program marks each hit, so minAge covers reads and writes.",
        LastUseRule::MtimeOrAtime | LastUseRule::MtimeAtimeOrLink => describe_atime(mount),
    };
    let about_layers = if cache.layers == Layers::Indistinct {
        " Files in the overlay's lower layers cannot be told apart, and evicting one frees nothing."
    } else {
        ""
    };
    format!("{about_reads} {}{about_layers}", cache.probe.guarantee())
}

/// Whether a cache with these settings can be read on this mount without any trace that the driver would see.
pub fn hides_reads(directory: &Directory, mount: &Mount) -> bool {
    let goes_by_atime = !matches!(LayoutSpec::of(directory).last_use_rule, LastUseRule::Mtime { .. });
    goes_by_atime && (!mount.is_local() || mount.has_option("noatime"))
}

fn describe_atime(mount: &Mount) -> &'static str {
    if !mount.is_local() {
        // The mount's options mean nothing here: the server keeps the timestamps, and never sees a cached read.
        "Reads may leave no trace on this filesystem, whatever its mount options, so minAge covers only writes."
    } else if mount.has_option("noatime") {
        "Reads leave no trace (noatime), so minAge covers only writes."
    } else if mount.has_option("relatime") {
        "Reads leave a trace once a day (relatime), so minAge covers writes, and covers reads only if it is over 24h. \
         Reads through a read-only mount leave none."
    } else {
        "minAge covers reads and writes, except reads through a read-only mount."
    }
}
