//! Triton's cache of compiled kernels.

use super::{EntryPattern, LayoutSpec};

pub fn cache() -> LayoutSpec {
    // Releases have written the key in hexadecimal, base 64 and base 32, in 32 characters or more.
    let key = format!("{}*", "[0-9A-Za-z_-]".repeat(32));
    LayoutSpec {
        // Inductor keeps one Triton cache for each device, in a directory named after its number.
        entries: vec![EntryPattern::trees(&key, 0), EntryPattern::trees(format!("{{[0-9],[0-9][0-9]}}/{key}"), 0)],
        ..LayoutSpec::default()
    }
}
