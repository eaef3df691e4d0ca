//! Decides what each of the node's shards may do, from the shards, the Node, the policies and the node's mounts.
//!
//! The answer depends on nothing else. In particular it does not depend on the order in which those were created or
//! seen, or on a controller, so every node gives the same one. [`stop_switches`] says whether a shard may run jobs,
//! and [`overlaps`] says whether it gets its path.

mod mount_table;
mod overlaps;
mod stop_switches;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use gleaner_crds::CacheShard;
use gleaner_crds::conditions::Problem;
use gleaner_crds::shard::OverlappingPins;
use kube::ResourceExt;

pub use mount_table::MountTable;

use super::cluster_view::ClusterView;

/// What one worker works from.
#[derive(Clone, Debug, PartialEq)]
pub struct Assignment {
    /// The stored shard, with the stop switches of its node and its policy set in its spec.
    pub shard: Arc<CacheShard>,
    /// Why no job may run, if the cause is not one of the spec's switches.
    pub no_jobs: Option<Problem>,
    /// Names the shard that has the path, if this one may not open it.
    pub overlap: Option<Problem>,
    /// The pins of every other shard that wants this one's directory, or one above or below it.
    pub overlapping_pins: Vec<OverlappingPins>,
    /// The Node and the policies that the assignment was decided from.
    pub cluster: Arc<ClusterView>,
    /// The mounts that the assignment was decided from.
    pub mounts: Arc<MountTable>,
}

impl Assignment {
    /// Whether a driver that was built for `earlier` is right for this assignment too.
    pub fn keeps_driver_of(&self, earlier: &Self) -> bool {
        let switches = |shard: &CacheShard| [shard.spec.suspend, shard.spec.observe, shard.spec.dry_run];
        self.shard.metadata.generation == earlier.shard.metadata.generation
            && switches(&self.shard) == switches(&earlier.shard)
            && self.overlap == earlier.overlap
            && self.overlapping_pins == earlier.overlapping_pins
    }

    /// Whether the shard's path now leads to another directory than the one that it was given.
    pub fn has_path_moved(&self) -> bool {
        self.shard.spec.config.path.as_ref().is_some_and(|path| self.mounts.has_moved(path.as_ref()))
    }
}

/// Gives each of `shards`, which are all those of the node `node_name`, its assignment.
pub fn assign<'a>(
    node_name: &str,
    shards: impl IntoIterator<Item = &'a CacheShard>,
    cluster: &Arc<ClusterView>,
    mounts: &Arc<MountTable>,
) -> Vec<Assignment> {
    let mut assignments = Vec::new();
    for stored in shards {
        let mut shard = stored.clone();
        let no_jobs = stop_switches::apply(&mut shard, cluster);
        assignments.push(Assignment {
            shard: Arc::new(shard),
            no_jobs,
            overlap: None,
            overlapping_pins: Vec::new(),
            cluster: cluster.clone(),
            mounts: mounts.clone(),
        });
    }

    let shards = assignments.iter().map(|assignment| &*assignment.shard);
    let mut settlement = overlaps::settle(node_name, shards, cluster, mounts);
    for assignment in &mut assignments {
        let name = assignment.shard.name_any();
        assignment.overlap = settlement.losers.remove(&name);
        assignment.overlapping_pins = settlement.pins.remove(&name).unwrap_or_default();
    }
    assignments
}
