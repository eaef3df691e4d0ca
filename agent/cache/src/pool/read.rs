//! Reads a blob from a pool, by trying one member after another.
//!
//! A member that fails counts as not having the blob. So the worst outcome is a miss, and the client can always build
//! the thing again.

use std::sync::Arc;
use std::vec;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use gleaner_store::{Key, Stat};

use super::placement::MemberIndex;
use super::queues::ReplicationQueues;
use super::replicas;
use super::view::{Candidates, View, put_local_first};
use crate::body::Chunks;
use crate::{Blob, Body, Error, ReadOptions, RecordUse, version};

/// Reads content. Any copy is as good as another, so the first that is found will do.
/// The local member is tried first if it is an owner.
pub async fn get_content(
    view: Arc<View>,
    queues: &Arc<ReplicationQueues>,
    key: &Key,
    options: ReadOptions,
) -> Option<Blob> {
    let Candidates { mut ranked, owner_count } = view.candidates(key);
    put_local_first(&mut ranked[..owner_count]);
    let candidate_count = ranked.len();
    let mut untried = ranked.into_iter();
    let blob = get_from_first(&view, &mut untried, key, options, version::NONE).await?;

    // Recording the use on the other candidates also shows which of the owners lack a copy.
    let tried_count = candidate_count - untried.len();
    let involves_other_members = owner_count > 1 || tried_count > 1;
    if options.record_use.is_yes() && involves_other_members {
        queues.uses.add(key);
    }
    Some(with_failover(blob, Failover { view, queues: queues.clone(), untried, key: key.clone(), options }))
}

/// Reads an overwritable key. Its value is the newest that any of its candidates has.
pub async fn get_newest(
    view: &Arc<View>,
    queues: &Arc<ReplicationQueues>,
    key: &Key,
    options: ReadOptions,
) -> Option<Blob> {
    let states = replicas::query_one(view, key, options.record_use).await;
    let newest = states.newest_with_read_quorum(view, key)?;
    queues.add_follow_ups(view, key, &states);

    // The query has recorded the use already.
    let options = ReadOptions { record_use: RecordUse::No, ..options };
    let holders = states.holders();
    let holder_count = holders.len();
    let mut untried = holders.into_iter();
    let blob = get_from_first(view, &mut untried, key, options, newest.version).await?;

    // A holder that failed to serve the value may have found its copy damaged.
    let tried_count = holder_count - untried.len();
    if tried_count > 1 {
        queues.repairs.add(key);
    }
    Some(with_failover(
        blob,
        Failover { view: view.clone(), queues: queues.clone(), untried, key: key.clone(), options },
    ))
}

/// Tries `members` in turn until one has the blob at `min_version` or later. The rest are left in the iterator.
async fn get_from_first(
    view: &View,
    members: &mut impl Iterator<Item = MemberIndex>,
    key: &Key,
    options: ReadOptions,
    min_version: u64,
) -> Option<Blob> {
    for member in members {
        if let Ok(Some(blob)) = view.members[member].blobs.get(key, options).await
            && blob.stat.version >= min_version
        {
            return Some(blob);
        }
    }
    None
}

/// What it takes to continue a read from another member.
struct Failover {
    view: Arc<View>,
    queues: Arc<ReplicationQueues>,
    untried: vec::IntoIter<MemberIndex>,
    key: Key,
    /// The offset in these options is how far the reader has got.
    options: ReadOptions,
}

impl Failover {
    /// Queues a repair, and opens the rest of the blob on the next member that has it.
    /// Returns `None` if there is no such member, or if its blob is not the same one.
    async fn reopen(&mut self, stat: Stat) -> Option<Chunks> {
        self.queues.repairs.add(&self.key);
        let blob = get_from_first(&self.view, &mut self.untried, &self.key, self.options, stat.version).await?;
        (blob.stat == stat).then(|| blob.body.into_chunks())
    }
}

/// Makes a streamed blob go on from the same offset on another member if its stream breaks off.
fn with_failover(blob: Blob, failover: Failover) -> Blob {
    let Blob { stat, body } = blob;
    let Body::Stream(chunks) = body else { return Blob { stat, body } };
    let reader = FailoverReader { stat, chunks, failover };
    Blob { stat, body: Body::Stream(stream::try_unfold(reader, FailoverReader::next_chunk).boxed()) }
}

struct FailoverReader {
    stat: Stat,
    /// The stream from the member that is being read.
    chunks: Chunks,
    failover: Failover,
}

impl FailoverReader {
    async fn next_chunk(mut self) -> Result<Option<(Bytes, Self)>, Error> {
        loop {
            match self.chunks.try_next().await {
                Ok(Some(chunk)) => {
                    self.failover.options.offset += chunk.len() as u64;
                    return Ok(Some((chunk, self)));
                }
                Ok(None) => return Ok(None),
                // A wrong digest does not say where the wrong bytes were. They may have been passed on already.
                Err(Error::DigestMismatch) => return Err(Error::DigestMismatch),
                Err(error) => self.chunks = self.failover.reopen(self.stat).await.ok_or(error)?,
            }
        }
    }
}
