//! Writing to a pool: to all of a key's owners at once, and acknowledged if a quorum of them took it.

use std::time::Duration;

use bytes::Bytes;
use futures::future::{join, join_all};
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use gleaner_store::{Key, Kind, Put};
use tokio::sync::{mpsc, watch};
use tokio::time::{sleep, timeout};

use super::read::census;
use super::repair::Errands;
use super::view::View;
use crate::body::{Chunks, wrong_digest};
use crate::{Body, Content, Error};

/// A replica that takes no more of a stream for this long is left behind.
const LONGEST_STALL: Duration = Duration::from_secs(20);

pub async fn put(view: &View, errands: &Errands, key: &Key, version: u64, content: Content) -> Result<Put, Error> {
    let homes = view.homes(key);
    let (owners, quorum) = (homes.owners(), view.write_quorum);
    // A write that cannot reach its quorum is not begun.
    let faults: Vec<Error> = owners.iter().filter_map(|seat| view.seats[*seat].fault()).collect();
    if owners.len() - faults.len() < quorum {
        return Err(below_quorum(owners.len() - faults.len(), quorum, &faults));
    }

    let results: Vec<Result<Put, Error>> = match content.body {
        Body::Whole(data) => {
            join_all(owners.iter().map(|seat| view.seats[*seat].blobs.put(key, version, data.clone().into()))).await
        }
        Body::Stream(_) => stream_to(view, owners, key, version, content).await?,
    };
    let errors: Vec<Error> = results.iter().filter_map(|result| result.clone().err()).collect();
    if let Some(refusal) = errors.iter().find(|error| matches!(error, Error::Invalid(_))) {
        return Err(refusal.clone());
    }
    if owners.len() - errors.len() < quorum {
        let refusal = errors.iter().find(|error| matches!(error, Error::Full(_) | Error::TooLarge(_)));
        return Err(refusal.cloned().unwrap_or_else(|| below_quorum(owners.len() - errors.len(), quorum, &errors)));
    }
    if !errors.is_empty() && view.rules.hinted_handoff {
        errands.hints.add(key);
    }
    let newer = results
        .into_iter()
        .filter_map(|result| if let Ok(Put::Superseded(found)) = result { Some(found) } else { None });
    Ok(newer.max().map_or(Put::Stored, Put::Superseded))
}

fn below_quorum(reached: usize, quorum: usize, errors: &[Error]) -> Error {
    let causes: Vec<String> = errors.iter().map(Error::to_string).collect();
    let causes = if causes.is_empty() { "the other shards have not started".into() } else { causes.join("; ") };
    Error::Unavailable(format!(
        "below quorum: {reached} of the key's replicas can take the write, and writeQuorum is {quorum}: {causes}"
    ))
}

/// Large content is not sent to an owner that has it already.
async fn stream_to(
    view: &View,
    owners: &[usize],
    key: &Key,
    version: u64,
    content: Content,
) -> Result<Vec<Result<Put, Error>>, Error> {
    let holders = match key.kind() {
        Kind::Content => census(view, std::slice::from_ref(key), true).await[0].holders(),
        _ => Vec::new(),
    };
    let (size, mut senders, (all_fed, is_fed)) = (content.size, Vec::new(), watch::channel(false));
    let writes: Vec<_> = owners
        .iter()
        .map(|seat| {
            let body = (!holders.contains(seat)).then(|| Body::Stream(branch(&mut senders)));
            let mut is_fed = is_fed.clone();
            async move {
                let Some(body) = body else { return Ok(Put::Stored) };
                let overdue = is_fed.changed().then(|_| sleep(LONGEST_STALL));
                tokio::select! {
                    put = view.seats[*seat].blobs.put(key, version, Content { size, body }) => put,
                    () = overdue => Err(Error::Unavailable(format!("{} is too slow", view.seats[*seat].member.name))),
                }
            }
        })
        .collect();
    let held = owners.len() - senders.len();
    let source = content.body.verified(key, wrong_digest)?.into_chunks();
    let feeding = feed(source, senders, view.write_quorum.saturating_sub(held)).inspect(|_| _ = all_fed.send(true));
    let (fed, results) = join(feeding, join_all(writes)).await;
    fed.map(|()| results)
}

/// `None` is the end. A branch that is dropped without one ends in an error, so that no replica keeps half a blob.
type Feed = mpsc::Sender<Option<Bytes>>;

fn branch(senders: &mut Vec<Feed>) -> Chunks {
    let (sender, receiver) = mpsc::channel(2);
    senders.push(sender);
    let next = |mut receiver: mpsc::Receiver<Option<Bytes>>| async move {
        let chunk = receiver.recv().await.ok_or_else(|| Error::unavailable("the write was given up"))?;
        Ok(chunk.map(|chunk| (chunk, receiver)))
    };
    stream::try_unfold(receiver, next).boxed()
}

/// Copies the source to every branch, until it ends or fewer than `needed` are left.
async fn feed(mut source: Chunks, mut senders: Vec<Feed>, needed: usize) -> Result<(), Error> {
    while senders.len() >= needed {
        let chunk = source.try_next().await?;
        let sent = join_all(senders.iter().map(|sender| timeout(LONGEST_STALL, sender.send(chunk.clone())))).await;
        let mut sent = sent.into_iter();
        senders.retain(|_| matches!(sent.next(), Some(Ok(Ok(())))));
        if chunk.is_none() {
            break;
        }
    }
    Ok(())
}
