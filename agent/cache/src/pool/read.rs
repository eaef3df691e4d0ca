//! Reading from a pool. A member that cannot be asked counts as a miss: the client can always build the thing again.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::future::join_all;
use futures::{StreamExt, TryStreamExt, stream};
use gleaner_store::{Key, Kind, Stat};

use super::repair::Errands;
use super::view::{Homes, View};
use crate::body::Chunks;
use crate::{Blob, Body, Error, Read};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    Has(Stat),
    Lacks,
    Silent,
}

/// What each of a key's homes said.
pub struct Copies {
    pub homes: Homes,
    answers: Vec<Answer>,
}

impl Copies {
    fn each(&self) -> impl Iterator<Item = (usize, Answer)> {
        self.homes.ranked.iter().copied().zip(self.answers.iter().copied())
    }

    pub fn newest(&self) -> Option<Stat> {
        let stats =
            self.answers.iter().filter_map(|answer| if let Answer::Has(stat) = answer { Some(*stat) } else { None });
        stats.max_by_key(|stat| stat.version)
    }

    /// What a client is told. With too few answers, the newest of an overwritable key may not be among them.
    pub fn verdict(&self, view: &View, key: &Key) -> Option<Stat> {
        let answered = self.homes.owners - self.unanswered().count();
        self.newest().filter(|_| key.kind() == Kind::Content || answered >= view.read_quorum())
    }

    /// The members that have the newest, this process first.
    pub fn holders(&self) -> Vec<usize> {
        let newest = self.newest().map(Answer::Has);
        let mut holders: Vec<usize> =
            self.each().filter(|(_, answer)| Some(*answer) == newest).map(|(seat, _)| seat).collect();
        holders.sort_by_key(|seat| *seat != 0);
        holders
    }

    /// The owners that answered and do not have the newest, and any other home with an old value that could come back.
    pub fn behind(&self) -> impl Iterator<Item = usize> {
        let newest = self.newest().map_or(Answer::Lacks, Answer::Has);
        let is_behind = move |(seat, answer): &(usize, Answer)| {
            ![newest, Answer::Silent].contains(answer)
                && (*answer != Answer::Lacks || self.homes.owners().contains(seat))
        };
        self.each().filter(is_behind).map(|(seat, _)| seat)
    }

    pub fn unanswered(&self) -> impl Iterator<Item = usize> {
        self.each().take(self.homes.owners).filter(|(_, answer)| *answer == Answer::Silent).map(|(seat, _)| seat)
    }
}

/// Asks every home of every key, in one call to each member.
pub async fn census(view: &View, keys: &[Key], renew: bool) -> Vec<Copies> {
    let unasked = |homes: Homes| Copies { answers: vec![Answer::Silent; homes.ranked.len()], homes };
    let mut all: Vec<Copies> = keys.iter().map(|key| unasked(view.homes(key))).collect();
    // For each member: its keys, and where each answer goes.
    let mut questions: BTreeMap<usize, (Vec<Key>, Vec<[usize; 2]>)> = Default::default();
    for (number, copies) in all.iter().enumerate() {
        for (rank, seat) in copies.homes.ranked.iter().enumerate() {
            let (asked, places) = questions.entry(*seat).or_default();
            asked.push(keys[number].clone());
            places.push([number, rank]);
        }
    }
    let answers = join_all(questions.iter().map(|(seat, (keys, _))| view.seats[*seat].blobs.stat(keys, renew))).await;
    for ((_, places), stats) in questions.values().zip(answers) {
        for ([number, rank], stat) in places.iter().zip(stats.unwrap_or_default()) {
            all[*number].answers[*rank] = stat.map_or(Answer::Lacks, Answer::Has);
        }
    }
    all
}

/// Any copy of content is as good as another, so the first will do, and this process's own if it is an owner.
pub async fn content(view: Arc<View>, errands: &Arc<Errands>, key: &Key, read: Read) -> Result<Option<Blob>, Error> {
    let Homes { mut ranked, owners } = view.homes(key);
    ranked[..owners].sort_by_key(|seat| *seat != 0);
    let (asked, mut rest) = (ranked.len(), ranked.into_iter());
    let Some(blob) = first(&view, &mut rest, key, read, None).await else { return Ok(None) };
    if read.renew && (owners > 1 || asked - rest.len() > 1) {
        errands.renewals.add(key);
    }
    Ok(Some(resuming(blob, Resume { view, errands: errands.clone(), rest, key: key.clone(), read })))
}

/// An overwritable key's value is the newest that any of its homes has.
pub async fn latest(view: &Arc<View>, errands: &Arc<Errands>, key: &Key, read: Read) -> Result<Option<Blob>, Error> {
    let copies = census(view, std::slice::from_ref(key), read.renew).await.remove(0);
    let Some(newest) = copies.verdict(view, key) else { return Ok(None) };
    errands.follow_up(view, key, &copies);
    let (holders, read) = (copies.holders(), Read { renew: false, ..read });
    let (asked, mut rest) = (holders.len(), holders.into_iter());
    let Some(blob) = first(view, &mut rest, key, read, Some(newest.version)).await else { return Ok(None) };
    if asked - rest.len() > 1 {
        errands.repairs.add(key);
    }
    Ok(Some(resuming(blob, Resume { view: view.clone(), errands: errands.clone(), rest, key: key.clone(), read })))
}

pub async fn first(
    view: &View,
    seats: &mut impl Iterator<Item = usize>,
    key: &Key,
    read: Read,
    at_least: Option<u64>,
) -> Option<Blob> {
    for seat in seats {
        let found = view.seats[seat].blobs.get(key, read).await.ok().flatten();
        if let Some(blob) = found.filter(|blob| Some(blob.stat.version) >= at_least) {
            return Some(blob);
        }
    }
    None
}

struct Resume {
    view: Arc<View>,
    errands: Arc<Errands>,
    /// The members that have not been tried.
    rest: std::vec::IntoIter<usize>,
    key: Key,
    /// Its offset is how far the reader has got.
    read: Read,
}

/// If a stream breaks off, goes on from the same offset with the next member that has the same blob.
fn resuming(Blob { stat, body }: Blob, resume: Resume) -> Blob {
    let Body::Stream(chunks) = body else { return Blob { stat, body } };
    let next = move |(mut chunks, mut resume): (Chunks, Resume)| async move {
        loop {
            let error = match chunks.try_next().await {
                Ok(chunk) => {
                    resume.read.offset += chunk.as_ref().map_or(0, |chunk| chunk.len() as u64);
                    return Ok(chunk.map(|chunk| (chunk, (chunks, resume))));
                }
                // A digest that does not match says nothing of where the wrong bytes were.
                Err(Error::Mismatch) => return Err(Error::Mismatch),
                Err(error) => error,
            };
            let Resume { view, errands, rest, key, read } = &mut resume;
            errands.repairs.add(key);
            let found = first(view, rest, key, *read, Some(stat.version)).await;
            chunks = found.filter(|blob| blob.stat == stat).ok_or(error)?.body.into_chunks();
        }
    };
    Blob { stat, body: Body::Stream(stream::try_unfold((chunks, resume), next).boxed()) }
}
