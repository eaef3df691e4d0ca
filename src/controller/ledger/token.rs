//! The stages of one token, and what moves it from each to the next.
//!
//! | Stage | Event | Result |
//! |---|---|---|
//! | `Offered` | An agent claims it | `Confirmed`, to that agent process |
//! | `Offered` | The planner revokes it, or nobody claims it in time | Pending release |
//! | `Confirmed` | The planner revokes it, its claim disappears, or a lease passes with no heartbeat | `Revoked` |
//! | `Revoked` | It has expired, and a lease has passed with no heartbeat | Pending release |
//! | Any | Its holder reports an outcome | Pending release |

use std::mem::discriminant;
use std::time::Duration;

use gleaner_crds::grant::{Stage, Token};
use gleaner_crds::shard::{CacheShardStatus, Claim, Outcome};

use crate::schedule::ReleaseReason;

/// An agent has a third of a lease to claim an offer, but never less than this.
const MIN_CLAIM_TIMEOUT: Duration = Duration::from_secs(2);

/// A token as it appears in the Lease, with what the ledger knows about its job.
#[derive(Debug)]
pub struct TrackedToken {
    pub token: Token,
    /// Set once no job can be running on the token. The next write leaves it out, and it is then released.
    pub pending_release: Option<ReleaseReason>,
    /// When the token was offered or adopted, or when its agent last showed a sign of life.
    last_heard: Duration,
    last_heartbeat: i32,
    /// How long its agent may carry on after the last renewal.
    lease_duration: Duration,
    /// When its agent can no longer believe that it may work. Set once the revocation is stored.
    expires_at: Option<Duration>,
    /// Whether the token was revoked because its heartbeats stopped.
    has_gone_silent: bool,
    /// Whether the token may have been confirmed to a process that the ledger cannot name. An outcome then proves
    /// nothing, since it may come from another process on the node.
    has_unknown_holder: bool,
}

impl TrackedToken {
    pub fn new(token: Token, lease_duration: Duration, now: Duration) -> Self {
        Self {
            token,
            pending_release: None,
            last_heard: now,
            last_heartbeat: 0,
            lease_duration,
            expires_at: None,
            has_gone_silent: false,
            has_unknown_holder: false,
        }
    }

    /// Tracks a token that an earlier leader granted.
    pub fn inherited(mut token: Token, lease_duration: Duration, now: Duration) -> Self {
        // That leader's confirmation may be on its way, so an offer has to be waited out like a running job.
        // Nobody knows which agent it would name, so the name is left empty.
        let has_unknown_holder = is_revoked_offer(&token);
        if token.stage == Stage::Offered {
            token.stage = Stage::Revoked { agent: String::new() };
        }
        Self { has_unknown_holder, ..Self::new(token, lease_duration, now) }
    }

    /// Records that someone else has written the Lease. For an inherited offer, that may have been its confirmation.
    pub fn mark_conflict(&mut self) {
        if is_revoked_offer(&self.token) {
            self.has_unknown_holder = true;
            self.pending_release = None;
        }
    }

    /// Applies `change`, and returns true if the Lease must be written to show the result.
    /// A token that is pending release takes no more changes.
    pub fn update(&mut self, change: impl FnOnce(&mut Self)) -> bool {
        if self.pending_release.is_some() {
            return false;
        }
        let stage_before = discriminant(&self.token.stage);
        change(self);
        self.pending_release.is_some() || discriminant(&self.token.stage) != stage_before
    }

    /// Takes in what the shard's status says about this token.
    pub fn observe_status(&mut self, status: &CacheShardStatus, now: Duration) {
        let Some(claim) = self.holder_claim(status) else {
            if matches!(self.token.stage, Stage::Confirmed { .. }) {
                // Another process is writing the shard's status. The holder may be dead, or only cut off.
                self.revoke();
            }
            return;
        };

        if let Some(outcome) = claim.outcome {
            if !self.has_unknown_holder {
                self.pending_release = Some(release_for(outcome));
            }
        } else if self.token.stage == Stage::Offered {
            self.token.stage = Stage::Confirmed { agent: status.agent.clone() };
            self.last_heard = now;
        } else if claim.heartbeat != self.last_heartbeat {
            self.last_heartbeat = claim.heartbeat;
            self.last_heard = now;
        }
    }

    /// The claim in `status`, if it is for this token and comes from a process that may hold the token.
    fn holder_claim<'a>(&self, status: &'a CacheShardStatus) -> Option<&'a Claim> {
        let claim = status.claim.as_ref()?;
        let is_from_holder = match &self.token.stage {
            Stage::Offered => true,
            Stage::Confirmed { agent } | Stage::Revoked { agent } => agent.is_empty() || *agent == status.agent,
        };
        (claim.token == self.token.id && is_from_holder).then_some(claim)
    }

    pub fn revoke(&mut self) {
        match &self.token.stage {
            // No job can start on an offer, so there is nothing to wait for.
            Stage::Offered => self.pending_release = self.pending_release.or(Some(ReleaseReason::Withdrawn)),
            Stage::Confirmed { agent } => self.token.stage = Stage::Revoked { agent: agent.clone() },
            Stage::Revoked { .. } => {}
        }
    }

    /// Starts the wait for the token to expire, unless an earlier write has started it.
    pub fn mark_revocation_stored(&mut self, now: Duration) {
        // The margin is for a last step to end, and for clocks that run at different rates.
        let margin = self.lease_duration / 3;
        self.expires_at.get_or_insert(now + self.lease_duration + margin);
    }

    /// Moves the token on if its agent has been silent for too long.
    pub fn apply_timeouts(&mut self, now: Duration) {
        let silence = now.saturating_sub(self.last_heard);
        let claim_timeout = (self.lease_duration / 3).max(MIN_CLAIM_TIMEOUT);
        let is_silent = silence > self.lease_duration;
        let has_expired = self.expires_at.is_some_and(|expires_at| expires_at <= now);

        match self.token.stage {
            Stage::Offered if silence > claim_timeout => self.pending_release = Some(ReleaseReason::Unanswered),
            Stage::Confirmed { .. } if is_silent => {
                self.has_gone_silent = true;
                self.revoke();
            }
            // Expiry alone is not enough. An agent that still sends heartbeats may be in a call that it cannot leave,
            // such as a long sync.
            Stage::Revoked { .. } if has_expired && is_silent => {
                let why = if self.has_gone_silent { ReleaseReason::Unanswered } else { ReleaseReason::Withdrawn };
                self.pending_release = Some(why);
            }
            _ => {}
        }
    }
}

/// Whether a leader has inherited the token as an offer, and so revoked it without knowing its holder.
fn is_revoked_offer(token: &Token) -> bool {
    matches!(&token.stage, Stage::Revoked { agent } if agent.is_empty())
}

fn release_for(outcome: Outcome) -> ReleaseReason {
    match outcome {
        Outcome::Finished => ReleaseReason::Finished,
        Outcome::Hot => ReleaseReason::Hot,
        Outcome::Locked | Outcome::Failed => ReleaseReason::Blocked,
        Outcome::Interrupted => ReleaseReason::Withdrawn,
    }
}
