//! A store's blobs, for retain. The store keeps its own trash.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use gleaner_cache::Shard;
use gleaner_crds::conditions::Note;
use gleaner_store::{Limits, Listed, Shelve};

use super::holdings::{Handle, Holdings, Item, Items, Zone};
use crate::host::clock::{Nanos, nanos};

pub struct Blobs(pub Arc<dyn Shard>);

fn fault(error: gleaner_cache::Error) -> Note {
    Note::new("RetainFailed", error.to_string())
}

impl Blobs {
    fn shelve(&self, item: &Item, how: Shelve) -> Result<bool, Note> {
        let Handle::Blob(blob) = &item.handle else { return Ok(false) };
        self.0.shelve(blob, how).map_err(fault)
    }
}

impl Holdings for Blobs {
    fn list(&self, zone: Zone) -> Items {
        // The store's clock does not follow the wall clock's jumps. Whichever makes a blob younger counts.
        let in_nanos = |micros: u64| Nanos::try_from(micros).unwrap_or(Nanos::MAX).saturating_mul(1000);
        let behind = (SystemTime::UNIX_EPOCH.elapsed().map_or(0, nanos) - in_nanos(self.0.now())).max(0);
        let item = move |blob: Listed| {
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

    fn trash(&self, item: &Item, _batch: &str) -> Result<bool, Note> {
        self.shelve(item, Shelve::Trash)
    }

    fn restore(&self, item: &Item) -> Result<bool, Note> {
        self.shelve(item, Shelve::Restore)
    }

    fn keep_restored(&self) -> Result<(), Note> {
        self.0.sync().map_err(fault)
    }

    fn destroy(&self, _: &Item) -> Result<Option<u64>, Note> {
        Ok(None)
    }

    fn empties_itself(&self) -> bool {
        true
    }

    fn keep_trash_for(&self, trash_for: Duration) {
        self.0.set_limits(Limits { trash_for, ..Limits::clone(&self.0.limits()) });
    }
}
