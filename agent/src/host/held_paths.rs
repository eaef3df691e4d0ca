//! Which shard holds which directory. Two that overlap would each undo the
//! other's limits and pins, so the one that came first keeps it and the other stalls.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Mutex;

use gleaner_crds::conditions::{Problem, Reason};

use super::lock;
use super::mounts::Mount;
use super::root::Root;

#[derive(Debug)]
struct HeldPath {
    path: PathBuf,
    /// The filesystem and the place within it, which is the same under every bind mount.
    place: (String, PathBuf),
}

#[derive(Debug, Default)]
pub struct HeldPaths(Mutex<HashMap<String, HeldPath>>);

impl HeldPaths {
    /// Gives `root` to `shard` in place of whatever it held.
    pub fn take(&self, shard: &str, root: &Root, mount: &Mount) -> Result<(), Problem> {
        let new = HeldPath { path: root.path.clone(), place: (mount.device.clone(), mount.within.clone()) };
        let nested = |a: &PathBuf, b: &PathBuf| a.starts_with(b) || b.starts_with(a);
        let mut all = lock(&self.0);
        all.remove(shard);
        let rival = all.iter().find(|(_, old)| old.place.0 == new.place.0 && nested(&old.place.1, &new.place.1));
        if let Some((rival, old)) = rival {
            let (new, old) = (new.path.display(), old.path.display());
            return Err(Problem::new(
                Reason::PathOverlap,
                format!("{new} overlaps {old}, which {rival} holds: give each its own directory"),
            ));
        }
        all.insert(shard.into(), new);
        Ok(())
    }

    pub fn holds(&self, shard: &str) -> bool {
        lock(&self.0).contains_key(shard)
    }

    pub fn release(&self, shard: &str) {
        lock(&self.0).remove(shard);
    }
}
