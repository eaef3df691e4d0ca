//! Triton's cache of compiled kernels.

use std::path::Path;

use super::{Condition, EntryPattern, LayoutSpec};
use crate::driver::directory::small_files::list_names;
use crate::host::root::Root;

/// The ends of the names that Triton gives to a kernel's stages and to its tuning results.
const ENDINGS: &[&str] = &[".ttir", ".ttgir", ".llir", ".ptx", ".cubin", ".amdgcn", ".hsaco", ".spv", ".autotune.json"];

pub fn cache() -> LayoutSpec {
    // Releases have written the key in hexadecimal, base 64 and base 32, in 32 characters or more.
    let key = format!("{}*", "[0-9A-Za-z_-]".repeat(32));
    // Inductor keeps one Triton cache for each device, in a directory named after its number.
    let globs = [format!("{{[0-9],[0-9][0-9]}}/{key}"), key];
    let entries = globs.map(|glob| EntryPattern::trees(glob, 0).only_if(holds_compiled_code));
    LayoutSpec { entries: entries.into(), ..LayoutSpec::default() }
}

/// A long name does not make a directory Triton's. One that a killed compiler has left holds only `tmp.pid_*`.
fn holds_compiled_code(root: &Root, dir: &Path) -> Condition {
    let is_tritons = |name: &str| {
        name.starts_with("__grp__") || name.starts_with("tmp.pid_") || ENDINGS.iter().any(|end| name.ends_with(end))
    };
    let names = list_names(root, dir).unwrap_or_default();
    // A launcher is a shared library with a directory to itself.
    let is_launcher = matches!(&names[..], [only] if only.as_encoded_bytes().ends_with(b".so"));
    if is_launcher || names.iter().any(|name| is_tritons(&name.to_string_lossy())) {
        Condition::Met
    } else {
        Condition::NotMet
    }
}
