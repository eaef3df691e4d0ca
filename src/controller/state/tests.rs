//! How changes in the cluster alter the leader's state.

use gleaner_crds::grant::{Stage, Token};
use gleaner_crds::names;
use gleaner_crds::shard::{CacheShardStatus, Claim, Outcome};

use super::*;
use crate::controller::fixtures::*;
use crate::controller::ledger::{ReleasedToken, WriteResult};
use crate::schedule::{Decision, ReleaseReason};
use crate::signals::SignalsError;

fn skip(state: &State, node: &str) -> Option<Skip> {
    state.planner.assessment(&shard_name(node)).unwrap().skip
}

/// Plans once. A grant is shown as its node's name, and a revocation as that name after a minus sign.
fn plan(state: &mut State, second: u64) -> Vec<String> {
    state.defer_unreported_policies(at(second));
    let show = |decision| match decision {
        Decision::Grant { holding, .. } => holding.node.to_string(),
        Decision::Revoke(holding) => format!("-{}", holding.node),
    };
    state.planner.plan(at(second)).into_iter().map(show).collect()
}

/// A state in which the one shard, on the node `a`, is waiting for a token.
fn waiting() -> State {
    let mut state = state_with_shards(&policy(), &["a"]);
    report_status(&mut state, "a", status_with_work(), at(0));
    state
}

/// The same state once the planner has granted the token.
fn working() -> State {
    let mut state = waiting();
    assert_eq!(plan(&mut state, 0), ["a"]);
    state
}

fn claim(outcome: Option<Outcome>) -> CacheShardStatus {
    CacheShardStatus { claim: Some(Claim { token: 1, heartbeat: 0, outcome }), ..status_with_work() }
}

/// Stores the Lease of the node `a`, and returns the tokens that this frees. `stage` is what it must say of the token.
fn store_lease(state: &mut State, second: u64, stage: Option<Stage>) -> Vec<ReleasedToken> {
    let write = state.ledger.take_due_writes(seconds(second)).pop().unwrap();
    assert_eq!(write.grant.shards.values().next().map(|token| &token.stage), stage.as_ref());
    let version = stage.map(|_| LeaseVersion { uid: "u".into(), resource_version: second.to_string() });
    state.ledger.finish_write("a", WriteResult::Stored(version), seconds(second))
}

/// A Lease from an earlier leader, with a confirmed token for the shard on `node`.
fn inherited_lease(node: &str) -> Lease {
    let stage = Stage::Confirmed { agent: "agent-1".into() };
    let token = Token { id: 1, tokens: 1, policy: POLICY.into(), generation: 1, stage };
    let grant = Grant { epoch: 2, shards: [(shard_name(node).to_string(), token)].into() };
    let mut lease = grant.to_lease(node, seconds(15), at(0).wall);
    lease.metadata.uid = Some("u".into());
    lease.metadata.resource_version = Some("1".into());
    lease
}

#[test]
fn a_shard_is_created_whether_its_node_or_its_policy_comes_first() {
    let mut node_first = empty_state();
    node_first.set_node("a".into(), Some(node()), at(0));
    node_first.set_policy(POLICY.into(), Some(policy()), at(0));

    let mut policy_first = empty_state();
    policy_first.set_policy(POLICY.into(), Some(policy()), at(0));
    policy_first.set_node("a".into(), Some(node()), at(0));
    policy_first.set_node("unselected".into(), Some(Node::default()), at(0));

    for mut state in [node_first, policy_first] {
        assert!(matches!(&take_writes(&mut state)[..], [ShardWrite::Create(shard)] if shard.spec.node_name == "a"));
    }
}

#[test]
fn a_node_that_is_removed_or_no_longer_selected_loses_its_job_and_its_shard() {
    for node in [None, Some(Node::default())] {
        let mut state = working();
        state.set_node("a".into(), node, at(1));
        assert_eq!(plan(&mut state, 1), ["-a"]);
        assert_eq!(take_writes(&mut state), [ShardWrite::Delete { uid: "a-uid".into() }]);
    }
}

#[test]
fn a_cordoned_node_loses_its_job_and_keeps_its_shard() {
    let mut state = working();
    state.set_node("a".into(), Some(Node { is_cordoned: true, ..node() }), at(1));
    assert_eq!(plan(&mut state, 1), ["-a"]);
    assert_eq!(take_writes(&mut state), []);
}

#[test]
fn an_unchanged_node_or_a_policy_s_new_status_causes_no_work() {
    let mut state = waiting();
    state.set_node("a".into(), Some(node()), at(1));
    state.set_policy(POLICY.into(), Some(GcPolicy { status: Some(Default::default()), ..policy() }), at(1));
    assert!(state.planner.take_changed().is_empty());
    assert!(!state.backlog.has_work_for(POLICY));
}

#[test]
fn a_policy_that_is_deleted_or_being_deleted_loses_its_jobs_and_its_shards() {
    let being_deleted = edited_policy(|policy| policy.metadata.deletion_timestamp = deletion_time());
    for policy in [None, Some(being_deleted)] {
        let mut state = working();
        state.set_policy(POLICY.into(), policy, at(1));
        assert_eq!(plan(&mut state, 1), ["-a"]);
        assert_eq!(take_writes(&mut state), [ShardWrite::Delete { uid: "a-uid".into() }]);
        assert_eq!(state.planner.tokens_held(POLICY), 1, "the token counts until it is released");
    }
}

#[test]
fn an_unreadable_policy_loses_its_jobs_and_keeps_its_shards() {
    let mut state = working();
    state.set_unreadable_policy(policy().metadata, "unknown variant", at(1));
    assert_eq!(plan(&mut state, 1), ["-a"]);
    assert_eq!(take_writes(&mut state), []);
}

#[test]
fn a_new_shard_spec_stops_the_job_before_it_is_written() {
    let mut state = working();
    state.set_policy(POLICY.into(), Some(edited_policy(|policy| policy.spec.dry_run = true)), at(1));
    assert_eq!(plan(&mut state, 1), ["-a"]);
    assert!(matches!(&take_writes(&mut state)[..], [ShardWrite::Update(shard)] if shard.spec.dry_run));
}

#[test]
fn a_write_of_labels_or_annotations_does_not_stop_the_job() {
    let mut state = working();
    let mut requested = policy();
    requested.annotations_mut().insert(names::RUN_NOW.into(), "1".into());
    state.set_policy(POLICY.into(), Some(requested), at(1));
    assert!(matches!(take_writes(&mut state)[..], [ShardWrite::Annotate { .. }]));

    edit_shard(&mut state, "a", at(1), |shard| shard.labels_mut().retain(|key, _| key != names::POLICY_LABEL));
    assert!(matches!(take_writes(&mut state)[..], [ShardWrite::Update(_)]));
    assert!(plan(&mut state, 1).is_empty());
}

#[test]
fn a_deleted_shard_loses_its_job_leaves_the_summary_and_is_created_again() {
    let mut state = working();
    state.set_shard(shard_name("a"), None, at(1));
    assert_eq!(plan(&mut state, 1), ["-a"]);
    assert_eq!(state.policies[POLICY].summary.shard_count(), 0);
    assert!(matches!(take_writes(&mut state)[..], [ShardWrite::Create(_)]));
}

#[test]
fn a_new_shard_of_the_same_name_does_not_keep_the_old_one_s_token() {
    let mut state = working();
    edit_shard(&mut state, "a", at(1), |shard| shard.metadata.uid = Some("another-uid".into()));
    assert_eq!(plan(&mut state, 1), ["-a"]);
}

#[test]
fn a_shard_that_names_no_policy_is_scheduled_by_the_default_policy() {
    let mut state = empty_state();
    state.set_node("a".into(), Some(node()), at(0));
    assert!(!state.policies[""].is_in_use());

    let mut shard = created_shard(&policy(), "a");
    shard.metadata.owner_references = None;
    shard.spec.policy = None;
    shard.status = Some(status_with_work());
    state.set_shard(shard_name("a"), Some(shard), at(0));
    state.update_summaries();
    assert!(state.policies[""].is_in_use());

    state.set_signals(&Name::default(), Signals::NotConfigured, at(0));
    assert_eq!(plan(&mut state, 0), ["a"]);
    assert_eq!(take_writes(&mut state), []);
}

#[test]
fn new_queries_stop_grants_until_they_are_answered() {
    let mut state = waiting();
    let own_query = gleaner_crds::policy::Signals { pressure: Some("load".into()), ..Default::default() };
    state.set_policy(POLICY.into(), Some(edited_policy(|policy| policy.spec.signals = Some(own_query))), at(1));
    assert_eq!(skip(&state, "a"), Some(Skip::NoSignal));
    assert!(plan(&mut state, 1).is_empty());

    state.set_signals(&POLICY.into(), Signals::NotConfigured, at(2));
    assert_eq!(plan(&mut state, 2), ["a"]);
}

#[test]
fn an_outage_of_prometheus_stops_no_job_and_an_invalid_query_does() {
    let mut state = working();
    state.set_signals(&POLICY.into(), Signals::Failed(SignalsError::Unavailable("down".into())), at(1));
    assert!(plan(&mut state, 1).is_empty());
    state.set_signals(&POLICY.into(), Signals::Failed(SignalsError::InvalidQuery("bad".into())), at(2));
    assert_eq!(plan(&mut state, 2), ["-a"]);
}

#[test]
fn a_rescore_does_not_check_the_shards_against_their_templates() {
    let mut state = waiting();
    edit_shard(&mut state, "a", at(1), |shard| shard.spec.suspend = true);
    assert_eq!(take_writes(&mut state).len(), 1);

    state.set_signals(&POLICY.into(), Signals::NotConfigured, at(2));
    assert!(!state.backlog.has_work_for(POLICY));
    assert_eq!(skip(&state, "a"), Some(Skip::NotReported), "the shard is still outdated");
}

#[test]
fn grants_wait_until_every_agent_has_reported_or_five_seconds_have_passed() {
    let half_reported = || {
        let mut state = state_with_shards(&policy(), &["a", "b"]);
        report_status(&mut state, "a", status_with_work(), at(0));
        assert!(plan(&mut state, 4).is_empty());
        state
    };
    assert_eq!(plan(&mut half_reported(), 5), ["a"]);

    let mut state = half_reported();
    report_status(&mut state, "b", status_with_work(), at(4));
    assert_eq!(plan(&mut state, 4).len(), 2);
}

#[test]
fn a_silent_agent_is_trusted_again_when_its_status_changes() {
    let mut state = working();
    state.planner.release(&shard_name("a"), ReleaseReason::Unanswered, at(1));
    report_status(&mut state, "a", status_with_work(), at(2));
    assert_eq!(skip(&state, "a"), Some(Skip::AgentSilent));

    report_status(&mut state, "a", CacheShardStatus { used_bytes: 2000, ..status_with_work() }, at(2));
    assert_eq!(skip(&state, "a"), Some(Skip::NoTokens));
}

#[test]
fn a_token_goes_from_the_planner_to_the_lease_and_comes_back_through_the_status() {
    let mut state = waiting();
    let Some(Decision::Grant { holding, .. }) = state.planner.plan(at(0)).pop() else { panic!("expected a grant") };
    state.ledger.offer(&holding, 1, seconds(0));
    assert_eq!(store_lease(&mut state, 0, Some(Stage::Offered)), []);

    report_status(&mut state, "a", claim(None), at(1));
    assert_eq!(store_lease(&mut state, 1, Some(Stage::Confirmed { agent: "agent-1".into() })), []);

    report_status(&mut state, "a", claim(Some(Outcome::Finished)), at(2));
    assert_eq!(state.planner.tokens_held(POLICY), 1, "the token counts until the Lease is gone");
    assert_eq!(
        store_lease(&mut state, 2, None),
        [ReleasedToken { shard: shard_name("a"), why: ReleaseReason::Finished }]
    );
}

#[test]
fn inherited_tokens_are_counted_and_those_over_the_budget_are_revoked() {
    let policy = edited_policy(|policy| policy.spec.scheduling.fleet_tokens = 1);
    let mut state = state_with_shards(&policy, &["a", "b"]);
    for node in ["a", "b"] {
        report_status(&mut state, node, claim(None), at(0));
        state.adopt_lease(&inherited_lease(node), at(0)).unwrap();
    }
    assert_eq!(state.planner.tokens_held(POLICY), 2);
    assert_eq!(plan(&mut state, 0), ["-b"]);
}

#[test]
fn a_job_that_ended_between_two_leaders_is_released_by_the_first_write() {
    let mut state = waiting();
    report_status(&mut state, "a", claim(Some(Outcome::Hot)), at(0));
    state.adopt_lease(&inherited_lease("a"), at(0)).unwrap();
    assert_eq!(store_lease(&mut state, 0, None), [ReleasedToken { shard: shard_name("a"), why: ReleaseReason::Hot }]);
}

#[test]
fn a_lease_whose_tokens_cannot_be_counted_is_an_error() {
    let mut lease = inherited_lease("a");
    lease.annotations_mut().insert(grant::ANNOTATION.into(), "v9 {}".into());
    assert!(waiting().adopt_lease(&lease, at(0)).is_err());
}

#[test]
fn the_scoreboard_of_a_deleted_policy_does_not_count_for_a_new_one_of_the_same_name() {
    let mut state = state_with_shards(&policy(), &["a"]);
    let start_write = |state: &mut State, second| {
        state.policies.get_mut(POLICY).unwrap().published.start_scoreboard_write(1, 1, seconds(60), seconds(second))
    };
    assert!(start_write(&mut state, 0));
    let recreated = edited_policy(|policy| policy.metadata.uid = Some("new-uid".into()));
    state.set_policy(POLICY.into(), Some(recreated), at(1));

    state.finish_scoreboard_write(POLICY, "policy-uid", Some(1));
    assert!(start_write(&mut state, 10));
    state.finish_scoreboard_write(POLICY, "new-uid", Some(1));
    assert!(!start_write(&mut state, 20));
}
