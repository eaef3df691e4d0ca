//! The Remote Execution API, checked against what the protocol's comments ask of a server.

use std::fs;

use bazel_remote_apis::build::bazel::remote::execution::v2::action_cache_client::ActionCacheClient;
use bazel_remote_apis::build::bazel::remote::execution::v2::capabilities_client::CapabilitiesClient;
use bazel_remote_apis::build::bazel::remote::execution::v2::content_addressable_storage_client::ContentAddressableStorageClient as Cas;
use bazel_remote_apis::build::bazel::remote::execution::v2::*;
use bazel_remote_apis::google::bytestream::byte_stream_client::ByteStreamClient;
use bazel_remote_apis::google::bytestream::{QueryWriteStatusRequest, ReadRequest, WriteRequest};
use futures::{TryStreamExt, stream};
use gleaner_e2e::RUNTIME;
use gleaner_e2e::cache::{StoreProcess, blob, cas, sha256, store};
use prost::Message;
use serde_json::json;
use tonic::transport::Channel;
use tonic::{Code, Request, Response, Status};

use crate::support::{Backend, TestServer, digest};

const INSTANCE: &str = "team/linux";

/// Edits the messages of a correct upload before they are sent.
type UploadEdit<'a> = &'a dyn Fn(&mut Vec<WriteRequest>);

fn channel(served: &StoreProcess) -> Channel {
    RUNTIME.block_on(Channel::from_shared(served.url.clone()).unwrap().connect()).unwrap()
}

/// Waits for a call, and returns its response or its error code.
fn call<T>(future: impl Future<Output = Result<Response<T>, Status>>) -> Result<T, Code> {
    RUNTIME.block_on(future).map(Response::into_inner).map_err(|status| status.code())
}

/// A request to store each of these values under the digest beside it, which need not be the right one.
fn upload_request(blobs: &[(Digest, &[u8])]) -> BatchUpdateBlobsRequest {
    let request = |(digest, data): &(Digest, &[u8])| batch_update_blobs_request::Request {
        digest: Some(digest.clone()),
        data: data.to_vec(),
        compressor: 0,
    };
    BatchUpdateBlobsRequest {
        instance_name: INSTANCE.into(),
        requests: blobs.iter().map(request).collect(),
        digest_function: 0,
    }
}

fn with_bearer_token<T>(bearer_token: &str, message: T) -> Request<T> {
    let mut request = Request::new(message);
    request.metadata_mut().insert("authorization", format!("Bearer {bearer_token}").parse().unwrap());
    request
}

#[test]
fn the_blobs_of_a_batch_succeed_or_fail_each_by_itself() {
    let server = TestServer::new(json!({}));
    let mut client = Cas::new(channel(&server));
    let [a, b] = [1, 2].map(|seed| blob(seed, 100));
    let resized = Digest { size_bytes: 99, ..digest(&a) };
    let updated = call(client.batch_update_blobs(upload_request(&[
        (digest(&a), &a),
        (digest(&b), &a),
        (resized.clone(), &a),
        (Digest::default(), &a),
    ])));
    let codes: Vec<i32> =
        updated.unwrap().responses.into_iter().map(|response| response.status.unwrap().code).collect();
    assert_eq!(codes, [0, 3, 3, 3]);
    assert_eq!(server.get(&format!("/{INSTANCE}{}", cas(&a))), Some(a.clone()), "HTTP finds it under the same prefix");

    let digests = vec![digest(&a), digest(&b), digest(b""), resized.clone()];
    let find =
        FindMissingBlobsRequest { instance_name: INSTANCE.into(), blob_digests: digests.clone(), digest_function: 1 };
    assert_eq!(call(client.find_missing_blobs(find.clone())).unwrap().missing_blob_digests, [digest(&b), resized]);
    assert_eq!(
        call(client.find_missing_blobs(FindMissingBlobsRequest { digest_function: 9, ..find })),
        Err(Code::InvalidArgument)
    );

    let read = BatchReadBlobsRequest { instance_name: INSTANCE.into(), digests, ..Default::default() };
    let responses = call(client.batch_read_blobs(read.clone())).unwrap().responses;
    let found: Vec<_> = responses.into_iter().map(|response| (response.status.unwrap().code, response.data)).collect();
    assert_eq!(found, [(0, a), (5, vec![]), (0, vec![]), (5, vec![])]);

    let limit =
        call(CapabilitiesClient::new(channel(&server)).get_capabilities(GetCapabilitiesRequest::default())).unwrap();
    let oversized = blob(3, limit.cache_capabilities.unwrap().max_batch_total_size_bytes as usize + 1);
    assert_eq!(
        call(client.batch_update_blobs(upload_request(&[(digest(&oversized), &oversized)]))),
        Err(Code::InvalidArgument)
    );
    assert_eq!(
        call(client.batch_read_blobs(BatchReadBlobsRequest { digests: vec![digest(&oversized)], ..read })),
        Err(Code::InvalidArgument)
    );
}

#[test]
fn byte_streams_keep_to_their_offsets_on_a_disk() {
    byte_streams_keep_to_their_offsets(Backend::Disk);
}

#[test]
fn byte_streams_keep_to_their_offsets_in_a_bucket() {
    byte_streams_keep_to_their_offsets(Backend::Bucket);
}

fn byte_streams_keep_to_their_offsets(backend: Backend) {
    let server = TestServer::on(backend, json!({}));
    let client = ByteStreamClient::new(channel(&server));
    let content = blob(1, 3_000_000);
    let resource = format!("{INSTANCE}/uploads/uuid/blobs/{}/3000000/some/metadata", sha256(&content));
    let write = |edit: UploadEdit<'_>| {
        let piece = |(number, data): (i64, &[u8])| WriteRequest {
            resource_name: if number == 0 { resource.clone() } else { String::new() },
            write_offset: number * 100_000,
            finish_write: number == 29,
            data: data.into(),
        };
        let mut messages = (0..).zip(content.chunks(100_000)).map(piece).collect();
        edit(&mut messages);
        call(client.clone().write(stream::iter(messages))).map(|response| response.committed_size)
    };
    let status = || {
        let status =
            call(client.clone().query_write_status(QueryWriteStatusRequest { resource_name: resource.clone() }))
                .unwrap();
        (status.committed_size, status.complete)
    };
    let mistakes: [UploadEdit<'_>; 7] = [
        &|messages| messages[20].write_offset += 1,
        &|messages| messages[20].data[0] ^= 1,
        &|messages| messages[20].finish_write = true,
        &|messages| messages[20].resource_name = "other".into(),
        &|messages| messages[29].finish_write = false,
        &|messages| messages[29].data.push(0),
        &|messages| messages[0].resource_name = resource.replace("blobs", "compressed-blobs/zstd"),
    ];
    for edit in mistakes {
        assert_eq!(write(edit), Err(Code::InvalidArgument));
    }
    assert_eq!(status(), (0, false));
    assert_eq!(write(&|_| ()), Ok(3_000_000));
    assert_eq!((status(), write(&|messages| messages.truncate(1))), ((3_000_000, true), Ok(3_000_000)));

    let read = |name: &str, read_offset, read_limit| {
        let request = ReadRequest {
            resource_name: format!("{name}/blobs/{}/3000000", sha256(&content)),
            read_offset,
            read_limit,
        };
        let pieces = call(client.clone().read(request))?.map_ok(|piece| piece.data);
        Ok(RUNTIME.block_on(pieces.try_concat()).unwrap())
    };
    for (offset, limit, end) in
        [(0, 0, 3_000_000), (262_143, 2, 262_145), (1_000_000, 5_000_000, 3_000_000), (3_000_000, 0, 3_000_000)]
    {
        assert!(read(INSTANCE, offset, limit) == Ok(content[offset as usize..end].to_vec()), "{offset}");
    }
    let refusals = [read(INSTANCE, 3_000_001, 0), read(INSTANCE, -1, 0), read(INSTANCE, 0, -1), read("team", 0, 0)];
    assert_eq!(refusals, [Code::OutOfRange, Code::OutOfRange, Code::InvalidArgument, Code::NotFound].map(Err));
}

#[test]
fn a_tree_comes_in_pages_and_without_its_missing_parts() {
    let server = TestServer::new(json!({}));
    let directory = |name: &str, children: &[&Directory]| Directory {
        files: vec![FileNode { name: name.into(), digest: Some(digest(b"")), ..Default::default() }],
        directories: children
            .iter()
            .map(|child| DirectoryNode { name: "d".into(), digest: Some(digest(&child.encode_to_vec())) })
            .collect(),
        ..Default::default()
    };
    let leaf = directory("leaf", &[]);
    let missing = directory("missing", &[]);
    let middle = directory("middle", &[&leaf]);
    let root = directory("root", &[&middle, &missing, &leaf]);
    for directory in [&root, &middle, &leaf] {
        server.add(&directory.encode_to_vec());
    }
    let pages = |root: &Directory, page_token: &str| {
        let request = GetTreeRequest {
            root_digest: Some(digest(&root.encode_to_vec())),
            page_size: 2,
            page_token: page_token.into(),
            ..Default::default()
        };
        let pages = call(Cas::new(channel(&server)).get_tree(request))?;
        RUNTIME.block_on(pages.try_collect::<Vec<_>>()).map_err(|status| status.code())
    };
    let all = pages(&root, "").unwrap();
    assert_eq!(
        all.iter().map(|page| page.directories.clone()).collect::<Vec<_>>(),
        [vec![root.clone(), middle], vec![leaf]]
    );
    assert_eq!((pages(&root, &all[0].next_page_token).unwrap(), &*all[1].next_page_token), (all[1..].to_vec(), ""));
    assert_eq!(pages(&missing, ""), Err(Code::NotFound));
}

#[test]
fn action_results_need_their_outputs_and_the_same_bearer_tokens_as_http() {
    let dir = tempfile::tempdir().unwrap();
    for bearer_token in ["write", "read"] {
        fs::write(dir.path().join(bearer_token), bearer_token).unwrap();
    }
    let served = StoreProcess::start(
        dir.path(),
        &store(json!({})),
        &["--store-token-file=write", "--store-read-token-file=read"],
    );
    let mut client = ActionCacheClient::new(channel(&served));
    let output = blob(1, 100);
    let result = ActionResult { stdout_digest: Some(digest(&output)), ..Default::default() };
    let instance_name = String::from(INSTANCE);
    let action_digest = Some(digest(b"action"));
    let get = GetActionResultRequest {
        instance_name: instance_name.clone(),
        action_digest: action_digest.clone(),
        ..Default::default()
    };
    let update = UpdateActionResultRequest {
        instance_name,
        action_digest,
        action_result: Some(result.clone()),
        ..Default::default()
    };

    assert_eq!(call(client.get_action_result(get.clone())), Err(Code::Unauthenticated));
    assert_eq!(
        call(client.update_action_result(with_bearer_token("read", update.clone()))),
        Err(Code::PermissionDenied)
    );
    let mut blobs = Cas::new(channel(&served));
    assert_eq!(
        call(blobs.batch_update_blobs(with_bearer_token("read", upload_request(&[])))),
        Err(Code::PermissionDenied)
    );
    let stream = with_bearer_token("read", stream::iter([WriteRequest::default()]));
    assert_eq!(call(ByteStreamClient::new(channel(&served)).write(stream)), Err(Code::PermissionDenied));
    let may_update = |bearer_token| {
        let answer = call(
            CapabilitiesClient::new(channel(&served))
                .get_capabilities(with_bearer_token(bearer_token, GetCapabilitiesRequest::default())),
        );
        answer.unwrap().cache_capabilities.unwrap().action_cache_update_capabilities.unwrap().update_enabled
    };
    assert_eq!(["read", "write"].map(may_update), [false, true]);

    assert_eq!(call(client.update_action_result(with_bearer_token("write", update))), Ok(result.clone()));
    assert_eq!(call(client.get_action_result(with_bearer_token("read", get.clone()))), Err(Code::NotFound));
    call(blobs.batch_update_blobs(with_bearer_token("write", upload_request(&[(digest(&output), &output)])))).unwrap();
    assert_eq!(call(client.get_action_result(with_bearer_token("read", get))), Ok(result));
}
