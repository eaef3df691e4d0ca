//! When a standby may take over, and when a leader must stand down. Neither compares wall clocks.
//!
//! A standby times the leader's Lease from when it saw the Lease change. The leader times it from before it sent that
//! change, and stands down a third of a lease early. So the leader has always stopped before a standby starts.

use std::cell::Cell;
use std::time::Duration;

use gleaner_crds::{grant, names};
use jiff::Timestamp;
use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use kube::ResourceExt;
use tokio::time::Instant;

/// One unbroken period as leader.
pub struct Term {
    /// This is a `Cell` because the election extends the term while the leader's loop reads it, both on one task.
    ends_at: Cell<Instant>,
}

impl Term {
    /// The term that a successful write of the Lease gives, if that write was sent at `sent_at`.
    pub fn from_write(sent_at: Instant, lease_duration: Duration) -> Self {
        Self { ends_at: Cell::new(sent_at + lease_duration * 2 / 3) }
    }

    /// Whether the leader must stand down. It asks before it starts any write.
    pub fn has_ended(&self, now: Instant) -> bool {
        self.ends_at.get() <= now
    }

    /// Makes this term last as long as `renewal`, and returns true, unless this term has ended.
    /// After a gap another replica may have led, which would leave this term's state out of date.
    pub fn try_extend(&self, renewal: Term, now: Instant) -> bool {
        if self.has_ended(now) {
            return false;
        }
        self.ends_at.set(renewal.ends_at.get());
        true
    }
}

/// One replica's view of the leader's Lease.
pub struct Contender {
    pub identity: String,
    pub lease_duration: Duration,
    rival: Option<RivalLease>,
}

/// The latest version of the Lease, while another replica holds it.
struct RivalLease {
    resource_version: Option<String>,
    /// The duration that the other replica wrote, which may differ from this replica's.
    duration: Duration,
    first_seen: Instant,
}

impl Contender {
    pub fn new(identity: String, lease_duration: Duration) -> Self {
        Self { identity, lease_duration, rival: None }
    }

    /// Takes in a read of the Lease. `stored` is `None` if the Lease does not exist.
    pub fn observe(&mut self, stored: Option<&Lease>, now: Instant) {
        // A Lease that someone has deleted is still waited out, because its holder may not know yet.
        let Some(lease) = stored else { return };

        let is_held_by_rival = grant::lease_holder(lease).is_some_and(|holder| holder != self.identity);
        if !is_held_by_rival {
            self.rival = None;
            return;
        }

        let resource_version = lease.resource_version();
        let has_changed = self.rival.as_ref().is_none_or(|rival| rival.resource_version != resource_version);
        if has_changed {
            self.rival = Some(RivalLease { resource_version, duration: grant::lease_duration(lease), first_seen: now });
        }
    }

    /// Whether this replica may take or renew the Lease, because no other replica can still be leading.
    pub fn may_write(&self, now: Instant) -> bool {
        self.rival.as_ref().is_none_or(|rival| now.duration_since(rival.first_seen) >= rival.duration)
    }

    /// The Lease that names this replica as the leader. It keeps the version of `stored`, so its write fails if
    /// another replica has written since. `now` is for people to read, and no program compares it with a clock.
    pub fn lease_to_write(&self, stored: Option<Lease>, now: Timestamp) -> Lease {
        let mut lease = stored.unwrap_or_default();
        let is_renewal = grant::lease_holder(&lease) == Some(&self.identity);
        lease.metadata.name = Some(names::LEADER_LEASE.into());

        let spec = lease.spec.get_or_insert_default();
        if !is_renewal {
            spec.holder_identity = Some(self.identity.clone());
            spec.acquire_time = Some(MicroTime(now));
            spec.lease_transitions = Some(spec.lease_transitions.map_or(0, |count| count.saturating_add(1)));
        }
        spec.renew_time = Some(MicroTime(now));
        spec.lease_duration_seconds = i32::try_from(self.lease_duration.as_secs()).ok();
        lease
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::controller::fixtures::seconds;

    const LEASE_DURATION: Duration = Duration::from_secs(15);

    fn contender(identity: &str) -> Contender {
        Contender::new(identity.into(), LEASE_DURATION)
    }

    /// The Lease as it is stored after `holder` has written it.
    fn held_by(holder: &Contender, resource_version: &str) -> Lease {
        let mut lease = holder.lease_to_write(None, Timestamp::UNIX_EPOCH);
        lease.metadata.resource_version = Some(resource_version.into());
        lease
    }

    /// A standby that saw the leader `a` hold version 1 of the Lease at `start`.
    fn standby(start: Instant) -> Contender {
        let mut standby = contender("b");
        standby.observe(Some(&held_by(&contender("a"), "1")), start);
        standby
    }

    fn first_second_to_write(contender: &Contender, start: Instant) -> Option<u64> {
        (0..1000).find(|second| contender.may_write(start + seconds(*second)))
    }

    #[test]
    fn the_first_replica_leads_at_once() {
        let start = Instant::now();
        let mut first = contender("a");
        first.observe(None, start);
        assert!(first.may_write(start));
    }

    #[test]
    fn a_standby_takes_over_one_lease_after_it_first_saw_the_last_renewal() {
        let start = Instant::now();
        let mut standby = standby(start);
        standby.observe(Some(&held_by(&contender("a"), "1")), start + seconds(5));
        assert_eq!(first_second_to_write(&standby, start), Some(15));

        standby.observe(Some(&held_by(&contender("a"), "2")), start + seconds(10));
        assert_eq!(first_second_to_write(&standby, start), Some(25));
    }

    #[test]
    fn a_standby_waits_for_the_leader_s_duration_and_not_its_own() {
        let start = Instant::now();
        let mut standby = contender("b");
        standby.observe(Some(&held_by(&Contender::new("a".into(), seconds(60)), "1")), start);
        assert_eq!(first_second_to_write(&standby, start), Some(60));
    }

    #[test]
    fn a_deleted_lease_is_still_waited_out() {
        let start = Instant::now();
        let mut standby = standby(start);
        standby.observe(None, start + seconds(1));
        assert_eq!(first_second_to_write(&standby, start), Some(15));
    }

    #[test]
    fn a_lease_that_was_resigned_or_is_this_replica_s_own_may_be_written_at_once() {
        let start = Instant::now();
        let mut resigned = held_by(&contender("a"), "2");
        resigned.spec.as_mut().unwrap().holder_identity = None;
        for lease in [resigned, held_by(&contender("b"), "2")] {
            let mut standby = standby(start);
            standby.observe(Some(&lease), start);
            assert!(standby.may_write(start));
        }
    }

    #[test]
    fn a_leader_stands_down_a_third_of_a_lease_before_any_standby_may_take_over() {
        let sent_at = Instant::now();
        let term = Term::from_write(sent_at, LEASE_DURATION);
        assert!(!term.has_ended(sent_at + seconds(9)));
        assert!(term.has_ended(sent_at + seconds(10)));
        assert_eq!(first_second_to_write(&standby(sent_at), sent_at), Some(15));
    }

    #[test]
    fn a_renewal_extends_a_term_from_when_it_was_sent() {
        let start = Instant::now();
        let term = Term::from_write(start, LEASE_DURATION);
        assert!(term.try_extend(Term::from_write(start + seconds(5), LEASE_DURATION), start + seconds(9)));
        assert!(!term.has_ended(start + seconds(14)));
        assert!(term.has_ended(start + seconds(15)));
    }

    #[test]
    fn a_renewal_that_is_answered_after_the_term_has_ended_does_not_revive_it() {
        let start = Instant::now();
        let term = Term::from_write(start, LEASE_DURATION);
        assert!(!term.try_extend(Term::from_write(start + seconds(9), LEASE_DURATION), start + seconds(10)));
        assert!(term.has_ended(start + seconds(10)));
    }

    #[test]
    fn a_write_names_the_version_that_it_replaces_and_only_a_takeover_is_a_transition() {
        let later = Timestamp::UNIX_EPOCH + seconds(100);
        for (identity, transitions, acquired) in [("a", 0, Timestamp::UNIX_EPOCH), ("b", 1, later)] {
            let lease = contender(identity).lease_to_write(Some(held_by(&contender("a"), "7")), later);
            assert_eq!(lease.resource_version().as_deref(), Some("7"));
            assert_eq!(grant::lease_holder(&lease), Some(identity));

            let spec = lease.spec.unwrap();
            assert_eq!(spec.lease_transitions, Some(transitions));
            assert_eq!(spec.acquire_time, Some(MicroTime(acquired)));
            assert_eq!(spec.renew_time, Some(MicroTime(later)));
        }
    }
}
