//! The Capabilities service, which tells a client what this cache supports and whether the client may write.

use bazel_remote_apis::build::bazel::semver::SemVer;
use tonic::{Request, Response, Status};

use super::api::capabilities_server::Capabilities;
use super::{DigestFunction, GrpcHandler, MAX_BATCH_BYTES, api};
use crate::access::Rights;

#[tonic::async_trait]
impl Capabilities for GrpcHandler {
    async fn get_capabilities(
        &self,
        _: Request<api::GetCapabilitiesRequest>,
    ) -> Result<Response<api::ServerCapabilities>, Status> {
        let cache = api::CacheCapabilities {
            digest_functions: vec![DigestFunction::Sha256.into()],
            action_cache_update_capabilities: Some(api::ActionCacheUpdateCapabilities {
                update_enabled: self.rights >= Rights::Write,
            }),
            max_batch_total_size_bytes: MAX_BATCH_BYTES,
            symlink_absolute_path_strategy: api::symlink_absolute_path_strategy::Value::Allowed.into(),
            max_cas_blob_size_bytes: self.server.max_blob_bytes().try_into().unwrap_or(i64::MAX),
            ..Default::default()
        };
        Ok(Response::new(api::ServerCapabilities {
            cache_capabilities: Some(cache),
            low_api_version: Some(SemVer { major: 2, minor: 0, ..SemVer::default() }),
            high_api_version: Some(SemVer { major: 2, minor: 3, ..SemVer::default() }),
            ..Default::default()
        }))
    }
}
