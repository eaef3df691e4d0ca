//! The ContentAddressableStorage service: it finds missing blobs, reads and writes small ones in batches, and lists
//! trees of directories.

use bazel_remote_apis::google::rpc;
use bytes::Bytes;
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use gleaner_store::{Key, Kind};
use prost::Message;
use tonic::{Request, Response, Status, Streaming};

use super::api::batch_read_blobs_response::Response as BlobReadResponse;
use super::api::batch_update_blobs_request::Request as BlobUpdate;
use super::api::batch_update_blobs_response::Response as BlobUpdateResponse;
use super::api::content_addressable_storage_server::ContentAddressableStorage;
use super::api::{self, Digest};
use super::{GrpcHandler, MAX_BATCH_BYTES};
use crate::service::{DirectoryWalk, Visited};
use crate::{Error, Event};

/// How many blobs of one batch are read or written at once.
const BATCH_CONCURRENCY: usize = 16;
/// This is more blobs than fit in a request, if their digests are valid.
const MAX_BATCH_BLOBS: usize = 65_536;
/// A page of GetTree ends when it has this many directories, or when they take this many bytes.
const MAX_PAGE_DIRECTORIES: usize = 1000;
const FULL_PAGE_BYTES: usize = MAX_BATCH_BYTES as usize / 2;
/// The protocol's number for data that is not compressed.
const NO_COMPRESSOR: i32 = 0;
const CHUNKING_UNSUPPORTED: &str = "blobs are not split or spliced here, as the capabilities say";

/// Refuses a batch with too many blobs or too many bytes.
fn check_batch_size(blob_sizes: impl ExactSizeIterator<Item = i64>) -> Result<(), Status> {
    if blob_sizes.len() > MAX_BATCH_BLOBS {
        return Err(Status::invalid_argument(format!("a batch may hold {MAX_BATCH_BLOBS} blobs: split it")));
    }
    let total_bytes = blob_sizes.fold(0i64, |sum, size| sum.saturating_add(size.max(0)));
    if total_bytes > MAX_BATCH_BYTES {
        return Err(Status::invalid_argument(format!(
            "a batch may hold {MAX_BATCH_BYTES} bytes, not {total_bytes}: split it, or use ByteStream"
        )));
    }
    Ok(())
}

/// The status of one blob in a batch's response. One blob's failure does not fail the batch.
fn blob_status<T>(result: &Result<T, Status>) -> rpc::Status {
    match result {
        Ok(_) => rpc::Status::default(),
        Err(status) => {
            rpc::Status { code: status.code().into(), message: status.message().into(), details: Vec::new() }
        }
    }
}

impl GrpcHandler {
    async fn write_batched_blob(&self, key: &Key, blob: BlobUpdate) -> Result<(), Error> {
        if blob.compressor != NO_COMPRESSOR {
            return Err(Error::Invalid("no compressor is supported".into()));
        }
        let size = blob.digest.unwrap_or_default().size_bytes;
        if size != blob.data.len() as i64 {
            return Err(Error::Invalid(format!("the digest's size is {size}, and the data's {}", blob.data.len())));
        }
        self.server.cache.write(key, Bytes::from(blob.data).into(), self.rights).await
    }

    async fn update_in_batch(&self, key: Result<Key, Status>, blob: BlobUpdate) -> BlobUpdateResponse {
        let digest = blob.digest.clone();
        let result = match key {
            Ok(key) => self.write_batched_blob(&key, blob).await.map_err(|error| self.fail(error)),
            Err(status) => Err(status),
        };
        BlobUpdateResponse { digest, status: Some(blob_status(&result)) }
    }

    async fn read_batched_blob(&self, key: &Key, digest: &Digest) -> Result<Bytes, Status> {
        let body = self.read_content(key, digest, 0).await?;
        body.collect().await.map_err(|error| self.fail(error))
    }

    async fn read_in_batch(&self, key: Result<Key, Status>, digest: Digest) -> BlobReadResponse {
        let result = match key {
            Ok(key) => self.read_batched_blob(&key, &digest).await,
            Err(status) => Err(status),
        };
        let status = Some(blob_status(&result));
        let data = result.unwrap_or_default().into();
        BlobReadResponse { digest: Some(digest), data, compressor: NO_COMPRESSOR, status }
    }
}

/// Cuts a walk of a tree into the pages of a GetTree response.
///
/// A page token is the number of directories that came before the page. A call with a page token walks the tree from
/// its root again, and skips that many.
struct TreePager {
    handler: GrpcHandler,
    walk: DirectoryWalk,
    directories_per_page: usize,
    directories_to_skip: usize,
    directories_found: usize,
}

impl TreePager {
    /// Returns the next page, and the pager to go on with. There is no pager after the last page.
    async fn next_page(pager: Option<Self>) -> Result<Option<(api::GetTreeResponse, Option<Self>)>, Status> {
        let Some(mut pager) = pager else { return Ok(None) };
        let directories = pager.fill_page().await?;
        if pager.walk.is_done() {
            return Ok(Some((api::GetTreeResponse { directories, next_page_token: String::new() }, None)));
        }
        let next_page_token = pager.directories_found.to_string();
        Ok(Some((api::GetTreeResponse { directories, next_page_token }, Some(pager))))
    }

    async fn fill_page(&mut self) -> Result<Vec<api::Directory>, Status> {
        let mut directories = Vec::new();
        let mut page_bytes = 0;
        while directories.len() < self.directories_per_page && page_bytes < FULL_PAGE_BYTES {
            let visited = self.walk.next(&self.handler.server.cache).await.map_err(|error| self.handler.fail(error))?;
            let directory = match visited {
                Some(Visited::Found(directory)) => directory,
                Some(Visited::Missing) if self.directories_found == 0 => {
                    return Err(Status::not_found("the tree's root is not in the cache"));
                }
                // The protocol has the server leave out the parts of a tree that it lacks.
                Some(Visited::Missing) => continue,
                None => break,
            };
            self.directories_found += 1;
            if self.directories_found > self.directories_to_skip {
                page_bytes += directory.encoded_len();
                directories.push(directory);
            }
        }
        Ok(directories)
    }
}

fn parse_page_token(page_token: &str) -> Result<usize, Status> {
    if page_token.is_empty() {
        return Ok(0);
    }
    page_token.parse().map_err(|_| Status::invalid_argument("page_token is not one that this server gave"))
}

#[tonic::async_trait]
impl ContentAddressableStorage for GrpcHandler {
    async fn find_missing_blobs(
        &self,
        request: Request<api::FindMissingBlobsRequest>,
    ) -> Result<Response<api::FindMissingBlobsResponse>, Status> {
        let api::FindMissingBlobsRequest { instance_name, blob_digests, digest_function } = request.into_inner();
        let keys: Vec<Key> = blob_digests
            .iter()
            .map(|digest| self.key(&instance_name, Kind::Content, Some(digest), digest_function))
            .collect::<Result<_, _>>()?;
        let sizes = self.server.cache.sizes(&keys).await.map_err(|error| self.fail(error))?;

        let mut missing_blob_digests = Vec::new();
        for (digest, size) in blob_digests.into_iter().zip(sizes) {
            if size == Some(digest.size_bytes as u64) {
                self.server.counters().increment(Event::Hit);
            } else {
                self.server.counters().increment(Event::Miss);
                missing_blob_digests.push(digest);
            }
        }
        Ok(Response::new(api::FindMissingBlobsResponse { missing_blob_digests }))
    }

    async fn batch_update_blobs(
        &self,
        request: Request<api::BatchUpdateBlobsRequest>,
    ) -> Result<Response<api::BatchUpdateBlobsResponse>, Status> {
        let api::BatchUpdateBlobsRequest { instance_name, requests, digest_function } = request.into_inner();
        check_batch_size(requests.iter().map(|blob| blob.data.len() as i64))?;

        let updates = stream::iter(requests).map(|blob| {
            let key = self.key(&instance_name, Kind::Content, blob.digest.as_ref(), digest_function);
            self.update_in_batch(key, blob)
        });
        let responses = updates.buffered(BATCH_CONCURRENCY).collect().await;
        Ok(Response::new(api::BatchUpdateBlobsResponse { responses }))
    }

    async fn batch_read_blobs(
        &self,
        request: Request<api::BatchReadBlobsRequest>,
    ) -> Result<Response<api::BatchReadBlobsResponse>, Status> {
        let api::BatchReadBlobsRequest { instance_name, digests, digest_function, .. } = request.into_inner();
        check_batch_size(digests.iter().map(|digest| digest.size_bytes))?;

        let reads = stream::iter(digests).map(|digest| {
            let key = self.key(&instance_name, Kind::Content, Some(&digest), digest_function);
            self.read_in_batch(key, digest)
        });
        let responses = reads.buffered(BATCH_CONCURRENCY).collect().await;
        Ok(Response::new(api::BatchReadBlobsResponse { responses }))
    }

    type GetTreeStream = BoxStream<'static, Result<api::GetTreeResponse, Status>>;

    async fn get_tree(&self, request: Request<api::GetTreeRequest>) -> Result<Response<Self::GetTreeStream>, Status> {
        let api::GetTreeRequest { instance_name, root_digest, page_size, page_token, digest_function } =
            request.into_inner();
        let root_key = self.key(&instance_name, Kind::Content, root_digest.as_ref(), digest_function)?;
        let directories_to_skip = parse_page_token(&page_token)?;
        let directories_per_page = match usize::try_from(page_size) {
            Ok(0) | Err(_) => MAX_PAGE_DIRECTORIES,
            Ok(requested) => requested.min(MAX_PAGE_DIRECTORIES),
        };

        let pager = TreePager {
            handler: self.clone(),
            walk: DirectoryWalk::new(root_key, root_digest),
            directories_per_page,
            directories_to_skip,
            directories_found: 0,
        };
        Ok(Response::new(stream::try_unfold(Some(pager), TreePager::next_page).boxed()))
    }

    async fn split_blob(&self, _: Request<api::SplitBlobRequest>) -> Result<Response<api::SplitBlobResponse>, Status> {
        Err(Status::unimplemented(CHUNKING_UNSUPPORTED))
    }

    async fn splice_blob(
        &self,
        _: Request<api::SpliceBlobRequest>,
    ) -> Result<Response<api::SpliceBlobResponse>, Status> {
        Err(Status::unimplemented(CHUNKING_UNSUPPORTED))
    }

    type GetChunkMappingStream = BoxStream<'static, Result<api::GetChunkMappingResponse, Status>>;

    async fn get_chunk_mapping(
        &self,
        _: Request<api::GetChunkMappingRequest>,
    ) -> Result<Response<Self::GetChunkMappingStream>, Status> {
        Err(Status::unimplemented(CHUNKING_UNSUPPORTED))
    }

    async fn register_chunk_mapping(
        &self,
        _: Request<Streaming<api::RegisterChunkMappingRequest>>,
    ) -> Result<Response<api::RegisterChunkMappingResponse>, Status> {
        Err(Status::unimplemented(CHUNKING_UNSUPPORTED))
    }
}
