//! Every reason that a condition, a warning or a failed sweep can give.
//!
//! A variant's name is the text that users see and that scripts match, so a released variant is never renamed.
//! `docs/troubleshooting.md` says what each one means and what to do about it.

use std::fmt;

use serde::{Deserialize, Serialize};

/// The machine-readable half of a condition.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, strum::AsRefStr, strum::EnumIter, strum::EnumString)]
#[serde(from = "String", into = "String")]
pub enum Reason {
    // What a ready shard or policy is doing.
    Active,
    DryRun,
    Hot,
    NoNodes,
    NothingToReclaim,
    Observing,
    PartlyStalled,
    Suspended,
    WaitingForToken,
    Working,

    // Why a shard or policy is not ready yet.
    BelowQuorum,
    NodeMissing,
    PolicyMissing,
    Progressing,
    ShardWriteFailed,
    Surveying,
    WaitingForAgents,

    // Mistakes in a spec that the API server cannot catch, and specs from a later release.
    InvalidKeyPattern,
    InvalidPin,
    InvalidQuery,
    InvalidWindow,
    UnknownDriver,
    Unreadable,

    // A shard's path.
    KernelTooOld,
    NotMounted,
    PathForbidden,
    PathIsSymlink,
    PathMissing,
    PathNotDirectory,
    PathOverlap,
    PathReadOnly,
    PathReplaced,
    PathUnreadable,

    // Eviction.
    ClockJumped,
    Emergency,
    EntriesSkipped,
    LockFailed,
    OpenCheckRefused,
    SpaceNotReturned,
    TargetUnreachable,
    Undersized,
    UnrecognizedData,
    WrongLayout,

    // Trim.
    TrimFailed,
    TrimForbidden,
    TrimHelperAbsent,
    TrimHelperOutdated,
    TrimShared,
    TrimUnsupported,

    // Hooks.
    HookFailed,
    HookUnknown,

    // Stores.
    BucketMisconfigured,
    BucketUnreachable,
    CannotListen,
    CollectionFailed,
    NoThreads,
    NotServed,
    NoWriteToken,
    StoreHeld,
    StoreTooNew,
    StoreUnreadable,
    SyncFailed,
    TooFewShards,
    TooSmall,
    UnknownBucket,
    WritesRefused,

    // Retain.
    FilterRefused,
    NeedsApproval,
    RestoreIncomplete,
    RestoreWithheld,
    RetainFailed,
    RetainSkipped,
    TrashListedAgain,

    // Prometheus.
    SignalsDegraded,

    // Why `gleaner-agent sweep` gave up on a shard.
    Locked,
    Unfinished,

    /// A reason from a later release, which an agent or a helper may send during an upgrade. It is passed on as it is.
    #[strum(default, transparent)]
    Other(String),
}

impl Reason {
    pub fn as_str(&self) -> &str {
        self.as_ref()
    }
}

impl From<String> for Reason {
    fn from(text: String) -> Self {
        Self::from(text.as_str())
    }
}

impl From<Reason> for String {
    fn from(reason: Reason) -> Self {
        reason.as_str().into()
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(self.as_str())
    }
}

#[cfg(test)]
mod tests {
    use strum::IntoEnumIterator;

    use super::*;

    #[test]
    fn a_reason_is_written_as_its_name_and_read_back() {
        assert_eq!(serde_json::to_string(&Reason::PathMissing).unwrap(), "\"PathMissing\"");
        for reason in Reason::iter() {
            assert_eq!(Reason::from(reason.as_str()), reason);
        }
    }

    #[test]
    fn a_reason_from_a_later_release_keeps_its_text() {
        let reason: Reason = serde_json::from_str("\"NotInventedYet\"").unwrap();
        assert_eq!(reason, Reason::Other("NotInventedYet".into()));
        assert_eq!(reason.to_string(), "NotInventedYet");
    }

    #[test]
    fn the_manual_explains_every_reason() {
        let pages = [include_str!("../../docs/troubleshooting.md"), include_str!("../../docs/directories.md")];
        let is_in_manual = |reason: &Reason| pages.iter().any(|page| page.contains(&format!("`{reason}`")));
        let known_reasons = Reason::iter().filter(|reason| !matches!(reason, Reason::Other(_)));
        let missing: Vec<Reason> = known_reasons.filter(|reason| !is_in_manual(reason)).collect();
        assert!(missing.is_empty(), "add these to docs/troubleshooting.md: {missing:?}");
    }
}
