//! Finds what a symbolic link in a shard leads to, so that a sweep does not leave the link dangling.
//!
//! The kernel never follows a link here. Each one is read as text, and looked up again from the shard's root.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use rustix::fs::readlinkat;

use crate::driver::retain::contents::LinkTargets;
use crate::host::root::Root;
use crate::host::stat::Stat;

/// How many readings of one link are tried, over all the links on its way. The kernel itself follows up to 40 in a row.
const MAX_LOOKUPS: usize = 1024;

/// The paths below the shard's root that `link` may lead to. They need not exist: one may be in the trash.
pub fn targets(root: &Root, link: &Path) -> LinkTargets {
    let mut found = Vec::new();
    let mut outside_name = None;
    let mut tried = HashSet::new();
    let mut pending = vec![link.to_path_buf()];
    while let Some(path) = pending.pop() {
        if tried.len() == MAX_LOOKUPS {
            break;
        }
        if !tried.insert(path.clone()) {
            continue;
        }
        match look_up(root, &path) {
            Lookup::Found(target) => found.push(target),
            Lookup::Rewritten(path) => pending.push(path),
            // The application may see the shard under any path, such as a pod's mount point. So the shard's root may
            // be at any point of the rest.
            Lookup::Outside(rest) => {
                outside_name = rest.file_name().map(OsStr::to_owned);
                pending.extend(suffixes(&rest));
            }
        }
    }
    // As one of the paths, the root would keep the whole shard.
    let is_root = |target: &PathBuf| target.as_os_str().is_empty();
    let has_name_of_root = outside_name.is_some() && outside_name.as_deref() == root.path.file_name();
    let may_be_root = has_name_of_root || found.iter().any(is_root);
    found.retain(|target| !is_root(target));
    let has_found_target = found.iter().any(|target| exists(root, target));
    LinkTargets { name: if has_found_target { None } else { outside_name }, paths: found, may_be_root }
}

fn exists(root: &Root, path: &Path) -> bool {
    let Some(name) = path.file_name() else { return false };
    root.open_dir(super::folder_of(path)).and_then(|folder| Stat::at(folder, name)).is_ok()
}

enum Lookup {
    /// The path has no link in it. This is its plain form.
    Found(PathBuf),
    /// The first link in the path has been replaced by its text.
    Rewritten(PathBuf),
    /// The path is absolute or climbs out of the shard. This is the rest of it.
    Outside(PathBuf),
}

fn look_up(root: &Root, path: &Path) -> Lookup {
    let mut resolved = PathBuf::new();
    let mut components = path.components();
    while let Some(component) = components.next() {
        match component {
            Component::CurDir => {}
            Component::ParentDir if resolved.pop() => {}
            Component::ParentDir | Component::RootDir | Component::Prefix(_) => {
                return Lookup::Outside(components.as_path().into());
            }
            Component::Normal(name) => match read_link(root, &resolved, name) {
                Some(text) => return Lookup::Rewritten(resolved.join(text).join(components.as_path())),
                None => resolved.push(name),
            },
        }
    }
    Lookup::Found(resolved)
}

fn read_link(root: &Root, folder: &Path, name: &OsStr) -> Option<PathBuf> {
    let text = readlinkat(root.open_dir(folder).ok()?, name, Vec::new()).ok()?;
    Some(OsStr::from_bytes(text.as_bytes()).into())
}

/// `a/b/c`, `b/c` and `c`.
fn suffixes(path: &Path) -> Vec<PathBuf> {
    let count = path.components().count();
    (0..count).map(|skipped| path.components().skip(skipped).collect()).collect()
}
