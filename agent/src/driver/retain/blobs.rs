//! Presents a store's blobs to retain. A store's trash is no separate place: a blob in it is only hidden from clients.

use std::sync::Arc;
use std::time::SystemTime;

use gleaner_cache::Shard;
use gleaner_crds::conditions::{Problem, Reason};
use gleaner_store::{ListedBlob, TrashAction};

use super::contents::{Item, ItemIdentity, ItemStream, ShardContents, Zone};
use crate::host::clock::{Nanos, to_nanos};
use crate::stores::OpenStore;

/// The blobs of a store, on a disk or in a bucket.
pub struct StoreBlobs {
    blobs: Arc<dyn Shard>,
    /// The agent's store, which knows its pool. `gleaner-agent restore` has none.
    served: Option<Arc<OpenStore>>,
}

impl StoreBlobs {
    /// The blobs of a store that the agent has open.
    pub fn of(store: Arc<OpenStore>) -> Self {
        Self { blobs: store.blobs.clone(), served: Some(store) }
    }

    /// The blobs of a store that nobody is serving.
    pub fn unserved(blobs: Arc<dyn Shard>) -> Self {
        Self { blobs, served: None }
    }

    fn apply_trash_action(&self, item: &Item, action: TrashAction) -> Result<bool, Problem> {
        let ItemIdentity::Blob(blob) = &item.identity else { return Ok(false) };
        self.blobs.apply_trash_action(blob, action).map_err(store_problem)
    }

    /// How far the store's clock, which does not follow the wall clock's jumps, is behind the wall clock.
    ///
    /// Adding this to a blob's time gives it the younger of its ages by the two clocks.
    fn clock_lag(&self) -> Nanos {
        let wall_time = SystemTime::UNIX_EPOCH.elapsed().map_or(0, to_nanos);
        let store_time = micros_to_nanos(self.blobs.now());
        (wall_time - store_time).max(0)
    }
}

impl ShardContents for StoreBlobs {
    fn list(&self, zone: Zone) -> ItemStream {
        let clock_lag = self.clock_lag();
        let pages = self.blobs.clone().list();
        Box::new(pages.flat_map(move |page| match page {
            Ok(blobs) => blobs.into_iter().map(|blob| Ok(item_in_zone(blob, zone, clock_lag))).collect(),
            Err(error) => vec![Err(store_problem(error))],
        }))
    }

    fn move_to_trash(&self, item: &Item, _batch: &str) -> Result<bool, Problem> {
        self.apply_trash_action(item, TrashAction::Trash)
    }

    fn restore(&self, item: &Item) -> Result<bool, Problem> {
        let is_restored = self.apply_trash_action(item, TrashAction::Restore)?;
        if is_restored
            && let ItemIdentity::Blob(blob) = &item.identity
            && let Some(server) = self.served.as_ref().and_then(|store| store.server())
        {
            server.pool.record_restore(&blob.key);
        }
        Ok(is_restored)
    }

    fn sync_restored(&self) -> Result<(), Problem> {
        self.blobs.sync().map_err(store_problem)
    }

    /// This frees nothing by itself. The store's own jobs collect the blob's space, and count it then.
    fn delete_from_trash(&self, item: &Item) -> Result<Option<u64>, Problem> {
        Ok(self.apply_trash_action(item, TrashAction::Delete)?.then_some(0))
    }

    fn share_of_keys(&self) -> f64 {
        let Some(server) = self.served.as_ref().and_then(|store| store.server()) else { return 1.0 };
        let pool = server.pool.health();
        if pool.members <= 1 {
            return 1.0;
        }
        // A member that is small or has just joined holds less than an even share. The peers' sizes may be out of
        // date, so the share by size is believed only when it is the smaller.
        let even_share = 1.0 / pool.members as f64;
        let share_by_size = self.blobs.stats().live_bytes as f64 / pool.physical_bytes.max(1) as f64;
        (even_share.min(share_by_size) * pool.replicas as f64).min(1.0)
    }
}

/// Describes the blob as an item, unless it is in the other zone.
fn item_in_zone(blob: ListedBlob, zone: Zone, clock_lag: Nanos) -> Option<Item> {
    let blob_zone = if blob.trashed { Zone::Trash } else { Zone::Live };
    if blob_zone != zone {
        return None;
    }
    let touched = micros_to_nanos(blob.last_used).saturating_add(clock_lag);
    Some(Item {
        path: blob.key.to_string().into(),
        bytes: blob.bytes,
        arrived: touched,
        touched,
        spared_until: Nanos::MIN,
        identity: ItemIdentity::Blob(blob),
    })
}

fn micros_to_nanos(micros: u64) -> Nanos {
    Nanos::try_from(micros).unwrap_or(Nanos::MAX).saturating_mul(1000)
}

fn store_problem(error: gleaner_cache::Error) -> Problem {
    Problem::new(Reason::RetainFailed, error.to_string())
}
