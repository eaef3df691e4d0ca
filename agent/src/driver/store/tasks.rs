//! The maintenance that a store has waiting, and the order in which jobs do it.

use gleaner_cache::MaintenanceTask;

/// A place for one task. It is empty when there is no such work.
pub type TaskSlot = Option<Box<dyn MaintenanceTask>>;

/// A store's unfinished tasks. Jobs do them in the order of these fields.
#[derive(Default)]
pub struct PendingTasks {
    /// The store's own garbage collection: eviction and compaction, and then the patrol. Each survey replaces it.
    pub collection: TaskSlot,
    /// The delivery of writes that a peer missed. Each survey replaces it.
    pub handoff: TaskSlot,
    /// The moving of blobs to their new owners after the pool has changed. It goes on across surveys.
    pub rebalance: TaskSlot,
}

impl PendingTasks {
    /// The task that the next step would work on.
    pub fn first(&self) -> Option<&dyn MaintenanceTask> {
        [&self.collection, &self.handoff, &self.rebalance].into_iter().find_map(|slot| slot.as_deref())
    }

    pub fn first_mut(&mut self) -> Option<&mut Box<dyn MaintenanceTask>> {
        self.slots().into_iter().flatten().next()
    }

    /// Removes and returns the first task, if it has no work left.
    pub fn take_first_if_done(&mut self) -> TaskSlot {
        let first = self.slots().into_iter().find(|slot| slot.is_some())?;
        first.take_if(|task| task.is_done())
    }

    pub fn is_empty(&self) -> bool {
        self.first().is_none()
    }

    /// Whether the work that is left makes room for writes. A patrol, a handoff and a rebalance do not.
    pub fn will_free_space(&self) -> bool {
        self.collection.as_ref().is_some_and(|collection| collection.frees_space())
    }

    /// Tells every task that no step will follow soon.
    pub fn pause(&mut self) {
        for task in self.slots().into_iter().flatten() {
            task.pause();
        }
    }

    fn slots(&mut self) -> [&mut TaskSlot; 3] {
        [&mut self.collection, &mut self.handoff, &mut self.rebalance]
    }
}
