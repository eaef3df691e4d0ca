//! The planner, which decides which shard gets the next token.
//!
//! Nothing here reads a clock, a random number or a socket. Time and signals come in as arguments, so the controller
//! and the simulator run the same code.
//!
//! 1. The caller gives the [`Planner`] each policy's [`Rules`], and a [`ShardReport`] on each shard.
//! 2. `shard` scores the shard and takes it through the *gates*, which are checks such as "is its disk cool enough?".
//!    A shard that fails a gate is skipped, with that gate's reason.
//! 3. A shard that passes every gate waits in its policy's queue, which is in `policy_queue`.
//! 4. [`Planner::plan`] grants whatever tokens the budgets have left to the shards that the queues choose.
//! 5. The caller calls [`Planner::release`] when a job has stopped, and its tokens can be granted again.
//!
//! A new report ranks only the shards of its own node again, so its cost hardly grows with the fleet.

mod forecast;
mod node;
mod planner;
mod policy_queue;
mod ranked_set;
mod rules;
mod score;
mod shard;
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

/// The present time, on both of the clocks that scheduling needs.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    /// The time on a monotonic clock, from any fixed start. Every wait and timeout is measured on this clock.
    pub elapsed: Duration,
    /// The time of day. The planner uses it only for maintenance windows.
    pub wall: Timestamp,
}

/// Everything that the planner is told about one shard.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ShardReport {
    pub node: Name,
    /// The policy whose budget the shard's jobs count against.
    pub policy: Name,
    /// The node's failure domain. It is empty if the node has none.
    pub domain: Name,
    /// Why the state of the shard or of its node rules out a token, if it does. Setting it revokes a running job.
    pub held_back: Option<Skip>,
    /// What the next job would free and cost. `None` if there is nothing to do.
    pub next_job: Option<NextJob>,
    /// What all of the shard's waiting work would free.
    pub reclaimable: Bytes,
    /// The running total of what the shard's jobs have freed.
    pub reclaimed: Bytes,
    /// The free space on the shard's filesystem.
    pub available: Option<Bytes>,
    /// How busy the shard's disk is, in percent. `None` if there is no fresh reading.
    pub pressure: Option<f64>,
    /// The p99 latency of the node's foreground work in seconds, for the tuner.
    pub p99: Option<f64>,
    /// Whether a user has asked for a run that the shard has not finished yet.
    pub is_run_requested: bool,
}

/// The tokens that one job holds. They may outlive the job's shard, node and policy.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Holding {
    pub shard: Name,
    pub node: Name,
    pub policy: Name,
    pub tokens: Tokens,
}

/// Something that the planner has decided, and that its caller must carry out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Decision {
    /// The shard may run one job. Its tokens already count against the budgets.
    Grant {
        holding: Holding,
        /// How long the shard had work before it got these tokens.
        waited: Duration,
    },
    /// The job must stop. Its tokens count until they are released.
    Revoke(Holding),
}

/// Why a job's tokens came back. The variants' names appear in a metric label and in the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReleaseReason {
    /// The job did its share of the work.
    Finished,
    /// The agent found its disk busy. The node rests, and the token goes elsewhere.
    Hot,
    /// The job failed or met a lock. The shard rests, and the node's other shards carry on.
    Blocked,
    /// The job was revoked or interrupted. The node is not to blame, so it does not rest.
    Withdrawn,
    /// The agent did not answer.
    Unanswered,
}

/// What the planner has concluded about one shard: its score, and why it holds no token.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Assessment {
    /// How much the shard deserves the next token, from 0 to 1.
    pub score: f64,
    /// The terms that the score is made of.
    pub terms: Terms,
    /// The tokens that the shard's node may hold under the present pressure.
    pub node_tokens: Tokens,
    /// Why the shard holds no token. `None` while it holds one.
    pub skip: Option<Skip>,
    /// Whether the shard goes ahead of every score, because a run was asked for, its disk is filling, or it has
    /// waited `maxWait`.
    pub is_urgent: bool,
}
