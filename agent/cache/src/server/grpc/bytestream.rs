//! The ByteStream service, which streams content that is too large for a batch.
//! A write that breaks off leaves nothing behind, so the client has to resume it from zero.

use bazel_remote_apis::google::bytestream::byte_stream_server::ByteStream;
use bazel_remote_apis::google::bytestream::{
    QueryWriteStatusRequest, QueryWriteStatusResponse, ReadRequest, ReadResponse, WriteRequest, WriteResponse,
};
use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use gleaner_store::{Key, Kind};
use tonic::{Request, Response, Status, Streaming};

use super::api::Digest;
use super::{DigestFunction, GrpcHandler};
use crate::body::{Chunks, with_chunk_timeout};
use crate::{Error, Payload, keys};

/// The most data in one message of a read.
const MAX_RESPONSE_BYTES: usize = 256 << 10;
/// In a resource name, the instance name ends before the first of these words.
const KEYWORDS: [&str; 3] = ["blobs", "uploads", "compressed-blobs"];

/// Which of the two forms a resource name must have.
#[derive(Clone, Copy)]
enum ResourceForm {
    /// `INSTANCE/blobs/HASH/SIZE`
    Download,
    /// `INSTANCE/uploads/UUID/blobs/HASH/SIZE`, which anything may follow.
    Upload,
}

impl ResourceForm {
    /// Finds the digest in the parts of a resource name that follow the instance name.
    fn parse_digest(self, parts: &[&str]) -> Option<Digest> {
        match (self, parts) {
            (Self::Download, ["blobs", hash, size]) | (Self::Upload, ["uploads", _, "blobs", hash, size, ..]) => {
                Some(Digest { hash: (*hash).into(), size_bytes: size.parse().ok()? })
            }
            _ => None,
        }
    }

    /// The form as an error message shows it.
    fn pattern(self) -> &'static str {
        match self {
            Self::Download => "INSTANCE/blobs/SHA256/SIZE",
            Self::Upload => "INSTANCE/uploads/UUID/blobs/SHA256/SIZE",
        }
    }
}

/// The content that a resource name refers to.
struct Resource {
    key: Key,
    digest: Digest,
}

impl GrpcHandler {
    fn parse_resource(&self, name: &str, form: ResourceForm) -> Result<Resource, Status> {
        let parts: Vec<&str> = name.splitn(Key::MAX_LENGTH, '/').collect();
        let keyword_position = parts.iter().position(|part| KEYWORDS.contains(part));
        let (instance_parts, other_parts) = parts.split_at(keyword_position.unwrap_or(0));

        let Some(digest) = form.parse_digest(other_parts) else {
            let message = format!("a resource name is {}, with no compression", form.pattern());
            return Err(self.fail(Error::Invalid(message)));
        };
        let key = self.key(&instance_parts.join("/"), Kind::Content, Some(&digest), DigestFunction::Unknown as i32)?;
        Ok(Resource { key, digest })
    }

    /// Whether the content already has as many replicas as a write would give it, so that an upload can be skipped.
    async fn is_already_stored(&self, resource: &Resource) -> Result<bool, Status> {
        let found = self.server.pool.stat_on_write_quorum(&resource.key).await.map_err(|error| self.fail(error))?;
        let expected_size = resource.digest.size_bytes as u64;
        Ok(match found {
            Some(stat) => stat.size == expected_size,
            None => keys::is_empty_blob(&resource.key) && expected_size == 0,
        })
    }
}

#[tonic::async_trait]
impl ByteStream for GrpcHandler {
    type ReadStream = BoxStream<'static, Result<ReadResponse, Status>>;

    async fn read(&self, request: Request<ReadRequest>) -> Result<Response<Self::ReadStream>, Status> {
        let ReadRequest { resource_name, read_offset, read_limit } = request.into_inner();
        let Resource { key, digest } = self.parse_resource(&resource_name, ResourceForm::Download)?;
        if !(0..=digest.size_bytes).contains(&read_offset) {
            return Err(Status::out_of_range("read_offset is outside the blob"));
        }
        let bytes_left = match read_limit {
            ..0 => return Err(Status::invalid_argument("read_limit is negative")),
            0 => usize::MAX,
            limit => limit as usize,
        };

        let chunks = self.read_content(&key, &digest, read_offset as u64).await?.into_chunks();
        let download = Download { chunks, unsent: Bytes::new(), bytes_left };
        let handler = self.clone();
        let responses = stream::try_unfold(download, Download::next_response).map_err(move |error| handler.fail(error));
        Ok(Response::new(responses.boxed()))
    }

    async fn write(&self, request: Request<Streaming<WriteRequest>>) -> Result<Response<WriteResponse>, Status> {
        let mut messages = request.into_inner();
        let first = messages.message().await?.ok_or_else(|| Status::invalid_argument("the stream is empty"))?;
        let resource = self.parse_resource(&first.resource_name, ResourceForm::Upload)?;
        let size = resource.digest.size_bytes;
        self.server.check_upload_size(size as u64).map_err(|error| self.fail(error))?;

        // The protocol says that an upload of content that is already here ends at once.
        // An upload that has all arrived in its first message is checked and written anyway.
        let has_all_arrived = first.finish_write && first.write_offset == 0;
        if has_all_arrived || !self.is_already_stored(&resource).await? {
            let chunks = upload_chunks(first, messages, size);
            let payload = Payload::from_stream(Some(size as u64), chunks).await.map_err(|error| self.fail(error))?;
            self.server.cache.write(&resource.key, payload, self.rights).await.map_err(|error| self.fail(error))?;
        }
        Ok(Response::new(WriteResponse { committed_size: size }))
    }

    async fn query_write_status(
        &self,
        request: Request<QueryWriteStatusRequest>,
    ) -> Result<Response<QueryWriteStatusResponse>, Status> {
        let resource = self.parse_resource(&request.into_inner().resource_name, ResourceForm::Upload)?;
        let complete = self.is_already_stored(&resource).await?;
        let committed_size = if complete { resource.digest.size_bytes } else { 0 };
        Ok(Response::new(QueryWriteStatusResponse { committed_size, complete }))
    }
}

/// Cuts a blob's chunks into the messages of a read.
struct Download {
    chunks: Chunks,
    /// What is left of the latest chunk.
    unsent: Bytes,
    /// How many more bytes the request's `read_limit` allows.
    bytes_left: usize,
}

impl Download {
    async fn next_response(mut self) -> Result<Option<(ReadResponse, Self)>, Error> {
        if self.bytes_left == 0 {
            return Ok(None);
        }
        while self.unsent.is_empty() {
            let Some(chunk) = self.chunks.try_next().await? else { return Ok(None) };
            self.unsent = chunk;
        }

        let length = self.unsent.len().min(self.bytes_left).min(MAX_RESPONSE_BYTES);
        let data = self.unsent.split_to(length).into();
        self.bytes_left -= length;
        Ok(Some((ReadResponse { data }, self)))
    }
}

/// Checks that the messages of a write follow on from each other, and add up to the size in the digest.
struct UploadProgress {
    resource_name: String,
    size: i64,
    received_bytes: i64,
}

impl UploadProgress {
    fn accept(&mut self, message: &WriteRequest) -> Result<(), Error> {
        let Self { resource_name, size, received_bytes } = self;
        if !message.resource_name.is_empty() && message.resource_name != *resource_name {
            return Err(Error::Invalid("resource_name changed within a write".into()));
        }
        if message.write_offset != *received_bytes {
            let offset = message.write_offset;
            return Err(Error::Invalid(format!("write_offset is {offset}, and should be {received_bytes}")));
        }

        *received_bytes += message.data.len() as i64;
        let is_too_long = *received_bytes > *size;
        let ends_too_soon = message.finish_write && *received_bytes < *size;
        if is_too_long || ends_too_soon {
            return Err(Error::Invalid(format!("the digest's size is {size}, and {received_bytes} bytes came")));
        }
        Ok(())
    }
}

/// Turns the messages of a write into a stream of their data, which ends after the message with `finish_write`.
fn upload_chunks(first: WriteRequest, rest: Streaming<WriteRequest>, size: i64) -> Chunks {
    let progress = UploadProgress { resource_name: first.resource_name.clone(), size, received_bytes: 0 };
    let messages = stream::iter([Ok(first)]).chain(rest);

    let chunks = stream::try_unfold(Some((messages, progress)), |state| async move {
        let Some((mut messages, mut progress)) = state else { return Ok(None) };
        let message = messages.try_next().await.map_err(|status| Error::Invalid(status.message().into()))?;
        let message = message.ok_or_else(|| Error::Invalid("the stream ended with no finish_write".into()))?;
        progress.accept(&message)?;
        let next_state = if message.finish_write { None } else { Some((messages, progress)) };
        Ok(Some((Bytes::from(message.data), next_state)))
    });
    with_chunk_timeout(chunks)
}
