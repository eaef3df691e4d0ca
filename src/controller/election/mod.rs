//! Leader election, through one Lease that all the replicas try to hold.
//!
//! This file makes the calls and reads the clock. `timing` decides when a standby may take over, and when a leader
//! must stand down.

mod timing;

use std::time::Duration;

use gleaner_crds::{grant, names};
use gleaner_daemon::cluster::{CallError, call_with_timeout};
use gleaner_daemon::probes::ProbeState;
use jiff::Timestamp;
use k8s_openapi::api::coordination::v1::Lease;
use kube::Api;
use kube::api::PostParams;
use tokio::time::{Instant, sleep};

pub use timing::{Contender, Term};

/// A standby reads the Lease this many times in one lease duration, and at least every [`MAX_POLL_INTERVAL`].
const POLLS_PER_LEASE: u32 = 8;
const MAX_POLL_INTERVAL: Duration = Duration::from_secs(2);
/// The leader renews the Lease this many times in one lease duration.
const RENEWALS_PER_LEASE: u32 = 6;
/// The limit on each of the two calls that resign, so that they cannot hold up the process's exit for long.
const RESIGN_CALL_TIMEOUT: Duration = Duration::from_secs(2);

/// This replica's part in the election.
pub struct Election {
    leases: Api<Lease>,
    contender: Contender,
}

impl Election {
    /// `identity` must differ from that of every other process, including earlier ones in the same pod.
    pub fn new(leases: Api<Lease>, identity: String, lease_duration: Duration) -> Self {
        Self { leases, contender: Contender::new(identity, lease_duration) }
    }

    /// Waits as a standby until this replica is the leader. A standby is ready once it has reached the API server.
    pub async fn win(&mut self, probe_state: &ProbeState) -> Term {
        let poll_interval = (self.contender.lease_duration / POLLS_PER_LEASE).min(MAX_POLL_INTERVAL);
        loop {
            probe_state.heartbeat();
            match self.try_hold_lease().await {
                Ok(won) => {
                    probe_state.set_ready();
                    if let Some(term) = won {
                        return term;
                    }
                }
                // Another replica wrote the Lease first.
                Err(error) if error.is_conflict() => {}
                Err(error) => tracing::warn!(%error, "cannot take part in leader election"),
            }
            sleep(poll_interval).await;
        }
    }

    /// Keeps extending `term`, and returns when it has ended or another replica holds the Lease.
    pub async fn renew_until_lost(&mut self, term: &Term) {
        while !term.has_ended(Instant::now()) {
            sleep(self.contender.lease_duration / RENEWALS_PER_LEASE).await;
            match self.try_hold_lease().await {
                Ok(Some(renewal)) => {
                    if !term.try_extend(renewal, Instant::now()) {
                        return;
                    }
                }
                Ok(None) => return,
                Err(error) => tracing::warn!(%error, "cannot renew leadership"),
            }
        }
    }

    /// Gives up the Lease if this replica holds it, so that a standby can take over at once.
    pub async fn resign(&self) {
        let Ok(mut lease) = call_with_timeout(RESIGN_CALL_TIMEOUT, self.leases.get(names::LEADER_LEASE)).await else {
            return;
        };
        if grant::lease_holder(&lease) != Some(&self.contender.identity) {
            return;
        }

        lease.spec.get_or_insert_default().holder_identity = None;
        let params = PostParams::default();
        let result =
            call_with_timeout(RESIGN_CALL_TIMEOUT, self.leases.replace(names::LEADER_LEASE, &params, &lease)).await;
        if let Err(error) = result {
            tracing::warn!(%error, "cannot resign, so the next leader has to wait");
        }
    }

    /// Takes or renews the Lease, and returns the term that this gives.
    /// Returns `None` if another replica may still be leading.
    async fn try_hold_lease(&mut self) -> Result<Option<Term>, CallError> {
        let timeout = self.contender.lease_duration / 3;
        let stored = call_with_timeout(timeout, self.leases.get_opt(names::LEADER_LEASE)).await?;
        self.contender.observe(stored.as_ref(), Instant::now());
        if !self.contender.may_write(Instant::now()) {
            return Ok(None);
        }

        let exists = stored.is_some();
        let lease = self.contender.lease_to_write(stored, Timestamp::now());
        let params = PostParams::default();
        let sent_at = Instant::now();
        if exists {
            call_with_timeout(timeout, self.leases.replace(names::LEADER_LEASE, &params, &lease)).await?;
        } else {
            call_with_timeout(timeout, self.leases.create(&params, &lease)).await?;
        }
        Ok(Some(Term::from_write(sent_at, self.contender.lease_duration)))
    }
}
