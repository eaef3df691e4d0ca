//! The ActionCache service, which stores the results of build actions.
//! It never inlines outputs into a result, which is a choice that the protocol leaves to the server.

use bytes::Bytes;
use gleaner_store::Kind;
use prost::Message;
use tonic::{Request, Response, Status};

use super::GrpcHandler;
use super::api::action_cache_server::ActionCache;
use super::api::{ActionResult, Digest, GetActionResultRequest, UpdateActionResultRequest};

#[tonic::async_trait]
impl ActionCache for GrpcHandler {
    async fn get_action_result(
        &self,
        request: Request<GetActionResultRequest>,
    ) -> Result<Response<ActionResult>, Status> {
        let GetActionResultRequest { instance_name, action_digest, digest_function, .. } = request.into_inner();
        let key = self.key(&instance_name, Kind::Action, action_digest.as_ref(), digest_function)?;
        let not_found = || Status::not_found("no such action result, or its outputs are gone");

        let found = self.server.cache.read(&key, 0).await.map_err(|error| self.fail(error))?;
        let blob = found.ok_or_else(not_found)?;
        let bytes = blob.body.collect().await.map_err(|error| self.fail(error))?;
        let result = ActionResult::decode(bytes).map_err(|_| not_found())?;
        Ok(Response::new(result))
    }

    async fn update_action_result(
        &self,
        request: Request<UpdateActionResultRequest>,
    ) -> Result<Response<ActionResult>, Status> {
        let UpdateActionResultRequest { instance_name, action_digest, action_result, digest_function, .. } =
            request.into_inner();
        let key = self.key(&instance_name, Kind::Action, action_digest.as_ref(), digest_function)?;
        let result = action_result.ok_or_else(|| Status::invalid_argument("action_result is missing"))?;

        // Building each output's key checks its digest. The outputs themselves need not be here yet.
        for digest in output_digests(&result) {
            self.key(&instance_name, Kind::Content, digest, digest_function)?;
        }

        let payload = Bytes::from(result.encode_to_vec()).into();
        self.server.cache.write(&key, payload, self.rights).await.map_err(|error| self.fail(error))?;
        Ok(Response::new(result))
    }
}

/// Yields the digest of each output, and `None` for a file or a directory that should have a digest and has none.
fn output_digests(result: &ActionResult) -> impl Iterator<Item = Option<&Digest>> {
    let files = result.output_files.iter().map(|file| file.digest.as_ref());
    let directories = result
        .output_directories
        .iter()
        .map(|directory| directory.tree_digest.as_ref().or(directory.root_directory_digest.as_ref()));
    let stdout_and_stderr = result.stdout_digest.iter().chain(&result.stderr_digest).map(Some);
    files.chain(directories).chain(stdout_and_stderr)
}
