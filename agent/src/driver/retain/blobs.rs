//! A store's blobs, for retain. The store keeps its own trash.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use gleaner_cache::Shard;
use gleaner_crds::conditions::{Problem, Reason};
use gleaner_store::{Limits, ListedBlob, TrashAction};

use super::contents::{Handle, Item, Items, ShardContents, Zone};
use crate::host::clock::{Nanos, nanos};

pub struct Blobs(pub Arc<dyn Shard>);

fn fault(error: gleaner_cache::Error) -> Problem {
    Problem::new(Reason::RetainFailed, error.to_string())
}

impl Blobs {
    fn apply_trash_action(&self, item: &Item, how: TrashAction) -> Result<bool, Problem> {
        let Handle::Blob(blob) = &item.handle else { return Ok(false) };
        self.0.apply_trash_action(blob, how).map_err(fault)
    }
}

impl ShardContents for Blobs {
    fn list(&self, zone: Zone) -> Items {
        // The store's clock does not follow the wall clock's jumps. Whichever makes a blob younger counts.
        let in_nanos = |micros: u64| Nanos::try_from(micros).unwrap_or(Nanos::MAX).saturating_mul(1000);
        let behind = (SystemTime::UNIX_EPOCH.elapsed().map_or(0, nanos) - in_nanos(self.0.now())).max(0);
        let item = move |blob: ListedBlob| {
            let touched = in_nanos(blob.touched).saturating_add(behind);
            Item {
                path: blob.key.to_string().into(),
                bytes: blob.bytes,
                arrived: touched,
                touched,
                spared_until: Nanos::MIN,
                handle: Handle::Blob(blob),
            }
        };
        Box::new(self.0.clone().list().flat_map(move |page| match page {
            Ok(page) => {
                page.into_iter().map(|blob| Ok((blob.trashed == (zone == Zone::Trash)).then(|| item(blob)))).collect()
            }
            Err(error) => vec![Err(fault(error))],
        }))
    }

    fn trash(&self, item: &Item, _batch: &str) -> Result<bool, Problem> {
        self.apply_trash_action(item, TrashAction::Trash)
    }

    fn restore(&self, item: &Item) -> Result<bool, Problem> {
        self.apply_trash_action(item, TrashAction::Restore)
    }

    fn keep_restored(&self) -> Result<(), Problem> {
        self.0.sync().map_err(fault)
    }

    fn destroy(&self, _: &Item) -> Result<Option<u64>, Problem> {
        Ok(None)
    }

    fn empties_itself(&self) -> bool {
        true
    }

    fn keep_trash_for(&self, trash_for: Duration) {
        self.0.set_limits(Limits { trash_for, ..Limits::clone(&self.0.limits()) });
    }
}
