//! ContentAddressableStorage.

use bazel_remote_apis::google::rpc;
use bytes::Bytes;
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use gleaner_store::{Key, Kind};
use prost::Message;
use tonic::{Request, Response, Status, Streaming};

use super::api::content_addressable_storage_server::ContentAddressableStorage;
use super::api::{self, Digest, batch_read_blobs_response, batch_update_blobs_response};
use super::{LARGEST_BATCH, Service};
use crate::actions::Walk;
use crate::{Error, Event};

/// How many blobs of one batch are worked on at once.
const AT_ONCE: usize = 16;
/// More than a request has room for, if their digests are sound.
const MOST_IN_BATCH: usize = 65_536;
const LARGEST_PAGE: usize = 1000;
const NO_CHUNKS: &str = "blobs are not split or spliced here, as the capabilities say";

fn outcome<T>(result: &Result<T, Status>) -> Option<rpc::Status> {
    let failure = |status: &Status| rpc::Status {
        code: status.code().into(),
        message: status.message().into(),
        details: Vec::new(),
    };
    Some(result.as_ref().map_or_else(failure, |_| rpc::Status::default()))
}

fn check_batch(sizes: impl ExactSizeIterator<Item = i64>) -> Result<(), Status> {
    if sizes.len() > MOST_IN_BATCH {
        return Err(Status::invalid_argument(format!("a batch may hold {MOST_IN_BATCH} blobs: split it")));
    }
    match sizes.fold(0i64, |sum, size| sum.saturating_add(size.max(0))) {
        ..=LARGEST_BATCH => Ok(()),
        sum => Err(Status::invalid_argument(format!(
            "a batch may hold {LARGEST_BATCH} bytes, not {sum}: split it, or use ByteStream"
        ))),
    }
}

impl Service {
    async fn update(&self, key: Key, blob: api::batch_update_blobs_request::Request) -> Result<(), Status> {
        let result = match blob.digest.unwrap_or_default().size_bytes {
            _ if blob.compressor != 0 => Err(Error::Invalid("no compressor is supported".into())),
            size if size != blob.data.len() as i64 => {
                Err(Error::Invalid(format!("the digest's size is {size}, and the data's {}", blob.data.len())))
            }
            _ => self.server.front.write(&key, Bytes::from(blob.data).into(), false).await,
        };
        result.map_err(|error| self.status(error))
    }

    async fn read_whole(&self, key: Key, digest: &Digest) -> Result<Bytes, Status> {
        self.open(&key, digest, 0).await?.collect().await.map_err(|error| self.status(error))
    }

    /// A digest is a hash and a size. With another size, it names nothing.
    pub(super) async fn open(&self, key: &Key, digest: &Digest, offset: u64) -> Result<crate::Body, Status> {
        let blob = self.server.front.read(key, offset).await.map_err(|error| self.status(error))?;
        let blob = blob.filter(|blob| blob.stat.size as i64 == digest.size_bytes);
        Ok(blob.ok_or_else(|| Status::not_found(format!("no blob {}/{}", digest.hash, digest.size_bytes)))?.body)
    }
}

#[tonic::async_trait]
impl ContentAddressableStorage for Service {
    async fn find_missing_blobs(
        &self,
        request: Request<api::FindMissingBlobsRequest>,
    ) -> Result<Response<api::FindMissingBlobsResponse>, Status> {
        let api::FindMissingBlobsRequest { instance_name, blob_digests, digest_function } = request.into_inner();
        let key = |digest| self.key(&instance_name, Kind::Content, Some(digest), digest_function);
        let keys: Vec<Key> = blob_digests.iter().map(key).collect::<Result<_, _>>()?;
        let sizes = self.server.front.sizes(&keys).await.map_err(|error| self.status(error))?;
        let missing = blob_digests.into_iter().zip(sizes).filter_map(|(digest, size)| {
            let present = size == Some(digest.size_bytes as u64);
            self.server.counters().count(if present { Event::Hit } else { Event::Miss });
            (!present).then_some(digest)
        });
        Ok(Response::new(api::FindMissingBlobsResponse { missing_blob_digests: missing.collect() }))
    }

    async fn batch_update_blobs(
        &self,
        request: Request<api::BatchUpdateBlobsRequest>,
    ) -> Result<Response<api::BatchUpdateBlobsResponse>, Status> {
        let api::BatchUpdateBlobsRequest { instance_name, requests, digest_function } = request.into_inner();
        check_batch(requests.iter().map(|blob| blob.data.len() as i64))?;
        let update = |blob: api::batch_update_blobs_request::Request| {
            let (digest, key) =
                (blob.digest.clone(), self.key(&instance_name, Kind::Content, blob.digest.as_ref(), digest_function));
            async move {
                let result = async { self.update(key?, blob).await }.await;
                batch_update_blobs_response::Response { digest, status: outcome(&result) }
            }
        };
        let responses = stream::iter(requests).map(update).buffered(AT_ONCE).collect().await;
        Ok(Response::new(api::BatchUpdateBlobsResponse { responses }))
    }

    async fn batch_read_blobs(
        &self,
        request: Request<api::BatchReadBlobsRequest>,
    ) -> Result<Response<api::BatchReadBlobsResponse>, Status> {
        let api::BatchReadBlobsRequest { instance_name, digests, digest_function, .. } = request.into_inner();
        check_batch(digests.iter().map(|digest| digest.size_bytes))?;
        let read = |digest: Digest| {
            let key = self.key(&instance_name, Kind::Content, Some(&digest), digest_function);
            async move {
                let result = async { self.read_whole(key?, &digest).await }.await;
                let (status, data) = (outcome(&result), result.unwrap_or_default().into());
                batch_read_blobs_response::Response { digest: Some(digest), data, compressor: 0, status }
            }
        };
        let responses = stream::iter(digests).map(read).buffered(AT_ONCE).collect().await;
        Ok(Response::new(api::BatchReadBlobsResponse { responses }))
    }

    type GetTreeStream = BoxStream<'static, Result<api::GetTreeResponse, Status>>;

    /// A page token is the number of directories that came before it.
    async fn get_tree(&self, request: Request<api::GetTreeRequest>) -> Result<Response<Self::GetTreeStream>, Status> {
        let request = request.into_inner();
        let root =
            self.key(&request.instance_name, Kind::Content, request.root_digest.as_ref(), request.digest_function)?;
        let skip = if request.page_token.is_empty() { Ok(0) } else { request.page_token.parse::<usize>() };
        let skip = skip.map_err(|_| Status::invalid_argument("page_token is not one that this server gave"))?;
        let size =
            usize::try_from(request.page_size).ok().filter(|size| *size > 0).unwrap_or(LARGEST_PAGE).min(LARGEST_PAGE);
        let start = Some((self.clone(), Walk::new(root, request.root_digest), 0));
        let pages = stream::try_unfold(start, move |state| async move {
            let Some((service, mut walk, mut seen)) = state else { return Ok(None) };
            let mut page = api::GetTreeResponse::default();
            let mut bytes = 0;
            while page.directories.len() < size && bytes < LARGEST_BATCH as usize / 2 {
                match walk.next(&service.server.front).await.map_err(|error| service.status(error))? {
                    None => break,
                    Some(None) if seen == 0 => return Err(Status::not_found("the tree's root is not in the cache")),
                    Some(None) => {}
                    Some(Some(directory)) => {
                        seen += 1;
                        bytes += if seen > skip { directory.encoded_len() } else { 0 };
                        page.directories.extend((seen > skip).then_some(directory));
                    }
                }
            }
            page.next_page_token = if walk.is_done() { String::new() } else { seen.to_string() };
            Ok(Some((page, (!walk.is_done()).then_some((service, walk, seen)))))
        });
        Ok(Response::new(pages.boxed()))
    }

    async fn split_blob(&self, _: Request<api::SplitBlobRequest>) -> Result<Response<api::SplitBlobResponse>, Status> {
        Err(Status::unimplemented(NO_CHUNKS))
    }

    async fn splice_blob(
        &self,
        _: Request<api::SpliceBlobRequest>,
    ) -> Result<Response<api::SpliceBlobResponse>, Status> {
        Err(Status::unimplemented(NO_CHUNKS))
    }

    type GetChunkMappingStream = BoxStream<'static, Result<api::GetChunkMappingResponse, Status>>;

    async fn get_chunk_mapping(
        &self,
        _: Request<api::GetChunkMappingRequest>,
    ) -> Result<Response<Self::GetChunkMappingStream>, Status> {
        Err(Status::unimplemented(NO_CHUNKS))
    }

    async fn register_chunk_mapping(
        &self,
        _: Request<Streaming<api::RegisterChunkMappingRequest>>,
    ) -> Result<Response<api::RegisterChunkMappingResponse>, Status> {
        Err(Status::unimplemented(NO_CHUNKS))
    }
}
