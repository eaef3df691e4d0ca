//! Who gets the next token.
//!
//! Nothing here reads a clock, a random number or a socket: time and signals
//! come in as arguments, so the controller and the simulator run the same code.
//!
//! Each shard passes the `gate`s or is skipped with a reason. Those that pass
//! wait in their policy's `pool`, ordered by `score`, and `Planner::plan` hands
//! out whatever the budgets have left. A report re-ranks only its own node.

mod forecast;
mod gate;
mod planner;
mod pool;
mod queue;
mod rules;
mod score;
mod tokens;
mod tuner;
mod window;

#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use gleaner_crds::Bytes;
use gleaner_crds::policy::Skip;
use gleaner_crds::shard::NextJob;
use jiff::Timestamp;

pub use planner::Planner;
pub use rules::Rules;
pub use score::Terms;
pub use window::WindowError;

/// The name of a shard, node, policy or failure domain.
pub type Name = Arc<str>;

/// A count of tokens.
pub type Tokens = u32;

#[derive(Clone, Copy, Debug)]
pub struct Now {
    /// On a monotonic clock, from any fixed start.
    pub elapsed: Duration,
    /// For maintenance windows alone.
    pub wall: Timestamp,
}

/// All that the planner knows about one shard.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Report {
    pub node: Name,
    pub policy: Name,
    pub domain: Name,
    /// A reason of the shard's or the node's own to get no token.
    pub held_back: Option<Skip>,
    pub next_job: Option<NextJob>,
    pub reclaimable: Bytes,
    /// A running total.
    pub reclaimed: Bytes,
    /// Room left on its filesystem.
    pub available: Option<Bytes>,
    /// In percent. `None` when nothing fresh is known.
    pub pressure: Option<f64>,
    /// The foreground p99 in seconds, for the tuner.
    pub p99: Option<f64>,
    /// Someone asked for a run now.
    pub requested: bool,
}

/// Tokens that a job holds. They may outlive its shard, node and policy.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Holding {
    pub shard: Name,
    pub node: Name,
    pub policy: Name,
    pub tokens: Tokens,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Decision {
    Grant {
        holding: Holding,
        waited: Duration,
    },
    /// The job must stop. Its tokens count until they are released.
    Revoke(Holding),
}

/// Why tokens came back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Release {
    Finished,
    /// The agent found its disk busy. The node rests, and the token goes elsewhere.
    Hot,
    /// The job failed or met a lock. The shard rests, and its neighbours go on.
    Blocked,
    /// For no fault of the node's.
    Withdrawn,
    /// The agent did not answer.
    Unanswered,
}

/// Where a shard stands, and why.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Standing {
    /// From 0 to 1.
    pub score: f64,
    pub terms: Terms,
    /// The tokens that its node may hold at present.
    pub node_tokens: Tokens,
    /// `None` while it holds a token.
    pub skip: Option<Skip>,
    /// It goes ahead of every score: it was asked for, its disk is filling, or it has waited `maxWait`.
    pub urgent: bool,
}
