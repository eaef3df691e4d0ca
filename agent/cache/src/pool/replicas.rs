//! Asks the members that may have a key which version they have, and works out from their answers who is behind.

use std::collections::BTreeMap;

use futures::future::join_all;
use gleaner_store::{Key, Kind, Stat};

use super::placement::MemberIndex;
use super::view::{Candidates, View, put_local_first};
use crate::RecordUse;

/// What one member said about one key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Answer {
    Present(Stat),
    Absent,
    /// The member is down, or the call to it failed.
    Unknown,
}

impl Answer {
    fn stat(self) -> Option<Stat> {
        match self {
            Self::Present(stat) => Some(stat),
            Self::Absent | Self::Unknown => None,
        }
    }
}

/// What each of a key's candidates said about it.
pub struct ReplicaStates {
    pub candidates: Candidates,
    /// The answers are in the order of `candidates.ranked`.
    answers: Vec<Answer>,
}

impl ReplicaStates {
    fn unanswered(candidates: Candidates) -> Self {
        Self { answers: vec![Answer::Unknown; candidates.ranked.len()], candidates }
    }

    fn answers_by_member(&self) -> impl Iterator<Item = (MemberIndex, Answer)> {
        self.candidates.ranked.iter().copied().zip(self.answers.iter().copied())
    }

    /// The copy with the highest version that any candidate reported.
    pub fn newest(&self) -> Option<Stat> {
        self.answers.iter().filter_map(|answer| answer.stat()).max_by_key(|stat| stat.version)
    }

    /// What a client is told about the key.
    ///
    /// An overwritable key is a miss if too few owners answered, because its last value may not be among the answers.
    /// Any copy of content is right, so content needs no quorum.
    pub fn newest_with_read_quorum(&self, view: &View, key: &Key) -> Option<Stat> {
        let owners_that_answered = self.candidates.owner_count - self.unanswered_owners().count();
        if key.kind() != Kind::Content && owners_that_answered < view.read_quorum() {
            return None;
        }
        self.newest()
    }

    /// The members that have the newest copy, with the local member first if it is one of them.
    pub fn holders(&self) -> Vec<MemberIndex> {
        let Some(newest) = self.newest() else { return Vec::new() };
        let mut holders: Vec<MemberIndex> = self
            .answers_by_member()
            .filter(|(_, answer)| *answer == Answer::Present(newest))
            .map(|(member, _)| member)
            .collect();
        put_local_first(&mut holders);
        holders
    }

    /// The members that should be sent the newest copy. They are the owners that answered and do not have it, and any
    /// other candidate with an old value that could otherwise come back.
    pub fn stale_members(&self) -> impl Iterator<Item = MemberIndex> {
        let newest = self.newest();
        let is_stale = move |&(member, answer): &(MemberIndex, Answer)| match answer {
            Answer::Present(stat) => Some(stat) != newest,
            Answer::Absent => newest.is_some() && self.candidates.is_owner(member),
            Answer::Unknown => false,
        };
        self.answers_by_member().filter(is_stale).map(|(member, _)| member)
    }

    pub fn unanswered_owners(&self) -> impl Iterator<Item = MemberIndex> {
        let owners = self.answers_by_member().take(self.candidates.owner_count);
        owners.filter(|(_, answer)| *answer == Answer::Unknown).map(|(member, _)| member)
    }

    pub fn did_all_owners_answer(&self) -> bool {
        self.unanswered_owners().next().is_none()
    }
}

/// The keys that one member is asked about, and where the answer for each belongs.
#[derive(Default)]
struct MemberQuery {
    keys: Vec<Key>,
    slots: Vec<AnswerSlot>,
}

struct AnswerSlot {
    /// The key's position among all the keys of the query.
    key_index: usize,
    /// The member's position among that key's candidates.
    rank: usize,
}

/// Asks every candidate of every key, with one call to each member. The result is in the order of `keys`.
pub async fn query(view: &View, keys: &[Key], record_use: RecordUse) -> Vec<ReplicaStates> {
    let mut all_states: Vec<ReplicaStates> =
        keys.iter().map(|key| ReplicaStates::unanswered(view.candidates(key))).collect();

    let mut queries: BTreeMap<MemberIndex, MemberQuery> = BTreeMap::new();
    for (key_index, states) in all_states.iter().enumerate() {
        for (rank, member) in states.candidates.ranked.iter().enumerate() {
            let query = queries.entry(*member).or_default();
            query.keys.push(keys[key_index].clone());
            query.slots.push(AnswerSlot { key_index, rank });
        }
    }

    let calls = queries.iter().map(|(member, query)| view.members[*member].blobs.stat(&query.keys, record_use));
    let results = join_all(calls).await;
    for (query, result) in queries.values().zip(results) {
        let Ok(stats) = result else { continue };
        for (slot, stat) in query.slots.iter().zip(stats) {
            all_states[slot.key_index].answers[slot.rank] = stat.map_or(Answer::Absent, Answer::Present);
        }
    }
    all_states
}

/// Asks every candidate of one key.
pub async fn query_one(view: &View, key: &Key, record_use: RecordUse) -> ReplicaStates {
    query(view, std::slice::from_ref(key), record_use).await.remove(0)
}
