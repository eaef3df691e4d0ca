//! ActionCache. Outputs are never inlined, which the protocol leaves to the server.

use bytes::Bytes;
use gleaner_store::Kind;
use prost::Message;
use tonic::{Request, Response, Status};

use super::Service;
use super::api::action_cache_server::ActionCache;
use super::api::{ActionResult, GetActionResultRequest, UpdateActionResultRequest};
use crate::access::Rights;

#[tonic::async_trait]
impl ActionCache for Service {
    async fn get_action_result(
        &self,
        request: Request<GetActionResultRequest>,
    ) -> Result<Response<ActionResult>, Status> {
        let request = request.into_inner();
        let key =
            self.key(&request.instance_name, Kind::Action, request.action_digest.as_ref(), request.digest_function)?;
        let missing = || Status::not_found("no such action result, or its outputs are gone");
        let blob = self.server.front.read(&key, 0).await.map_err(|error| self.status(error))?;
        let blob = blob.ok_or_else(missing)?;
        let bytes = blob.body.collect().await.map_err(|error| self.status(error))?;
        ActionResult::decode(bytes).map(Response::new).map_err(|_| missing())
    }

    async fn update_action_result(
        &self,
        request: Request<UpdateActionResultRequest>,
    ) -> Result<Response<ActionResult>, Status> {
        let request = request.into_inner();
        let key =
            self.key(&request.instance_name, Kind::Action, request.action_digest.as_ref(), request.digest_function)?;
        let result = request.action_result.ok_or_else(|| Status::invalid_argument("action_result is missing"))?;
        let files = result.output_files.iter().map(|file| file.digest.as_ref());
        let trees = result
            .output_directories
            .iter()
            .map(|output| output.tree_digest.as_ref().or(output.root_directory_digest.as_ref()));
        for digest in
            files.chain(trees).chain([&result.stdout_digest, &result.stderr_digest].into_iter().flatten().map(Some))
        {
            self.key(&request.instance_name, Kind::Content, digest, request.digest_function)?;
        }
        let content = Bytes::from(result.encode_to_vec()).into();
        let written = self.server.front.write(&key, content, self.rights == Rights::VouchedWrite).await;
        written.map(|()| Response::new(result)).map_err(|error| self.status(error))
    }
}
