//! ByteStream. A write that breaks off leaves nothing, so it is resumed from zero.

use bazel_remote_apis::google::bytestream::byte_stream_server::ByteStream;
use bazel_remote_apis::google::bytestream::{
    QueryWriteStatusRequest, QueryWriteStatusResponse, ReadRequest, ReadResponse, WriteRequest, WriteResponse,
};
use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use gleaner_store::{Key, Kind};
use tonic::{Request, Response, Status, Streaming};

use super::Service;
use super::api::Digest;
use crate::body::{Chunks, impatient};
use crate::{Content, Error, keys};

const LARGEST_RESPONSE: usize = 256 << 10;

impl Service {
    /// Parses `INSTANCE/blobs/HASH/SIZE`, or for an upload `INSTANCE/uploads/UUID/blobs/HASH/SIZE/ANYTHING`.
    fn resource(&self, name: &str, upload: bool) -> Result<(Key, Digest), Status> {
        let parts: Vec<&str> = name.splitn(Key::LONGEST, '/').collect();
        let keyword = parts.iter().position(|part| ["blobs", "uploads", "compressed-blobs"].contains(part));
        let (instance, rest) = parts.split_at(keyword.unwrap_or(0));
        let digest = match rest {
            ["uploads", _, "blobs", hash, size, ..] if upload => Some((hash, size)),
            ["blobs", hash, size] if !upload => Some((hash, size)),
            _ => None,
        };
        let digest =
            digest.and_then(|(hash, size)| Some(Digest { hash: (*hash).into(), size_bytes: size.parse().ok()? }));
        let form = if upload { "INSTANCE/uploads/UUID/blobs/SHA256/SIZE" } else { "INSTANCE/blobs/SHA256/SIZE" };
        let digest = digest
            .ok_or_else(|| self.status(Error::Invalid(format!("a resource name is {form}, with no compression"))))?;
        Ok((self.key(&instance.join("/"), Kind::Content, Some(&digest), 0)?, digest))
    }

    async fn holds(&self, key: &Key, digest: &Digest) -> Result<bool, Status> {
        let stat = self.server.pool.settled(key).await.map_err(|error| self.status(error))?;
        Ok(stat.map(|stat| stat.size).or((key.leaf() == keys::EMPTY).then_some(0)) == Some(digest.size_bytes as u64))
    }
}

/// The data of a write's messages, which must follow on from each other and add up to `size`.
fn data_of(first: WriteRequest, rest: Streaming<WriteRequest>, size: i64) -> Chunks {
    let name = first.resource_name.clone();
    let messages = stream::iter([Ok(first)]).chain(rest);
    let next = stream::try_unfold(Some((messages, name, 0)), move |state| async move {
        let Some((mut messages, name, offset)) = state else { return Ok(None) };
        let message = messages.try_next().await.map_err(|status| Error::Invalid(status.message().into()))?;
        let message = message.ok_or_else(|| Error::Invalid("the stream ended with no finish_write".into()))?;
        let end = offset + message.data.len() as i64;
        let problem = match () {
            () if !message.resource_name.is_empty() && message.resource_name != name => {
                "resource_name changed within a write".into()
            }
            () if message.write_offset != offset => {
                format!("write_offset is {}, and should be {offset}", message.write_offset)
            }
            () if end > size || (message.finish_write && end < size) => {
                format!("the digest's size is {size}, and {end} bytes came")
            }
            () => {
                return Ok(Some((Bytes::from(message.data), (!message.finish_write).then_some((messages, name, end)))));
            }
        };
        Err(Error::Invalid(problem))
    });
    impatient(next)
}

#[tonic::async_trait]
impl ByteStream for Service {
    type ReadStream = BoxStream<'static, Result<ReadResponse, Status>>;

    async fn read(&self, request: Request<ReadRequest>) -> Result<Response<Self::ReadStream>, Status> {
        let ReadRequest { resource_name, read_offset, read_limit } = request.into_inner();
        let (key, digest) = self.resource(&resource_name, false)?;
        if !(0..=digest.size_bytes).contains(&read_offset) {
            return Err(Status::out_of_range("read_offset is outside the blob"));
        }
        let left = match read_limit {
            ..0 => return Err(Status::invalid_argument("read_limit is negative")),
            0 => usize::MAX,
            limit => limit as usize,
        };
        let chunks = self.open(&key, &digest, read_offset as u64).await?.into_chunks();
        let pieces = stream::try_unfold((chunks, Bytes::new(), left), |(mut chunks, mut chunk, left)| async move {
            while chunk.is_empty() || left == 0 {
                let Some(next) = (if left > 0 { chunks.try_next().await? } else { None }) else { return Ok(None) };
                chunk = next;
            }
            let data: Vec<u8> = chunk.split_to(chunk.len().min(left).min(LARGEST_RESPONSE)).into();
            let left = left - data.len();
            Ok(Some((ReadResponse { data }, (chunks, chunk, left))))
        });
        let service = self.clone();
        Ok(Response::new(pieces.map_err(move |error| service.status(error)).boxed()))
    }

    async fn write(&self, request: Request<Streaming<WriteRequest>>) -> Result<Response<WriteResponse>, Status> {
        let mut messages = request.into_inner();
        let first = messages.message().await?.ok_or_else(|| Status::invalid_argument("the stream is empty"))?;
        let (key, digest) = self.resource(&first.resource_name, true)?;
        let size = digest.size_bytes;
        if size as u64 > self.server.largest() {
            return Err(self.status(gleaner_store::Error::TooLarge(self.server.largest()).into()));
        }
        // The protocol has an upload of what is here already end at once. One that has all arrived is checked anyway.
        if first.finish_write && first.write_offset == 0 || !self.holds(&key, &digest).await? {
            let write = async {
                let content = Content::gather(Some(size as u64), data_of(first, messages, size)).await?;
                self.server.front.write(&key, content, false).await
            };
            write.await.map_err(|error| self.status(error))?;
        }
        Ok(Response::new(WriteResponse { committed_size: size }))
    }

    async fn query_write_status(
        &self,
        request: Request<QueryWriteStatusRequest>,
    ) -> Result<Response<QueryWriteStatusResponse>, Status> {
        let (key, digest) = self.resource(&request.into_inner().resource_name, true)?;
        let complete = self.holds(&key, &digest).await?;
        Ok(Response::new(QueryWriteStatusResponse {
            committed_size: if complete { digest.size_bytes } else { 0 },
            complete,
        }))
    }
}
