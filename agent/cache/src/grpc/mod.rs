//! The cache services of Bazel's Remote Execution API. An instance name is the prefix of the HTTP protocol.

mod actions;
mod bytestream;
mod cas;

use std::sync::Arc;
use std::time::Duration;

use bazel_remote_apis::build::bazel::remote::execution::v2 as api;
use bazel_remote_apis::build::bazel::semver::SemVer;
use bazel_remote_apis::google::bytestream::byte_stream_server::ByteStreamServer;
use gleaner_store::{Key, Kind};
use hyper::body::Incoming;
use tokio::time::timeout;
use tonic::codegen::Service as _;
use tonic::{Request, Response, Status};

use crate::access::Rights;
use crate::body::WHOLE;
use crate::server::budget::{PATIENCE, Share};
use crate::{Error, Event, Server, keys};
use api::action_cache_server::ActionCacheServer;
use api::capabilities_server::{Capabilities, CapabilitiesServer};
use api::content_addressable_storage_server::ContentAddressableStorageServer;
use api::digest_function::Value::{Sha256, Unknown};

/// For the blobs of one batch. It leaves room for their digests within gRPC's usual 4 MiB for a message.
const LARGEST_BATCH: i64 = 3 << 20;
const LARGEST_REQUEST: usize = (4 << 20) + (64 << 10);

/// One request's view of the server.
#[derive(Clone)]
struct Service {
    server: Arc<Server>,
    rights: Rights,
}

pub(crate) async fn answer(
    server: Arc<Server>,
    rights: Rights,
    request: hyper::Request<Incoming>,
) -> hyper::Response<tonic::body::Body> {
    let path = request.uri().path().to_owned();
    let (name, method) = path.rsplit('.').next().and_then(|last| last.split_once('/')).unwrap_or_default();
    let needed = match method {
        "BatchUpdateBlobs" | "UpdateActionResult" | "Write" => Rights::Write,
        _ => Rights::Read,
    };
    if let Some(why) = rights.refusal(needed) {
        server.counters().count(Event::Unauthorized);
        let shown = request.headers().contains_key(hyper::header::AUTHORIZATION);
        return if shown { Status::permission_denied(why) } else { Status::unauthenticated(why) }.into_http();
    }
    let service = Service { server: server.clone(), rights };
    let (share, bytes) = match method {
        "Write" => (Share::Streams, WHOLE / 2),
        "BatchUpdateBlobs" => (Share::Writes, LARGEST_REQUEST),
        "UpdateActionResult" => (Share::Writes, WHOLE / 4),
        "BatchReadBlobs" | "FindMissingBlobs" => (Share::Reads, LARGEST_REQUEST),
        _ => (Share::Reads, WHOLE / 4),
    };
    let _turn = match server.budget.take(share, bytes as u64).await {
        Ok(turn) => turn,
        Err(error) => return service.status(error).into_http(),
    };
    let call = match name {
        "Capabilities" => CapabilitiesServer::new(service).call(request),
        "ByteStream" => ByteStreamServer::new(service).max_decoding_message_size(LARGEST_REQUEST).call(request),
        "ActionCache" => ActionCacheServer::new(service).max_decoding_message_size(LARGEST_REQUEST).call(request),
        "ContentAddressableStorage" => {
            ContentAddressableStorageServer::new(service).max_decoding_message_size(LARGEST_REQUEST).call(request)
        }
        _ => return Status::unimplemented("this is a cache, and executes nothing").into_http(),
    };
    // A stream is timed piece by piece instead.
    let answered = timeout(if method == "Write" { Duration::MAX } else { 2 * PATIENCE }, call).await;
    answered.map_or_else(|_| Status::deadline_exceeded("the call took too long").into_http(), |Ok(response)| response)
}

impl Service {
    fn status(&self, error: Error) -> Status {
        self.server.counters().count((&error).into());
        match &error {
            Error::Invalid(message) | Error::TooLarge(message) => Status::invalid_argument(message),
            Error::Full(message) => Status::resource_exhausted(message),
            Error::Unavailable(message) => Status::unavailable(message),
            Error::Damaged | Error::Mismatch => Status::not_found(error.to_string()),
        }
    }

    fn key(&self, instance: &str, kind: Kind, digest: Option<&api::Digest>, function: i32) -> Result<Key, Status> {
        let sound = digest.filter(|digest| keys::is_digest(&digest.hash) && digest.size_bytes >= 0);
        let key = match sound.filter(|_| [Unknown as i32, Sha256 as i32].contains(&function)) {
            _ if instance.split('/').next() == Some("_gleaner") => {
                Err(Error::Invalid("that instance name is reserved".into()))
            }
            Some(digest) => keys::under(instance, kind, &digest.hash),
            None => Err(Error::Invalid("a digest must be a SHA-256, as 64 lower-case hex digits, and a size".into())),
        };
        key.map_err(|error| self.status(error))
    }
}

#[tonic::async_trait]
impl Capabilities for Service {
    async fn get_capabilities(
        &self,
        _: Request<api::GetCapabilitiesRequest>,
    ) -> Result<Response<api::ServerCapabilities>, Status> {
        let version = |minor| Some(SemVer { major: 2, minor, ..SemVer::default() });
        let cache = api::CacheCapabilities {
            digest_functions: vec![Sha256.into()],
            action_cache_update_capabilities: Some(api::ActionCacheUpdateCapabilities {
                update_enabled: self.rights >= Rights::Write,
            }),
            max_batch_total_size_bytes: LARGEST_BATCH,
            symlink_absolute_path_strategy: api::symlink_absolute_path_strategy::Value::Allowed.into(),
            max_cas_blob_size_bytes: self.server.largest().try_into().unwrap_or(i64::MAX),
            ..Default::default()
        };
        Ok(Response::new(api::ServerCapabilities {
            cache_capabilities: Some(cache),
            low_api_version: version(0),
            high_api_version: version(3),
            ..Default::default()
        }))
    }
}
