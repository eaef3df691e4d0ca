//! Writes a blob's bytes to a new S3 object, and reserves space in the shard for them as they arrive.

use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use futures::TryStreamExt;
use gleaner_store::{Error as StoreError, TenantCharge, frame};
use object_store::{ObjectStoreExt, WriteMultipart};
use tokio::runtime::Handle;

use super::Bucket;
use super::object::{self, MAGIC, ObjectName};
use crate::body::{Chunks, MAX_WHOLE_BYTES};
use crate::{Error, Shard};

/// The smallest part that S3 accepts. An object up to this length is sent in one request.
const PART_BYTES: usize = 5 << 20;
const MAX_PARTS_IN_FLIGHT: usize = 2;

/// Aborts a multipart upload that is dropped before it is finished.
/// S3 would otherwise keep its parts, out of sight of any listing.
struct AbortOnDrop {
    upload: Option<WriteMultipart>,
}

impl Drop for AbortOnDrop {
    fn drop(&mut self) {
        if let Some(upload) = self.upload.take()
            && let Ok(runtime) = Handle::try_current()
        {
            runtime.spawn(upload.abort());
        }
    }
}

impl Bucket {
    /// Grows `charge` to cover the object of a blob of `blob_size`. If the shard is full, waits for eviction.
    pub(super) async fn reserve_space(&self, charge: &mut TenantCharge, blob_size: u64) -> Result<(), Error> {
        self.space_waiter.retry_while_full(|| self.try_reserve_space(charge, blob_size)).await
    }

    fn try_reserve_space(&self, charge: &mut TenantCharge, blob_size: u64) -> Result<(), StoreError> {
        let limits = self.limits();
        if blob_size > limits.max_blob_bytes() {
            return Err(StoreError::TooLarge(limits.max_blob_bytes()));
        }

        let object_length = object::object_length(blob_size);
        let more_bytes = object_length.saturating_sub(charge.bytes());
        if more_bytes > 0 && self.tenants.live_bytes().saturating_add(more_bytes) > limits.capacity {
            self.blocked_write_bytes.fetch_max(object_length, Relaxed);
            return Err(StoreError::Full);
        }
        charge.grow(more_bytes, &limits)
    }

    /// Sends an object in one request, or in parts once it proves to be large.
    pub(super) async fn upload(
        &self,
        name: &ObjectName,
        chunks: Chunks,
        charge: &mut TenantCharge,
    ) -> Result<(), Error> {
        let path = name.path(&self.prefix);
        let mut frames = object::cut_into_pieces(chunks, frame::SIZE);
        let mut unsent = MAGIC.to_vec();
        let mut blob_size = 0;
        let mut frame_number = 0;
        let mut multipart = AbortOnDrop { upload: None };
        let mut large_upload_permit = None;

        while let Some(data) = frames.try_next().await? {
            blob_size += data.len() as u64;
            self.reserve_space(charge, blob_size).await?;
            if large_upload_permit.is_none() && blob_size > MAX_WHOLE_BYTES as u64 {
                large_upload_permit = Some(self.large_uploads.acquire().await);
            }

            unsent.extend_from_slice(&data);
            unsent.extend(frame::checksum(name.key.id(), name.version, frame_number, &data));
            frame_number += 1;

            if multipart.upload.is_none() && unsent.len() > PART_BYTES {
                let started = self.s3.put_multipart(&path).await?;
                multipart.upload = Some(WriteMultipart::new_with_chunk_size(started, PART_BYTES));
            }
            if let Some(upload) = &mut multipart.upload {
                upload.wait_for_capacity(MAX_PARTS_IN_FLIGHT).await?;
                upload.put(Bytes::from(std::mem::take(&mut unsent)));
            }
        }

        // The charge covers the announced size from the start, so it is larger only if fewer bytes came.
        if object::object_length(blob_size) != charge.bytes() {
            return Err(Error::Invalid("the body is shorter than was announced".into()));
        }
        match multipart.upload.take() {
            Some(upload) => upload.finish().await?,
            None => self.s3.put(&path, unsent.into()).await?,
        };
        Ok(())
    }
}
