//! Writes a blob to all of its key's owners at once. The write is acknowledged if a quorum of them took it.

use std::time::Duration;

use bytes::Bytes;
use futures::future::{join, join_all};
use futures::{StreamExt, TryStreamExt, stream};
use gleaner_store::{Key, Kind, Put};
use tokio::sync::{mpsc, watch};
use tokio::time::{sleep, timeout};

use super::placement::MemberIndex;
use super::queues::ReplicationQueues;
use super::replicas;
use super::view::{MemberHandle, View};
use crate::body::Chunks;
use crate::digest::{self, Origin};
use crate::{Body, Error, Payload, RecordUse};

/// A streamed write goes on without an owner that takes no chunk for this long, or that has not answered this long
/// after the last chunk.
const STALL_TIMEOUT: Duration = Duration::from_secs(20);
/// How many chunks may be waiting for each owner.
const BUFFERED_CHUNKS: usize = 2;

/// How the write went on each owner.
type OwnerResults = Vec<Result<Put, Error>>;

/// Writes a blob to its owners. If any of them has a later value, the result is the highest such version.
pub async fn put(
    view: &View,
    queues: &ReplicationQueues,
    key: &Key,
    version: u64,
    payload: Payload,
) -> Result<Put, Error> {
    let candidates = view.candidates(key);
    let owners = candidates.owners();

    // A write that cannot reach its quorum is not begun.
    let down_errors: Vec<Error> = owners.iter().filter_map(|owner| view.members[*owner].down_error()).collect();
    let up_count = owners.len() - down_errors.len();
    if up_count < view.write_quorum {
        return Err(below_quorum_error(up_count, view.write_quorum, &down_errors));
    }

    let results = match payload.body {
        Body::Whole(data) => {
            let writes = owners.iter().map(|owner| view.members[*owner].blobs.put(key, version, data.clone().into()));
            join_all(writes).await
        }
        Body::Stream(_) => stream_to_owners(view, owners, key, version, payload).await?,
    };

    let errors: Vec<Error> = results.iter().filter_map(|result| result.as_ref().err().cloned()).collect();
    check_quorum(owners.len() - errors.len(), view.write_quorum, &errors)?;
    if !errors.is_empty() && view.rules.hinted_handoff {
        queues.hints.add(key);
    }

    let later_versions = results.into_iter().filter_map(|result| match result {
        Ok(Put::Superseded(later_version)) => Some(later_version),
        Ok(Put::Stored) | Err(_) => None,
    });
    Ok(later_versions.max().map_or(Put::Stored, Put::Superseded))
}

/// Fails a write that an owner found invalid, or that too few owners took. `errors` are those of the other owners.
fn check_quorum(success_count: usize, quorum: usize, errors: &[Error]) -> Result<(), Error> {
    if let Some(invalid) = errors.iter().find(|error| matches!(error, Error::Invalid(_))) {
        return Err(invalid.clone());
    }
    if success_count >= quorum {
        return Ok(());
    }
    // A lack of space has a status of its own, which tells the client more than that the pool is unavailable.
    match errors.iter().find(|error| matches!(error, Error::Full(_) | Error::TooLarge(_))) {
        Some(no_space) => Err(no_space.clone()),
        None => Err(below_quorum_error(success_count, quorum, errors)),
    }
}

fn below_quorum_error(reached: usize, quorum: usize, errors: &[Error]) -> Error {
    let causes = if errors.is_empty() {
        "the other shards have not started".into()
    } else {
        errors.iter().map(Error::to_string).collect::<Vec<_>>().join("; ")
    };
    Error::Unavailable(format!(
        "below quorum: {reached} of the key's replicas can take the write, and writeQuorum is {quorum}: {causes}"
    ))
}

/// Copies one stream to several owners as it arrives. Content is not sent to an owner that has it already.
/// Returns an error only if the stream itself fails.
async fn stream_to_owners(
    view: &View,
    owners: &[MemberIndex],
    key: &Key,
    version: u64,
    payload: Payload,
) -> Result<OwnerResults, Error> {
    let holders = if key.kind() == Kind::Content {
        replicas::query_one(view, key, RecordUse::Yes).await.holders()
    } else {
        Vec::new()
    };

    let (source_ended_sender, source_ended) = watch::channel(false);
    let mut senders = Vec::new();
    let mut writes = Vec::with_capacity(owners.len());
    for owner in owners {
        let mut owner_payload = None;
        if !holders.contains(owner) {
            let (sender, receiver) = mpsc::channel(BUFFERED_CHUNKS);
            senders.push(sender);
            owner_payload = Some(Payload { size: payload.size, body: Body::Stream(receive_chunks(receiver)) });
        }
        writes.push(write_to_owner(&view.members[*owner], key, version, owner_payload, source_ended.clone()));
    }

    let owners_with_copy = owners.len() - senders.len();
    let min_receivers = view.write_quorum.saturating_sub(owners_with_copy);
    let source = digest::verify(payload.body, key, Origin::Upload)?.into_chunks();
    let copying = async {
        let result = copy_to_all(source, senders, min_receivers).await;
        let _ = source_ended_sender.send(true);
        result
    };

    let (copy_result, results) = join(copying, join_all(writes)).await;
    copy_result?;
    Ok(results)
}

/// Runs one owner's part of a streamed write. There is no payload for an owner that has the content already.
async fn write_to_owner(
    owner: &MemberHandle,
    key: &Key,
    version: u64,
    payload: Option<Payload>,
    mut source_ended: watch::Receiver<bool>,
) -> Result<Put, Error> {
    let Some(payload) = payload else { return Ok(Put::Stored) };
    let overdue = async {
        let _ = source_ended.changed().await;
        sleep(STALL_TIMEOUT).await;
    };
    tokio::select! {
        result = owner.blobs.put(key, version, payload) => result,
        () = overdue => Err(Error::Unavailable(format!("{} is too slow", owner.member.name))),
    }
}

/// What the channel to one owner carries.
#[derive(Clone)]
enum StreamEvent {
    Chunk(Bytes),
    End,
}

/// Turns a channel into a stream. If the channel closes before [`StreamEvent::End`], the stream ends in an error, so
/// that no owner keeps half a blob.
fn receive_chunks(receiver: mpsc::Receiver<StreamEvent>) -> Chunks {
    let chunks = stream::try_unfold(receiver, |mut receiver| async move {
        match receiver.recv().await {
            Some(StreamEvent::Chunk(chunk)) => Ok(Some((chunk, receiver))),
            Some(StreamEvent::End) => Ok(None),
            None => Err(Error::unavailable("the write was given up")),
        }
    });
    chunks.boxed()
}

/// Copies `source` to every channel, and drops a channel that has closed or stalled.
/// Stops at the end of the source, or when fewer than `min_receivers` channels are left.
async fn copy_to_all(
    mut source: Chunks,
    mut senders: Vec<mpsc::Sender<StreamEvent>>,
    min_receivers: usize,
) -> Result<(), Error> {
    while senders.len() >= min_receivers {
        let event = source.try_next().await?.map_or(StreamEvent::End, StreamEvent::Chunk);
        let sends = senders.iter().map(|sender| timeout(STALL_TIMEOUT, sender.send(event.clone())));

        // `retain` visits the senders in order, so each is matched with its own result.
        let mut send_results = join_all(sends).await.into_iter();
        senders.retain(|_| matches!(send_results.next(), Some(Ok(Ok(())))));

        if matches!(event, StreamEvent::End) {
            break;
        }
    }
    Ok(())
}
