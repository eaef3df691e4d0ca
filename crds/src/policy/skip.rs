//! The reasons that a shard holds no token.
//!
//! A variant's name appears in a policy's status, in the scoreboard and in metrics, so a released variant is never
//! renamed.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Why a shard holds no token. [`Skip::explanation`] says what each variant means.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Skip {
    NoTokens,
    NodeBusy,
    DomainFull,
    Hot,
    CoolingDown,
    OutsideWindow,
    NothingToReclaim,
    NoSignal,
    AgentSilent,
    NotReported,
    Stalled,
    NodeNotReady,
    Cordoned,
    OptedOut,
    Suspended,
    Observing,
}

impl Skip {
    /// Every variant, in the order of their declaration.
    pub const ALL: [Self; 16] = [
        Self::NoTokens,
        Self::NodeBusy,
        Self::DomainFull,
        Self::Hot,
        Self::CoolingDown,
        Self::OutsideWindow,
        Self::NothingToReclaim,
        Self::NoSignal,
        Self::AgentSilent,
        Self::NotReported,
        Self::Stalled,
        Self::NodeNotReady,
        Self::Cordoned,
        Self::OptedOut,
        Self::Suspended,
        Self::Observing,
    ];

    /// The one word for a shard's state: its skip reason, or `Working` if it has none.
    pub fn state_name(skip: Option<Self>) -> String {
        skip.map_or_else(|| "Working".into(), |skip| skip.to_string())
    }

    /// What the skip means, as a clause about the shard for `gleaner explain`.
    pub fn explanation(self) -> &'static str {
        match self {
            Self::NoTokens => "every fleet token is in use",
            Self::NodeBusy => "the node's own tokens are in use",
            Self::DomainFull => "its failure domain holds spread.maxTokens",
            Self::Hot => "its disk is too busy",
            Self::CoolingDown => "the node is resting after a job, or after giving one up",
            Self::OutsideWindow => "no maintenance window is open",
            Self::NothingToReclaim => "there is nothing to reclaim",
            Self::NoSignal => "nothing says how busy its disk is, and unknown is not idle",
            Self::AgentSilent => "its agent did not answer the last token",
            Self::NotReported => "its agent has not reported on the present spec",
            Self::Stalled => "the shard or its policy cannot work",
            Self::NodeNotReady => "the node is not ready",
            Self::Cordoned => "the node is cordoned",
            Self::OptedOut => "the node has gleaner.dev/opt-out",
            Self::Suspended => "it is suspended",
            Self::Observing => "it is only being observed",
        }
    }
}

impl fmt::Display for Skip {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}
