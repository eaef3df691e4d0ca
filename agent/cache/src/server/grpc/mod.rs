//! The cache services of Bazel's Remote Execution API.
//!
//! This module checks a call's rights, reserves memory for it, and passes it to one of the four services, each of which
//! has a file of its own. An instance name is what the HTTP protocol has as a path's prefix.

mod action_cache;
mod bytestream;
mod capabilities;
mod cas;

use std::sync::Arc;
use std::time::Duration;

use bazel_remote_apis::build::bazel::remote::execution::v2 as api;
use bazel_remote_apis::google::bytestream::byte_stream_server::ByteStreamServer;
use gleaner_store::{Key, Kind};
use hyper::body::Incoming;
use hyper::header::AUTHORIZATION;
use tokio::time::timeout;
use tonic::Status;
use tonic::codegen::Service as _;

use super::Server;
use super::memory::{RequestKind, STREAMED_WRITE_BYTES};
use crate::access::Rights;
use crate::body::MAX_WHOLE_BYTES;
use crate::{Body, Error, Event, keys};
use api::Digest;
use api::action_cache_server::ActionCacheServer;
use api::capabilities_server::CapabilitiesServer;
use api::content_addressable_storage_server::ContentAddressableStorageServer;
use api::digest_function::Value as DigestFunction;

/// The most that the blobs of one batch may add up to.
/// It leaves space for their digests within gRPC's usual limit of 4 MiB for a message.
const MAX_BATCH_BYTES: i64 = 3 << 20;
/// The largest request message that is decoded.
const MAX_REQUEST_BYTES: usize = (4 << 20) + (64 << 10);
/// The memory that a call reserves if it is neither a batch nor a streamed write.
const SMALL_CALL_BYTES: u64 = MAX_WHOLE_BYTES as u64 / 4;
/// How long a call may take to start its response.
const CALL_TIMEOUT: Duration = Duration::from_secs(120);
/// Under this instance name, keys would have the paths that the server keeps for itself.
const RESERVED_INSTANCE: &str = "_gleaner";

/// Implements all four services for one call.
#[derive(Clone)]
struct GrpcHandler {
    server: Arc<Server>,
    /// What the client that made the call may do.
    rights: Rights,
}

/// Answers one gRPC call.
pub async fn handle(
    server: Arc<Server>,
    rights: Rights,
    request: hyper::Request<Incoming>,
) -> hyper::Response<tonic::body::Body> {
    // The path has the form `/PACKAGE.SERVICE/METHOD`.
    let path = request.uri().path().to_owned();
    let (service, method) = path.rsplit('.').next().and_then(|last| last.split_once('/')).unwrap_or_default();

    if let Some(message) = rights.refusal_message(rights_needed_for(method)) {
        server.counters().increment(Event::Unauthorized);
        let has_credential = request.headers().contains_key(AUTHORIZATION);
        let status = if has_credential { Status::permission_denied(message) } else { Status::unauthenticated(message) };
        return status.into_http();
    }

    let handler = GrpcHandler { server: server.clone(), rights };
    let (kind, buffer_bytes) = match method {
        "Write" => (RequestKind::StreamedWrite, STREAMED_WRITE_BYTES),
        "BatchUpdateBlobs" => (RequestKind::SmallWrite, MAX_REQUEST_BYTES as u64),
        "UpdateActionResult" => (RequestKind::SmallWrite, SMALL_CALL_BYTES),
        "BatchReadBlobs" | "FindMissingBlobs" => (RequestKind::Read, MAX_REQUEST_BYTES as u64),
        _ => (RequestKind::Read, SMALL_CALL_BYTES),
    };
    let _memory_permit = match server.memory.reserve(kind, buffer_bytes).await {
        Ok(permit) => permit,
        Err(error) => return handler.fail(error).into_http(),
    };

    let call = match service {
        "Capabilities" => CapabilitiesServer::new(handler).call(request),
        "ByteStream" => ByteStreamServer::new(handler).max_decoding_message_size(MAX_REQUEST_BYTES).call(request),
        "ActionCache" => ActionCacheServer::new(handler).max_decoding_message_size(MAX_REQUEST_BYTES).call(request),
        "ContentAddressableStorage" => {
            ContentAddressableStorageServer::new(handler).max_decoding_message_size(MAX_REQUEST_BYTES).call(request)
        }
        _ => return Status::unimplemented("this is a cache, and executes nothing").into_http(),
    };
    // A streamed write has a timeout on each of its messages instead.
    let call_timeout = if method == "Write" { Duration::MAX } else { CALL_TIMEOUT };
    match timeout(call_timeout, call).await {
        Ok(Ok(response)) => response,
        Err(_) => Status::deadline_exceeded("the call took too long").into_http(),
    }
}

fn rights_needed_for(method: &str) -> Rights {
    match method {
        "BatchUpdateBlobs" | "UpdateActionResult" | "Write" => Rights::Write,
        _ => Rights::Read,
    }
}

impl GrpcHandler {
    /// Counts a failed request, and returns the status that the client gets for it.
    fn fail(&self, error: Error) -> Status {
        self.server.counters().increment(Event::from(&error));
        match &error {
            Error::Invalid(message) | Error::TooLarge(message) => Status::invalid_argument(message),
            Error::Full(message) => Status::resource_exhausted(message),
            Error::Unavailable(message) => Status::unavailable(message),
            Error::Damaged | Error::DigestMismatch => Status::not_found(error.to_string()),
        }
    }

    /// Checks an instance name and a digest from a request, and builds the key that they name.
    fn key(&self, instance: &str, kind: Kind, digest: Option<&Digest>, digest_function: i32) -> Result<Key, Status> {
        if instance.split('/').next() == Some(RESERVED_INSTANCE) {
            return Err(self.fail(Error::Invalid("that instance name is reserved".into())));
        }
        match digest {
            Some(digest) if is_valid_sha256(digest, digest_function) => {
                keys::with_prefix(instance, kind, &digest.hash).map_err(|error| self.fail(error))
            }
            _ => {
                let message = "a digest must be a SHA-256, as 64 lower-case hex digits, and a size";
                Err(self.fail(Error::Invalid(message.into())))
            }
        }
    }

    /// Reads content from `offset` on. A digest is a hash and a size, so a blob of another size is not found.
    async fn read_content(&self, key: &Key, digest: &Digest, offset: u64) -> Result<Body, Status> {
        let found = self.server.cache.read(key, offset).await.map_err(|error| self.fail(error))?;
        match found {
            Some(blob) if blob.stat.size as i64 == digest.size_bytes => Ok(blob.body),
            _ => Err(Status::not_found(format!("no blob {}/{}", digest.hash, digest.size_bytes))),
        }
    }
}

/// A request that names no digest function is taken to mean SHA-256.
fn is_valid_sha256(digest: &Digest, digest_function: i32) -> bool {
    let is_supported_function =
        digest_function == DigestFunction::Unknown as i32 || digest_function == DigestFunction::Sha256 as i32;
    is_supported_function && keys::is_digest(&digest.hash) && digest.size_bytes >= 0
}
