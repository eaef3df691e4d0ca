//! The shards that may need a write, and the order and pace at which the leader gets to them.
//!
//! The backlog holds names and not writes. Each write is worked out when its shard's turn comes, from the state at
//! that time.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use gleaner_daemon::cluster::CallError;

use super::shard_write::{Origin, ShardWrite};
use crate::schedule::Name;

const MAX_WRITES_IN_FLIGHT: usize = 16;
/// A shard that was created and has not come back through the watch after this long is checked again.
const WATCH_TIMEOUT: Duration = Duration::from_secs(30);
/// After a write fails, all of its policy's writes wait this long.
const RETRY_INTERVAL: Duration = Duration::from_secs(2);

/// The shards that are waiting for a write, are being written, or have just been created.
#[derive(Default)]
pub struct Backlog {
    /// By policy, and then by shard.
    waiting: BTreeMap<Name, BTreeMap<Name, Origin>>,
    /// The policy of each shard that is being written.
    in_flight: HashMap<Name, Name>,
    /// By shard.
    unseen: HashMap<Name, UnseenShard>,
    /// By policy. A successful write under that policy clears it, and so does the end of its work.
    last_failures: BTreeMap<Name, FailedWrite>,
}

/// A shard that was created and has yet to come back through the watch.
struct UnseenShard {
    origin: Origin,
    check_again_at: Duration,
}

struct FailedWrite {
    error: CallError,
    retry_at: Duration,
}

impl Backlog {
    pub fn push(&mut self, shard: Name, origin: Origin) {
        self.waiting.entry(origin.policy.clone()).or_default().insert(shard, origin);
    }

    /// Takes the name and origin of the next shard to check, if another write may start.
    /// The policy with the least to do goes first, so that a large one holds up no other.
    pub fn pop(&mut self, now: Duration) -> Option<(Name, Origin)> {
        self.requeue_unseen(now);
        self.waiting.retain(|_, shards| !shards.is_empty());
        self.forget_failures_without_work();
        if self.in_flight.len() >= MAX_WRITES_IN_FLIGHT {
            return None;
        }

        let may_write = |policy: &Name| self.last_failures.get(policy).is_none_or(|failure| failure.retry_at <= now);
        let writable = self.waiting.iter_mut().filter(|(policy, _)| may_write(policy));
        let next_of_each_policy = writable.filter_map(|(_, shards)| {
            let next = shards.keys().find(|shard| !self.in_flight.contains_key(*shard))?.clone();
            Some((shards, next))
        });
        let (shards, next) = next_of_each_policy.min_by_key(|(shards, _)| shards.len())?;
        shards.remove_entry(&next)
    }

    /// A write that failed may turn out not to be needed, and then no success follows it.
    fn forget_failures_without_work(&mut self) {
        let mut failures = std::mem::take(&mut self.last_failures);
        failures.retain(|policy, _| self.has_work_for(policy));
        self.last_failures = failures;
    }

    fn requeue_unseen(&mut self, now: Duration) {
        let overdue: Vec<_> = self.unseen.extract_if(|_, unseen| unseen.check_again_at <= now).collect();
        for (shard, unseen) in overdue {
            self.push(shard, unseen.origin);
        }
    }

    /// Records that the watch has brought a change to `shard`.
    pub fn mark_seen(&mut self, shard: &str) {
        self.unseen.remove(shard);
    }

    /// Records that `write` has been sent. The shard gets no other write until [`Self::finish_write`].
    pub fn start_write(&mut self, shard: Name, origin: &Origin, write: &ShardWrite, now: Duration) {
        if matches!(write, ShardWrite::Create(_)) {
            self.unseen
                .insert(shard.clone(), UnseenShard { origin: origin.clone(), check_again_at: now + WATCH_TIMEOUT });
        }
        self.in_flight.insert(shard, origin.policy.clone());
    }

    /// Records how a write went. If it failed, the shard goes back into the backlog.
    pub fn finish_write(&mut self, shard: Name, origin: Origin, result: Result<(), CallError>, now: Duration) {
        self.in_flight.remove(&shard);
        match result {
            Ok(()) => {
                self.last_failures.remove(&origin.policy);
            }
            Err(error) => {
                self.last_failures.insert(origin.policy.clone(), FailedWrite { error, retry_at: now + RETRY_INTERVAL });
                self.unseen.remove(&shard);
                self.push(shard, origin);
            }
        }
    }

    /// Whether any of `policy`'s shards is waiting, is being written, or has yet to come back through the watch.
    pub fn has_work_for(&self, policy: &str) -> bool {
        self.waiting.get(policy).is_some_and(|shards| !shards.is_empty())
            || self.in_flight.values().any(|other| **other == *policy)
            || self.unseen.values().any(|unseen| *unseen.origin.policy == *policy)
    }

    /// Why `policy`'s last write failed, for as long as the policy has work here.
    pub fn last_error(&self, policy: &str) -> Option<&CallError> {
        let failure = self.last_failures.get(policy)?;
        self.has_work_for(policy).then_some(&failure.error)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::controller::fixtures::{POLICY, created_shard, origin, policy, seconds};

    fn backlog_of(shards: &[&str]) -> Backlog {
        let mut backlog = Backlog::default();
        for shard in shards {
            backlog.push((*shard).into(), origin(shard));
        }
        backlog
    }

    fn push_under_other_policy(backlog: &mut Backlog, shard: &str) {
        backlog.push(shard.into(), Origin { policy: "other".into(), ..origin(shard) });
    }

    /// Starts a deletion of the next shard, and returns its name.
    fn start_next(backlog: &mut Backlog, second: u64) -> Option<String> {
        let (shard, origin) = backlog.pop(seconds(second))?;
        backlog.start_write(shard.clone(), &origin, &ShardWrite::Delete { uid: "u".into() }, seconds(second));
        Some(shard.to_string())
    }

    #[test]
    fn a_large_policy_does_not_hold_up_a_small_one() {
        let mut backlog = backlog_of(&["z"]);
        push_under_other_policy(&mut backlog, "a");
        push_under_other_policy(&mut backlog, "b");
        assert_eq!(start_next(&mut backlog, 0).as_deref(), Some("z"));
    }

    #[test]
    fn at_most_sixteen_writes_are_in_flight() {
        let mut backlog = Backlog::default();
        for index in 0..20 {
            backlog.push(index.to_string().into(), origin("a"));
        }
        assert_eq!(std::iter::from_fn(|| start_next(&mut backlog, 0)).count(), 16);
        backlog.finish_write("0".into(), origin("a"), Ok(()), seconds(0));
        assert_eq!(std::iter::from_fn(|| start_next(&mut backlog, 0)).count(), 1);
    }

    #[test]
    fn a_shard_has_one_write_in_flight_at_a_time() {
        let mut backlog = backlog_of(&["a"]);
        start_next(&mut backlog, 0);
        backlog.push("a".into(), origin("a"));
        assert_eq!(start_next(&mut backlog, 0), None);
        backlog.finish_write("a".into(), origin("a"), Ok(()), seconds(0));
        assert_eq!(start_next(&mut backlog, 0).as_deref(), Some("a"));
    }

    #[test]
    fn a_failed_write_pauses_only_its_own_policy_and_is_then_retried() {
        let mut backlog = backlog_of(&["a", "b"]);
        start_next(&mut backlog, 0);
        backlog.finish_write("a".into(), origin("a"), Err(CallError::TimedOut), seconds(0));
        assert!(backlog.last_error(POLICY).is_some());

        push_under_other_policy(&mut backlog, "c");
        assert_eq!(start_next(&mut backlog, 1).as_deref(), Some("c"));
        assert_eq!(start_next(&mut backlog, 1), None);

        assert_eq!(start_next(&mut backlog, 2).as_deref(), Some("a"));
        backlog.finish_write("a".into(), origin("a"), Ok(()), seconds(2));
        assert!(backlog.last_error(POLICY).is_none());
    }

    #[test]
    fn a_created_shard_is_unfinished_work_until_the_watch_shows_it() {
        let after_creation = || {
            let mut backlog = Backlog::default();
            let create = ShardWrite::Create(created_shard(&policy(), "a"));
            backlog.start_write("a".into(), &origin("a"), &create, seconds(0));
            backlog.finish_write("a".into(), origin("a"), Ok(()), seconds(0));
            assert!(backlog.has_work_for(POLICY));
            backlog
        };

        let mut seen = after_creation();
        seen.mark_seen("a");
        assert!(!seen.has_work_for(POLICY));

        let mut never_seen = after_creation();
        assert_eq!(start_next(&mut never_seen, 29), None);
        assert_eq!(start_next(&mut never_seen, 30).as_deref(), Some("a"));
    }

    #[test]
    fn the_error_of_a_write_that_is_no_longer_needed_is_not_shown_with_later_work() {
        let mut backlog = backlog_of(&["a"]);
        start_next(&mut backlog, 0);
        backlog.finish_write("a".into(), origin("a"), Err(CallError::TimedOut), seconds(0));
        // The shard's turn comes, and it needs no write.
        while backlog.pop(seconds(2)).is_some() {}

        backlog.push("b".into(), origin("b"));
        assert!(backlog.last_error(POLICY).is_none());
    }
}
