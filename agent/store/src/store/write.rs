//! Storing and deleting blobs.
//!
//! A write goes to its segment first, and then to the journal. Only after that is it put in the index and
//! acknowledged. A large blob is streamed through `upload`, and ends with the same commit as a small one.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::Store;
use crate::dir::File;
use crate::index::{Entry, flag};
use crate::journal::JournalRecord;
use crate::open_segments::Stream;
use crate::segment::Reservation;
use crate::{Error, ExistingValue, Key, Kind, Limits, Put, TenantCharge, record};

/// Which sort of blob is being committed.
pub(super) enum SizeClass {
    /// The blob is in a shared segment. Its record goes into the memory tier too.
    Small { record: Bytes, memory_limit: u64 },
    /// The blob is in a dedicated segment.
    Large,
}

impl Store {
    /// Stores a blob under a version. The store does not check that content matches its digest: the caller must.
    pub fn put(self: &Arc<Self>, key: &Key, version: u64, data: &[u8]) -> Result<Put, Error> {
        let limits = self.limits();
        if let Some(outcome) = self.outcome_without_writing(key, version)? {
            return Ok(outcome);
        }

        // A blob that is over the limit on size takes this path too, and `upload` refuses it.
        let size = data.len() as u64;
        if data.len() > limits.max_small_blob_bytes() || size > limits.max_blob_bytes() {
            let mut upload = self.upload(key, version, Some(size))?;
            upload.write(data)?;
            return upload.finish();
        }

        let record = Bytes::from(record::encode(key, version, data));
        self.track_refusal(record.len() as u64, || self.put_small(key, version, record, &limits))
    }

    fn put_small(&self, key: &Key, version: u64, record: Bytes, limits: &Limits) -> Result<Put, Error> {
        let length = record.len() as u64;
        let mut charge = self.admit_write(key, limits)?;
        charge.grow(length, limits)?;

        let write_record = |file: &File, offset| file.write(offset, &record);
        let mut reservation = self.append(key.kind(), Stream::NewBlobs, length, limits, write_record)?;
        self.commit(key, version, &mut reservation, charge, SizeClass::Small { record, memory_limit: limits.memory })
    }

    /// Returns the outcome of a write that need not be made, or `None` if it must be made.
    ///
    /// A write is not needed if the store already has the content, or has a value that is no older. For content, the
    /// question counts as a use, as the write would have.
    pub fn outcome_without_writing(self: &Arc<Self>, key: &Key, version: u64) -> Result<Option<Put>, Error> {
        let is_content = key.kind() == Kind::Content;
        let Some(stat) = self.stat(key, is_content)? else { return Ok(None) };
        if is_content {
            return Ok(Some(Put::Stored));
        }
        let existing = ExistingValue { version: stat.version, is_hidden: false };
        Ok(existing.supersedes(key.kind(), version).then_some(Put::Superseded(stat.version)))
    }

    /// Deletes a blob, even from the trash. Returns true if there was one that readers could see.
    pub fn remove(&self, key: &Key) -> Result<bool, Error> {
        let mut partition = self.index.lock_for(key.id());
        let was_visible = partition.get(key.id()).is_some_and(|entry| !entry.is_trashed());
        // The removal is journalled even if the index has nothing. The journal may still hold a value, from a write
        // that failed or an eviction that it missed. With two copies, one flipped bit cannot bring that value back.
        self.journal.append(&self.dir, [JournalRecord::Remove(key.id()); 2])?;
        self.remove_entry(&mut partition, key.id());
        Ok(was_visible)
    }

    /// The first step of every write: makes sure that the reserve is whole, and starts the charge to the tenant.
    pub(super) fn admit_write(&self, key: &Key, limits: &Limits) -> Result<TenantCharge, Error> {
        self.reserve.ensure(&self.dir, limits.segment_bytes())?;
        self.tenants.admit(key.tenant())
    }

    /// The last step of every write: journals the record that has been written to `reservation`, and points the index
    /// at it. If the key's existing value supersedes it, the record is left as garbage instead.
    pub(super) fn commit(
        &self,
        key: &Key,
        version: u64,
        reservation: &mut Reservation,
        charge: TenantCharge,
        size_class: SizeClass,
    ) -> Result<Put, Error> {
        let length = reservation.bytes;
        let mut partition = self.index.lock_for(key.id());
        let old = partition.get(key.id());
        if let Some(old) = old {
            let existing = ExistingValue { version: old.version, is_hidden: old.is_trashed() };
            if existing.supersedes(key.kind(), version) {
                return Ok(Put::Superseded(old.version));
            }
        }

        let entry = Entry {
            id: key.id(),
            last_used: self.now(),
            version,
            extent: 0,
            segment_id: 0,
            tenant_slot: charge.slot(),
            uses: old.map_or(0, |old| old.uses),
            flags: initial_flags(key.kind(), &size_class),
        };
        let entry = entry.with_location(reservation.segment.id, reservation.offset, length);
        self.journal.append_new_value(&self.dir, entry)?;

        reservation.commit(length);
        charge.commit();
        if let Some(replaced) = partition.insert(entry) {
            self.release_entry(&mut partition, &replaced);
        }
        if let SizeClass::Small { record, memory_limit } = size_class {
            self.promote_to_memory(&mut partition, entry.id, record, memory_limit);
        }
        self.counters.written_bytes.fetch_add(length, Relaxed);
        Ok(Put::Stored)
    }
}

fn initial_flags(kind: Kind, size_class: &SizeClass) -> u8 {
    let mut flags = 0;
    if kind.is_overwritable() {
        flags |= flag::OVERWRITABLE;
    }
    if matches!(size_class, SizeClass::Large) {
        flags |= flag::LARGE;
    }
    flags
}
