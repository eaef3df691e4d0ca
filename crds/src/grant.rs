//! The grant: all the tokens that one node holds, and how the node's Lease carries them.
//!
//! A token is good for one job on one shard. The controller writes it as `Offered`, and the agent claims it in the
//! shard's status. The controller then confirms it to that one agent process, which runs the job and returns the token,
//! again in the status. `docs/architecture.md` explains why this keeps the budget without comparing clocks.

use std::collections::BTreeMap;
use std::time::Duration;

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
