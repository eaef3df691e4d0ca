//! The text of `status.guarantee`, which tells the user which signs of use the driver can see on this mount.

use super::cache_dir::CacheDir;
use super::layout_specs::LastUseRule;
use crate::host::mounts::Mount;

/// Says whether `minAge` covers reads, and whether open files are kept.
pub fn describe(cache: &CacheDir, mount: &Mount) -> String {
    let about_reads = match cache.layout.spec.last_use_rule {
        LastUseRule::Mtime { .. } => "The cache's owner marks each hit, so minAge covers reads and writes.",
        LastUseRule::MtimeOrAtime => describe_atime(mount),
    };
    format!("{about_reads} {}", cache.probe.guarantee())
}

fn describe_atime(mount: &Mount) -> &'static str {
    if mount.has_option("noatime") {
        "Reads leave no trace (noatime), so minAge covers only writes."
    } else if mount.has_option("relatime") {
        "Reads leave a trace once a day (relatime), so minAge covers writes, and reads less 24h. \
         Reads through a read-only mount leave none."
    } else {
        "minAge covers reads and writes, except reads through a read-only mount."
    }
}
