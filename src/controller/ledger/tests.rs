//! Each test follows one token, for the shard `s` on the node `n`.

use gleaner_crds::shard::{Claim, Outcome};

use super::*;

const LEASE_DURATION: Duration = Duration::from_secs(15);

fn at(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

fn version() -> LeaseVersion {
    LeaseVersion { uid: "u".into(), resource_version: "1".into() }
}

fn status(agent: &str, heartbeat: i32, outcome: Option<Outcome>) -> CacheShardStatus {
    CacheShardStatus { agent: agent.into(), claim: Some(Claim { token: 1, heartbeat, outcome }), ..Default::default() }
}

/// Stores whatever is due, and returns the stage that was written and what was released.
fn store(ledger: &mut Ledger, second: u64) -> (Option<Stage>, Vec<ReleaseReason>) {
    let Some(write) = ledger.take_due_writes(at(second)).pop() else { return (None, vec![]) };
    let stage = write.grant.shards.get("s").map(|token| token.stage.clone());
    let released = ledger.finish_write("n", WriteResult::Stored(stage.as_ref().map(|_| version())), at(second));
    (stage, released.into_iter().map(|token| token.why).collect())
}

/// The first second from `start` on at which the token is released.
fn released_at(ledger: &mut Ledger, start: u64) -> (u64, ReleaseReason) {
    (start..200).find_map(|second| store(ledger, second).1.pop().map(|why| (second, why))).unwrap()
}

fn offered() -> Ledger {
    let mut ledger = Ledger::new(LEASE_DURATION, 0);
    ledger.offer(&Holding { shard: "s".into(), node: "n".into(), policy: "p".into(), tokens: 1 }, 1, at(0));
    assert_eq!(store(&mut ledger, 0).0, Some(Stage::Offered));
    ledger
}

fn confirmed() -> Ledger {
    let mut ledger = offered();
    ledger.observe_status("n", "s", &status("a", 0, None), at(0));
    assert_eq!(store(&mut ledger, 0).0, Some(Stage::Confirmed { agent: "a".into() }));
    ledger
}

#[test]
fn a_returned_token_is_free_as_soon_as_its_lease_is_gone() {
    let mut ledger = confirmed();
    ledger.observe_status("n", "s", &status("a", 0, Some(Outcome::Finished)), at(1));
    assert_eq!(store(&mut ledger, 1), (None, vec![ReleaseReason::Finished]));
    assert!(ledger.take_due_writes(at(100)).is_empty());
}

#[test]
fn an_offer_that_nobody_claims_is_withdrawn_without_waiting_for_expiry() {
    assert_eq!(released_at(&mut offered(), 1), (6, ReleaseReason::Unanswered));
}

#[test]
fn a_claim_that_comes_after_the_withdrawal_is_not_confirmed() {
    let mut ledger = offered();
    ledger.revoke("n", "s", at(1));
    ledger.observe_status("n", "s", &status("a", 0, None), at(1));
    assert_eq!(store(&mut ledger, 1), (None, vec![ReleaseReason::Withdrawn]));
}

#[test]
fn expiry_is_timed_from_when_the_revocation_was_stored() {
    let mut ledger = confirmed();
    ledger.revoke("n", "s", at(1));
    for second in 1..60 {
        ledger.take_due_writes(at(second));
        assert_eq!(ledger.finish_write("n", WriteResult::Unknown, at(second)), []);
    }
    assert_eq!(released_at(&mut ledger, 60), (80, ReleaseReason::Withdrawn));
}

#[test]
fn a_token_is_renewed_only_while_its_agent_shows_life() {
    let mut ledger = confirmed();
    for second in 1..=60 {
        ledger.observe_status("n", "s", &status("a", second as i32 / 5, None), at(second));
        assert!(matches!(store(&mut ledger, second).0, None | Some(Stage::Confirmed { .. })));
    }
    assert_eq!(released_at(&mut ledger, 61), (96, ReleaseReason::Unanswered));
}

#[test]
fn a_second_agent_on_the_node_cannot_return_the_first_one_s_token() {
    let mut ledger = confirmed();
    ledger.observe_status("n", "s", &status("b", 0, Some(Outcome::Finished)), at(1));
    assert_eq!(released_at(&mut ledger, 1).0, 21);
}

#[test]
fn a_lease_deleted_by_hand_comes_back_revoked() {
    let mut ledger = confirmed();
    ledger.take_due_writes(at(3));
    ledger.finish_write("n", WriteResult::Conflict(None), at(3));
    assert_eq!(store(&mut ledger, 3).0, Some(Stage::Revoked { agent: "a".into() }));
}

#[test]
fn an_inherited_offer_is_waited_out_on_the_old_leader_s_lease() {
    let token = Token { id: 1, tokens: 1, policy: "p".into(), generation: 1, stage: Stage::Offered };
    let grant = Grant { epoch: 2, shards: [("s".into(), token)].into() };
    let mut ledger = Ledger::new(LEASE_DURATION, 100);
    assert_eq!(ledger.adopt("n".into(), grant, at(60), version(), at(0)).len(), 1);
    assert_eq!(released_at(&mut ledger, 0).0, 80);
}

#[test]
fn an_outcome_frees_an_inherited_offer_only_if_no_late_confirmation_was_stored() {
    let returned = || {
        let token = Token { id: 1, tokens: 1, policy: "p".into(), generation: 1, stage: Stage::Offered };
        let grant = Grant { epoch: 2, shards: [("s".into(), token)].into() };
        let mut ledger = Ledger::new(LEASE_DURATION, 100);
        ledger.adopt("n".into(), grant, LEASE_DURATION, version(), at(0));
        ledger.observe_status("n", "s", &status("b", 0, Some(Outcome::Interrupted)), at(0));
        ledger
    };
    assert_eq!(released_at(&mut returned(), 0).0, 0);

    // The old leader's write may have confirmed the token to another process than the one that has returned it.
    let mut ledger = returned();
    ledger.take_due_writes(at(0));
    ledger.finish_write("n", WriteResult::Conflict(Some(version())), at(0));
    ledger.observe_status("n", "s", &status("b", 0, Some(Outcome::Interrupted)), at(0));
    assert_eq!(released_at(&mut ledger, 0).0, 20);
}

#[test]
fn no_outcome_frees_an_offer_that_has_been_inherited_twice() {
    // The leader in between revoked it with no name, perhaps over the first leader's late confirmation.
    let stage = Stage::Revoked { agent: String::new() };
    let token = Token { id: 1, tokens: 1, policy: "p".into(), generation: 1, stage };
    let grant = Grant { epoch: 2, shards: [("s".into(), token)].into() };
    let mut ledger = Ledger::new(LEASE_DURATION, 100);
    ledger.adopt("n".into(), grant, LEASE_DURATION, version(), at(0));
    ledger.observe_status("n", "s", &status("b", 0, Some(Outcome::Interrupted)), at(0));
    assert_eq!(released_at(&mut ledger, 0).0, 20);
}

#[test]
fn a_revoked_token_stays_taken_while_its_agent_is_still_stopping() {
    let mut ledger = confirmed();
    ledger.revoke("n", "s", at(1));
    for second in 1..=100 {
        ledger.observe_status("n", "s", &status("a", second as i32, None), at(second));
        assert_eq!(store(&mut ledger, second).1, []);
    }
    assert_eq!(released_at(&mut ledger, 101).0, 116);
}
