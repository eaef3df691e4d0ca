//! Presents a store's blobs to retain. The store keeps its own trash, by hiding blobs where they are, and its own jobs
//! empty that trash.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use gleaner_cache::Shard;
use gleaner_crds::conditions::{Problem, Reason};
use gleaner_store::{Limits, ListedBlob, TrashAction};

use super::contents::{Item, ItemIdentity, ItemStream, ShardContents, Zone};
use crate::host::clock::{Nanos, to_nanos};

/// The blobs of a store, on a disk or in a bucket.
pub struct StoreBlobs(pub Arc<dyn Shard>);

impl StoreBlobs {
    fn apply_trash_action(&self, item: &Item, action: TrashAction) -> Result<bool, Problem> {
        let ItemIdentity::Blob(blob) = &item.identity else { return Ok(false) };
        self.0.apply_trash_action(blob, action).map_err(store_problem)
    }

    /// How far the store's clock, which does not follow the wall clock's jumps, is behind the wall clock.
    ///
    /// Adding this to a blob's time gives it the younger of its ages by the two clocks.
    fn clock_lag(&self) -> Nanos {
        let wall_time = SystemTime::UNIX_EPOCH.elapsed().map_or(0, to_nanos);
        let store_time = micros_to_nanos(self.0.now());
        (wall_time - store_time).max(0)
    }
}

impl ShardContents for StoreBlobs {
    fn list(&self, zone: Zone) -> ItemStream {
        let clock_lag = self.clock_lag();
        let pages = self.0.clone().list();
        Box::new(pages.flat_map(move |page| match page {
            Ok(blobs) => blobs.into_iter().map(|blob| Ok(item_in_zone(blob, zone, clock_lag))).collect(),
            Err(error) => vec![Err(store_problem(error))],
        }))
    }

    fn move_to_trash(&self, item: &Item, _batch: &str) -> Result<bool, Problem> {
        self.apply_trash_action(item, TrashAction::Trash)
    }

    fn restore(&self, item: &Item) -> Result<bool, Problem> {
        self.apply_trash_action(item, TrashAction::Restore)
    }

    fn sync_restored(&self) -> Result<(), Problem> {
        self.0.sync().map_err(store_problem)
    }

    fn delete_from_trash(&self, _item: &Item) -> Result<Option<u64>, Problem> {
        Ok(None)
    }

    fn empties_own_trash(&self) -> bool {
        true
    }

    fn keep_trash_for(&self, retention: Duration) {
        self.0.set_limits(Limits { trash_for: retention, ..Limits::clone(&self.0.limits()) });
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
