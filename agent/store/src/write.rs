//! Writing and deleting. A write is in its segment and in the journal before the index or the caller hears of it.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use bytes::Bytes;

use crate::index::{Entry, LONE, OVERWRITABLE, TRASHED};
use crate::journal::Line;
use crate::log::Stream;
use crate::segment::Claim;
use crate::{Error, Key, Kind, Limits, Store, TenantCharge, frame, record};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Put {
    Stored,
    /// The key has a value of this version, which is no older. That value stays.
    Superseded(u64),
}

impl Store {
    /// Stores a blob under a version. The store takes the caller's word that content matches its name.
    pub fn put(self: &Arc<Self>, key: &Key, version: u64, data: &[u8]) -> Result<Put, Error> {
        let limits = self.limits();
        if let Some(done) = self.settled(key, version)? {
            return Ok(done);
        }
        if data.len() > limits.largest_small() || data.len() as u64 > limits.largest() {
            let mut upload = self.upload(key, version, Some(data.len() as u64))?;
            upload.write(data)?;
            return upload.finish();
        }
        let record = Bytes::from(record::encode(key, version, data));
        let length = record.len() as u64;
        self.noting_refusal(length, || {
            let mut charge = self.admit(key, &limits)?;
            charge.grow(length, &limits)?;
            let mut claim =
                self.append((key.kind(), Stream::Fresh), length, &limits, |file, at| file.write(at, &record))?;
            self.commit(key, version, &mut claim, charge, Some((record, limits.memory)))
        })
    }

    /// How a write would end if it is not needed at all. For content that is here already, this renews the lease.
    pub fn settled(self: &Arc<Self>, key: &Key, version: u64) -> Result<Option<Put>, Error> {
        let found = self.stat(key, key.kind() == Kind::Content)?;
        Ok(found.and_then(|found| match key.kind() {
            Kind::Content => Some(Put::Stored),
            _ => (found.version >= version).then_some(Put::Superseded(found.version)),
        }))
    }

    /// Starts a large blob. If its size is given, it is refused now or not for lack of room at all.
    pub fn upload(self: &Arc<Self>, key: &Key, version: u64, size: Option<u64>) -> Result<Upload, Error> {
        let limits = self.limits();
        if size.is_some_and(|size| size > limits.largest()) {
            return Err(Error::TooLarge(limits.largest()));
        }
        self.noting_refusal(size.unwrap_or(0).max(1), || {
            let charge = Some(self.admit(key, &limits)?);
            let claim = self.segments.create(&self.dir, None, self.now())?;
            let (store, key, buffer) = (self.clone(), key.clone(), Vec::new());
            let mut upload = Upload { store, key, version, limits, claim, charge, buffer, size: 0, frames: 0 };
            upload.reserve(size.unwrap_or(0))?;
            // The filesystem must know of it too, or its free space would be promised again.
            upload.claim.file.allocate(upload.claim.offset + upload.claim.bytes)?;
            Ok(upload)
        })
    }

    /// Says whether there was anything to delete.
    pub fn remove(&self, key: &Key) -> Result<bool, Error> {
        let mut part = self.index.of(key.id());
        let found = part.get(key.id()).is_some_and(|entry| !entry.is(TRASHED));
        // Even with nothing in the index, the journal may hold a value: of a write that failed, or an eviction that it missed.
        self.journal.append(&self.dir, [Line::Remove(key.id()); 2])?;
        self.forget(&mut part, key.id());
        Ok(found)
    }

    fn admit(&self, key: &Key, limits: &Limits) -> Result<TenantCharge, Error> {
        self.reserve.ensure(&self.dir, limits.segment())?;
        self.tenants.admit(key.tenant())
    }

    fn noting_refusal<T>(&self, bytes: u64, write: impl FnOnce() -> Result<T, Error>) -> Result<T, Error> {
        write().inspect_err(|error| {
            if matches!(error, Error::Full | Error::DiskFull) {
                let largest = self.wanted().max(bytes);
                *self.wanted.lock() = (largest, self.now());
            }
        })
    }

    /// A small blob comes with its record and the memory tier's limit.
    fn commit(
        &self,
        key: &Key,
        version: u64,
        claim: &mut Claim,
        charge: TenantCharge,
        small: Option<(Bytes, u64)>,
    ) -> Result<Put, Error> {
        let (length, overwritable) = (claim.bytes, key.kind() != Kind::Content);
        let mut part = self.index.of(key.id());
        let old = part.get(key.id());
        // A value in the trash gives way to a copy of itself, but not to an older one.
        let stays = |old: &&Entry| old.version > version || (old.version == version && !old.is(TRASHED));
        if let Some(old) = old.filter(|old| overwritable && stays(old)) {
            return Ok(Put::Superseded(old.version));
        }
        let entry = Entry {
            id: key.id(),
            touched: self.now(),
            version,
            extent: 0,
            segment: 0,
            tenant: charge.slot(),
            uses: old.map_or(0, |old| old.uses),
            flags: if overwritable { OVERWRITABLE } else { 0 } | if small.is_none() { LONE } else { 0 },
        }
        .placed(claim.segment.id, claim.offset, length);
        self.journal.change(&self.dir, Line::Set(entry), &entry)?;
        claim.keep(length);
        charge.keep();
        if let Some(old) = part.insert(entry) {
            self.release(&mut part, &old);
        }
        if let Some((record, limit)) = small {
            self.promote(&mut part, &entry, record, limit);
        }
        self.counters.written.fetch_add(length, Relaxed);
        Ok(Put::Stored)
    }
}

/// A large blob on its way in. Dropping it before `finish` leaves nothing behind.
pub struct Upload {
    store: Arc<Store>,
    key: Key,
    version: u64,
    limits: Arc<Limits>,
    claim: Claim,
    charge: Option<TenantCharge>,
    /// The frame that is being filled.
    buffer: Vec<u8>,
    size: u64,
    frames: u64,
}

impl Upload {
    /// Takes room for `bytes` more. After a refusal it may be tried again.
    pub fn reserve(&mut self, bytes: u64) -> Result<(), Error> {
        let size = self.size + bytes;
        if size > self.limits.largest() {
            return Err(Error::TooLarge(self.limits.largest()));
        }
        let more = self.length(size).saturating_sub(self.claim.bytes);
        let Some(charge) = self.charge.as_mut().filter(|_| more > 0) else { return Ok(()) };
        charge.grow((self.claim.bytes + more).saturating_sub(charge.bytes()), &self.limits)?;
        self.store.noting_refusal(size, || self.store.grow(&mut self.claim, more, Stream::Fresh, &self.limits))
    }

    pub fn write(&mut self, mut data: &[u8]) -> Result<(), Error> {
        self.reserve(data.len() as u64)?;
        self.size += data.len() as u64;
        while !data.is_empty() {
            if self.buffer.len() == frame::SIZE {
                self.store.clone().noting_refusal(self.size, || self.flush())?;
            }
            let (now, later) = data.split_at(data.len().min(frame::SIZE - self.buffer.len()));
            self.buffer.extend_from_slice(now);
            data = later;
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<Put, Error> {
        let store = self.store.clone();
        store.noting_refusal(self.size, || {
            let charge =
                self.charge.take().filter(|charge| [charge.bytes(), self.claim.bytes] == [self.length(self.size); 2]);
            let charge = charge.ok_or(Error::Io(std::io::ErrorKind::UnexpectedEof.into()))?;
            self.flush()?;
            self.claim.file.write(self.claim.offset, &record::head(&self.key, self.version, self.size))?;
            store.segments.note_written(&self.claim.segment, store.now());
            store.commit(&self.key, self.version, &mut self.claim, charge, None)
        })
    }

    fn length(&self, size: u64) -> u64 {
        record::head_length(&self.key) as u64 + frame::framed(size)
    }

    fn flush(&mut self) -> Result<(), Error> {
        let checksum = frame::checksum(self.key.id(), self.version, self.frames, &self.buffer);
        self.buffer.reserve_exact(frame::CHECKSUM);
        self.buffer.extend(checksum);
        let start = self.claim.offset + record::head_length(&self.key) as u64;
        self.claim.file.write(start + frame::span(self.size, self.frames).0, &self.buffer)?;
        self.buffer.clear();
        self.frames += 1;
        Ok(())
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        let (segment, abandoned) = (&self.claim.segment, std::mem::take(&mut self.claim.bytes));
        segment.live.fetch_sub(abandoned, SeqCst);
        segment.sealed.store(true, SeqCst);
        // If this fails, it is garbage like any other.
        let _ = self.store.segments.remove_if_dead(&self.store.dir, segment);
    }
}
