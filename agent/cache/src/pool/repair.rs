//! Copies a key's newest value to the members that should have it and do not.
//! Repair after a read, hinted handoff and rebalancing all make their copies in this way.

use std::time::Duration;

use gleaner_store::{Key, Kind};
use tokio::time::timeout;

use super::Pool;
use super::placement::MemberIndex;
use super::replicas::ReplicaStates;
use super::view::{LOCAL_MEMBER, View};
use crate::{Blob, Error, Event, Payload, ReadOptions, RecordUse, version};

/// A copy is given up once it has taken this long, plus the time that its bytes would take at the lowest rate.
const COPY_BASE_TIMEOUT: Duration = Duration::from_secs(30);
const MIN_COPY_BYTES_PER_SECOND: u64 = 1 << 20;

/// How the repair of one key went.
pub struct RepairOutcome {
    /// The blob's size, once for each copy that was tried.
    pub bytes_sent: u64,
    /// Every owner has the newest value now.
    pub is_fully_replicated: bool,
    /// A member that has the value, or an owner that may lack it, was out of reach. So a later try may do better.
    pub should_retry: bool,
}

impl Pool {
    /// Copies the newest value of `key` to the members that `states` shows to be stale.
    ///
    /// `local_version` is a version that the local shard is known to have. `states` can miss it, because the local
    /// member may no longer be among the key's candidates.
    pub(super) async fn repair(
        &self,
        view: &View,
        key: &Key,
        states: &ReplicaStates,
        local_version: Option<u64>,
    ) -> RepairOutcome {
        let reported_version = states.newest().map(|stat| stat.version);
        // `None` is less than any version, so this also holds if no candidate has the key.
        let is_local_copy_newest = local_version > reported_version;
        let (sources, targets) = if is_local_copy_newest {
            (vec![LOCAL_MEMBER], states.candidates.owners().to_vec())
        } else {
            (states.holders(), states.stale_members().collect())
        };

        let did_all_answer = states.did_all_owners_answer();
        let mut outcome =
            RepairOutcome { bytes_sent: 0, is_fully_replicated: did_all_answer, should_retry: !did_all_answer };
        let min_version = reported_version.unwrap_or(version::NONE);

        for target in targets {
            let found = read_from_any(view, &sources, key, min_version).await;
            outcome.should_retry |= found.is_err();
            let Some(blob) = found.ok().flatten().filter(|blob| self.may_replicate(key, blob.stat.version)) else {
                outcome.is_fully_replicated = false;
                return outcome;
            };

            let stat = blob.stat;
            let payload = Payload { size: Some(stat.size), body: blob.body };
            let time_limit = COPY_BASE_TIMEOUT + Duration::from_secs(stat.size / MIN_COPY_BYTES_PER_SECOND);
            match timeout(time_limit, view.members[target].blobs.put(key, stat.version, payload)).await {
                Ok(Ok(_)) => self.counters.increment(Event::Repaired),
                Ok(Err(Error::Unavailable(_))) | Err(_) => {
                    outcome.is_fully_replicated = false;
                    outcome.should_retry = true;
                }
                Ok(Err(_)) => outcome.is_fully_replicated = false,
            }
            outcome.bytes_sent += stat.size;
        }
        outcome
    }

    /// Content may always be copied, because its digest proves it right. Any other value is copied only if its writer
    /// presented a bearer token, or if anyone may write.
    fn may_replicate(&self, key: &Key, version: u64) -> bool {
        key.kind() == Kind::Content || version::is_authenticated(version) || self.access.get().anonymous_writes
    }
}

/// Reads the blob from the first of `sources` that has it at `min_version` or later.
/// If none does, and one of them was unavailable, that is an error and not a miss.
async fn read_from_any(
    view: &View,
    sources: &[MemberIndex],
    key: &Key,
    min_version: u64,
) -> Result<Option<Blob>, Error> {
    let options = ReadOptions { offset: 0, record_use: RecordUse::No };
    let mut result = Ok(None);
    for source in sources {
        match view.members[*source].blobs.get(key, options).await {
            Ok(Some(blob)) if blob.stat.version >= min_version => return Ok(Some(blob)),
            Err(error @ Error::Unavailable(_)) => result = Err(error),
            Ok(_) | Err(_) => {}
        }
    }
    result
}
