//! Leader election that compares no wall clocks.
//!
//! A standby times the leader's Lease from when it saw the record change. The
//! leader times it from before it sent the change, and gives up a third early.

use std::cell::Cell;
use std::time::Duration;

use gleaner_crds::{grant, names};
use gleaner_daemon::cluster::{CallError, call_within};
use gleaner_daemon::probes::ProbeState;
use jiff::Timestamp;
use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use kube::api::PostParams;
use kube::{Api, ResourceExt};
use tokio::time::{Instant, sleep};

/// One spell as leader.
pub struct Term {
    ends: Cell<Instant>,
}

impl Term {
    /// Asked before every write: a process that was frozen wakes here, not in `Election::keep`.
    pub fn lasts(&self) -> bool {
        Instant::now() < self.ends.get()
    }
}

pub struct Election {
    api: Api<Lease>,
    identity: String,
    duration: Duration,
    /// Another's record, and when it was first seen.
    seen: Option<(Lease, Instant)>,
}

impl Election {
    pub fn new(api: Api<Lease>, identity: String, duration: Duration) -> Self {
        Self { api, identity, duration, seen: None }
    }

    pub async fn win(&mut self, probe_state: &ProbeState) -> Term {
        loop {
            probe_state.heartbeat();
            match self.claim().await {
                Ok(won) => {
                    probe_state.set_ready();
                    if let Some(ends) = won {
                        return Term { ends: Cell::new(ends) };
                    }
                }
                Err(error) if error.is_conflict() => {}
                Err(error) => tracing::warn!(%error, "cannot take part in leader election"),
            }
            sleep((self.duration / 8).min(Duration::from_secs(2))).await;
        }
    }

    /// Renews until the term is lost.
    pub async fn keep(&mut self, term: &Term) {
        while term.lasts() {
            sleep(self.duration / 6).await;
            match self.claim().await {
                // After a lapse another may have led in between, so this term's state is stale.
                Ok(Some(ends)) if term.lasts() => term.ends.set(ends),
                Ok(_) => return,
                Err(error) => tracing::warn!(%error, "cannot renew leadership"),
            }
        }
    }

    /// Lets a standby take over at once.
    pub async fn resign(&self) {
        let limit = Duration::from_secs(2);
        if let Ok(mut lease) = call_within(limit, self.api.get(names::LEADER_LEASE)).await
            && grant::holder(&lease) == Some(&self.identity)
        {
            lease.spec.get_or_insert_default().holder_identity = None;
            if let Err(error) =
                call_within(limit, self.api.replace(names::LEADER_LEASE, &PostParams::default(), &lease)).await
            {
                tracing::warn!(%error, "cannot resign, so the next leader has to wait");
            }
        }
    }

    /// Takes or renews the Lease if it may, and says until when it is then safe to lead.
    async fn claim(&mut self) -> Result<Option<Instant>, CallError> {
        let limit = self.duration / 3;
        let found = call_within(limit, self.api.get_opt(names::LEADER_LEASE)).await?;
        let mut lease = found.clone().unwrap_or_default();
        let ours = grant::holder(&lease) == Some(&self.identity);
        match &found {
            Some(_) if ours || grant::holder(&lease).is_none() => self.seen = None,
            Some(record)
                if self.seen.as_ref().is_none_or(|(old, _)| old.resource_version() != record.resource_version()) =>
            {
                self.seen = Some((record.clone(), Instant::now()));
            }
            // A Lease that was deleted by hand is waited out too: its holder may not know yet.
            _ => {}
        }
        if self.seen.as_ref().is_some_and(|(record, since)| since.elapsed() < grant::duration(record)) {
            return Ok(None);
        }

        let now = Some(MicroTime(Timestamp::now()));
        lease.metadata.name = Some(names::LEADER_LEASE.into());
        let spec = lease.spec.get_or_insert_default();
        if !ours {
            spec.holder_identity = Some(self.identity.clone());
            spec.acquire_time.clone_from(&now);
            spec.lease_transitions = Some(spec.lease_transitions.map_or(0, |count| count.saturating_add(1)));
        }
        spec.renew_time = now;
        spec.lease_duration_seconds = i32::try_from(self.duration.as_secs()).ok();
        let (sent, params) = (Instant::now(), PostParams::default());
        match found {
            Some(_) => call_within(limit, self.api.replace(names::LEADER_LEASE, &params, &lease)).await?,
            None => call_within(limit, self.api.create(&params, &lease)).await?,
        };
        Ok(Some(sent + self.duration * 2 / 3))
    }
}
