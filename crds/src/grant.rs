//! The grant: all the tokens that one node holds, and how the node's Lease carries them.
//!
//! A token is good for one job on one shard. The controller writes it as `Offered`, and the agent claims it in the
//! shard's status. The controller then confirms it to that one agent process, which runs the job and returns the token,
//! again in the status. `docs/architecture.md` explains why this keeps the budget without comparing clocks.
//!
//! The agent's rules for trusting a grant are here too, so that the controller's simulation of the protocol runs them.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{MicroTime, ObjectMeta};
use serde::{Deserialize, Serialize};

use crate::names;

/// The annotation that holds the grant. Its value is the format's version, a space, and JSON.
pub const ANNOTATION: &str = "gleaner.dev/grant";
/// The label on every Lease that carries a grant.
pub const LABEL: &str = "gleaner.dev/grant";
/// The version of the grant's format. It starts the annotation, and is the value of the label.
const VERSION: &str = "v1";
/// How many times an agent reads the Lease in one lease duration while the node has tokens.
const READS_PER_LEASE: u32 = 10;

/// All the tokens that one node holds. Only the controller writes a grant.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Grant {
    /// A number that changes with every write, so that an agent can tell a renewal from a second read of the same
    /// Lease.
    pub epoch: i64,
    /// The token of each shard that has one, by the name of the CacheShard.
    pub shards: BTreeMap<String, Token>,
}

/// The controller's permission to run one job on one shard.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Token {
    /// The number by which the agent's claim names this token. It is never used twice.
    pub id: i64,
    /// How many tokens the job counts as in each budget: one, or two for a heavy job.
    pub tokens: u32,
    /// The policy whose `fleetTokens` the job counts against. It is empty for a shard with no policy.
    pub policy: String,
    /// The generation of the CacheShard that the job was planned for.
    pub generation: i64,
    #[serde(flatten)]
    pub stage: Stage,
}

/// How far a token has got between its offer and its return.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "stage")]
pub enum Stage {
    /// No job may start yet, so the controller can take the token back at once.
    Offered,
    /// The named agent process may work for as long as it sees fresh renewals.
    Confirmed { agent: String },
    /// The job must stop. The token still counts until it is returned or has surely expired.
    Revoked { agent: String },
}

/// Why no grant can be read from a Lease.
#[derive(Debug, thiserror::Error)]
pub enum GrantError {
    #[error("the Lease has no {ANNOTATION} annotation")]
    Missing,
    #[error("the grant has format {0:?}, and this program reads {VERSION}: upgrade it")]
    Version(String),
    #[error("the grant is damaged: {0}")]
    Damaged(#[from] serde_json::Error),
}

impl Grant {
    /// Reads the grant that `lease` carries.
    pub fn from_lease(lease: &Lease) -> Result<Self, GrantError> {
        let annotation = lease.metadata.annotations.as_ref().and_then(|annotations| annotations.get(ANNOTATION));
        let (version, json) = annotation.and_then(|text| text.split_once(' ')).ok_or(GrantError::Missing)?;
        if version != VERSION {
            return Err(GrantError::Version(version.into()));
        }
        Ok(serde_json::from_str(json)?)
    }

    /// Builds the Lease that carries this grant to `node`, and that lasts for `duration` from each renewal.
    ///
    /// `now` goes into `renewTime` for people to read. No program compares it with a clock.
    pub fn to_lease(&self, node: &str, duration: Duration, now: Timestamp) -> Lease {
        let json = serde_json::to_string(self).expect("a map with string keys");
        Lease {
            metadata: ObjectMeta {
                name: Some(names::grant_lease_name(node)),
                labels: Some([(LABEL.into(), VERSION.into())].into()),
                annotations: Some([(ANNOTATION.into(), format!("{VERSION} {json}"))].into()),
                ..ObjectMeta::default()
            },
            spec: Some(LeaseSpec {
                holder_identity: Some(node.into()),
                lease_duration_seconds: Some(i32::try_from(duration.as_secs()).unwrap_or(i32::MAX)),
                renew_time: Some(MicroTime(now)),
                ..LeaseSpec::default()
            }),
        }
    }
}

/// How long one renewal of `lease` lasts. It is zero if the Lease gives no valid duration.
pub fn lease_duration(lease: &Lease) -> Duration {
    let seconds = lease.spec.as_ref().and_then(|spec| spec.lease_duration_seconds);
    Duration::from_secs(seconds.and_then(|seconds| u64::try_from(seconds).ok()).unwrap_or(0))
}

/// Who holds `lease`, if anyone does: the node for a grant, or the leading controller for the leader's Lease.
pub fn lease_holder(lease: &Lease) -> Option<&str> {
    lease.spec.as_ref()?.holder_identity.as_deref().filter(|holder| !holder.is_empty())
}

/// What one read of the Lease showed, and what follows from it and the reads before it.
///
/// The controller changes the grant's `epoch` number with every write. If a read finds a new epoch, that write came
/// after the previous read was sent, and it may have come at once. So the grant is taken to be valid for one lease
/// duration from the moment when the previous read was sent.
#[derive(Clone, Debug, Default)]
pub struct LeaseReading {
    grant: Grant,
    lease_duration: Duration,
    /// When the read was sent.
    sent_at: Option<Instant>,
    /// Until when jobs may run on this grant.
    valid_until: Option<Instant>,
    /// When a read last found a new epoch.
    renewed_at: Option<Instant>,
}

impl LeaseReading {
    /// The reading after the next read, which was sent at `sent_at`. A Lease that is missing has an empty grant.
    pub fn followed_by(&self, grant: Grant, lease_duration: Duration, sent_at: Instant) -> Self {
        let is_renewed = grant.epoch != self.grant.epoch;
        let mut next = Self { grant, lease_duration, sent_at: Some(sent_at), ..*self };
        if is_renewed {
            // The first read has no read before it, so a Lease that a dead controller left behind is never valid.
            next.valid_until = self.sent_at.map(|previous_read| previous_read + lease_duration);
            next.renewed_at = Some(sent_at);
        }
        next
    }

    /// The token that the grant holds for the CacheShard named `shard`, at any stage.
    pub fn token(&self, shard: &str, now: Instant) -> Option<ObservedToken> {
        let token = self.grant.shards.get(shard)?.clone();
        let is_unexpired = self.valid_until.is_some_and(|until| now < until);
        Some(ObservedToken { token, is_unexpired, lease_duration: self.lease_duration })
    }

    /// The Lease is polled only while it holds tokens and a controller is renewing it.
    pub fn poll_interval(&self, now: Instant) -> Option<Duration> {
        let is_being_renewed = self.renewed_at.is_some_and(|renewed_at| now - renewed_at < self.lease_duration * 2);
        let has_tokens = !self.grant.shards.is_empty();
        (is_being_renewed && has_tokens).then(|| self.lease_duration / READS_PER_LEASE)
    }
}

/// A shard's token, as the Lease last showed it.
#[derive(Clone, Debug)]
pub struct ObservedToken {
    pub token: Token,
    /// Whether the Lease is known not to have expired.
    pub is_unexpired: bool,
    pub lease_duration: Duration,
}

/// Whether `token` is an offer that the worker should answer.
/// A token for another generation was planned for a spec that the worker has not seen, or no longer has.
pub fn is_new_offer(token: &Token, generation: Option<i64>, answered_token: Option<i64>) -> bool {
    token.stage == Stage::Offered && Some(token.generation) == generation && Some(token.id) != answered_token
}

/// What has become of a token that the worker has claimed.
#[derive(Debug, PartialEq, Eq)]
pub enum ClaimState {
    AwaitingConfirmation,
    /// The job may run. This is the only state in which a token lets a driver remove anything.
    Confirmed,
    /// The token was withdrawn or revoked, went to another process, or may have expired.
    Lost,
}

/// Compares the shard's token in the Lease, if there is one, with the one that the process `agent` claimed.
pub fn claim_state(observed: Option<&ObservedToken>, claimed_id: i64, agent: &str) -> ClaimState {
    let Some(observed) = observed else { return ClaimState::Lost };
    if observed.token.id != claimed_id {
        return ClaimState::Lost;
    }
    match &observed.token.stage {
        Stage::Offered => ClaimState::AwaitingConfirmation,
        Stage::Confirmed { agent: holder } if holder == agent && observed.is_unexpired => ClaimState::Confirmed,
        Stage::Confirmed { .. } | Stage::Revoked { .. } => ClaimState::Lost,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_grant_is_good_for_one_lease_from_the_read_before_it_changed() {
        let start = Instant::now();
        let at = |second| start + Duration::from_secs(second);
        let read = |last: &LeaseReading, epoch, second| {
            last.followed_by(Grant { epoch, ..Grant::default() }, Duration::from_secs(15), at(second))
        };

        let found_at_start = read(&LeaseReading::default(), 7, 0);
        assert_eq!(found_at_start.valid_until, None);
        let reread = read(&found_at_start, 7, 2);
        assert_eq!(reread.valid_until, None);
        let renewed = read(&reread, 8, 4);
        assert_eq!(renewed.valid_until, Some(at(17)));
        assert_eq!(read(&renewed, 8, 16).valid_until, Some(at(17)), "a reread extends nothing");
        assert_eq!(read(&renewed, 9, 600).valid_until, Some(at(19)), "a renewal seen after a partition may be old");
    }

    fn token(stage: Stage) -> Token {
        Token { id: 7, tokens: 1, policy: "p".into(), generation: 3, stage }
    }

    #[test]
    fn an_offer_is_answered_once_and_only_for_the_present_spec() {
        let offer = token(Stage::Offered);
        assert!(is_new_offer(&offer, Some(3), None));
        assert!(is_new_offer(&offer, Some(3), Some(6)));
        assert!(!is_new_offer(&offer, Some(3), Some(7)));
        assert!(!is_new_offer(&offer, Some(4), None));
        assert!(!is_new_offer(&token(Stage::Confirmed { agent: "an earlier process".into() }), Some(3), None));
    }

    #[test]
    fn a_job_runs_only_on_an_unexpired_token_that_is_confirmed_to_this_process() {
        let state = |stage, is_unexpired, claimed_id| {
            let observed = ObservedToken { token: token(stage), is_unexpired, lease_duration: Duration::ZERO };
            claim_state(Some(&observed), claimed_id, "me")
        };
        let confirmed_to = |agent: &str| Stage::Confirmed { agent: agent.into() };
        assert_eq!(state(confirmed_to("me"), true, 7), ClaimState::Confirmed);
        assert_eq!(state(confirmed_to("me"), false, 7), ClaimState::Lost);
        assert_eq!(state(confirmed_to("me"), true, 6), ClaimState::Lost);
        assert_eq!(state(confirmed_to("another"), true, 7), ClaimState::Lost);
        assert_eq!(state(Stage::Revoked { agent: "me".into() }, true, 7), ClaimState::Lost);
        assert_eq!(state(Stage::Offered, false, 7), ClaimState::AwaitingConfirmation);
        assert_eq!(claim_state(None, 7, "me"), ClaimState::Lost);
    }
}
