//! What a seed decides before its run: the fleet, its budgets, and which faults it suffers.

use std::ops::{Range, RangeInclusive};
use std::time::Duration;

use fastrand::Rng;
use gleaner_crds::shard::JobSize;

use crate::schedule::Name;

/// A time or a span in milliseconds, on the one true clock. No simulated process reads that clock.
pub type Millis = u64;

pub const LEASE: Millis = 15_000;
pub const LEASE_DURATION: Duration = Duration::from_millis(LEASE);
/// How far a process's clocks may go in a true millisecond. Two processes differ by up to 4%.
pub const MICROS_PER_MILLI: RangeInclusive<u64> = 980..=1020;
/// No fault begins after this time.
pub const FAULTS_END: Millis = 3 * LEASE;
pub const NODES: [&str; 3] = ["a", "b", "c"];
pub const POLICIES: [&str; 2] = ["p", "q"];

/// A job has a third of a lease to stop. This leaves some of that for clocks that run at different rates.
const STEP_TIME: Range<Millis> = 500..4000;
/// A sync or a trim can take longer than a lease. Only its heartbeats then keep its token taken.
const SLOW_STEP_TIME: Range<Millis> = 500..3 * LEASE;

/// One shard, which always has work. Its `node` and `policy` are indexes.
#[derive(Debug)]
pub struct Shard {
    pub name: Name,
    pub node: usize,
    pub policy: usize,
    pub job_size: JobSize,
}

/// Something that happens to a process or a shard. `world` picks the victim.
#[derive(Clone, Copy, Debug)]
pub enum Fault {
    /// The process is killed, and another starts in its place.
    Crash,
    /// A replica resigns and exits. An agent is replaced, but lives on for a while beside its successor.
    Replace,
    Freeze,
    Partition,
    /// A shard is suspended for a while, which makes the planner revoke its token.
    Suspend(Hindrance),
}

/// What keeps a revocation from its agent. Only then does the budget depend on the timing of the token's expiry, and
/// separate faults would seldom coincide so exactly.
#[derive(Clone, Copy, Debug)]
pub enum Hindrance {
    None,
    AgentCutOff,
    /// Writes of grants and statuses are lost, while reads and the election go on. A write that is on its way arrives.
    WritesLost,
}

/// How many messages in a hundred meet each fate.
#[derive(Clone, Copy, Debug, Default)]
pub struct MessageFaults {
    pub lost: u32,
    pub late: u32,
    pub repeated: u32,
}

#[derive(Debug)]
pub struct Schedule {
    pub shards: Vec<Shard>,
    /// By policy.
    pub fleet_tokens: Vec<u32>,
    pub node_tokens: u32,
    pub step_time: Range<Millis>,
    pub job_time: Range<Millis>,
    pub message_faults: MessageFaults,
    /// The kinds of fault that this run has.
    pub fault_kinds: Vec<Fault>,
    /// How many faults come at random times.
    pub timed_faults: usize,
    /// How many writes of a grant in a hundred are held up while a fault strikes, since that is when it can do harm.
    pub ambushed_writes: u32,
    /// Whether each node has two agent processes until the faults end, as it may in a rollout.
    pub has_rival_agents: bool,
}

impl Schedule {
    /// Each schedule has only some kinds of fault, so that one kind does not always hide the effects of another.
    pub fn draw(rng: &mut Rng) -> Self {
        let policy_count = rng.usize(1..=POLICIES.len());
        let mut shards = Vec::new();
        for (node, node_name) in NODES.iter().enumerate() {
            for number in 0..rng.usize(1..=2) {
                let job_size = if rng.u8(..5) == 0 { JobSize::Heavy } else { JobSize::Medium };
                let policy = (node + number) % policy_count;
                shards.push(Shard { name: format!("{node_name}{number}").into(), node, policy, job_size });
            }
        }

        let hindrance = [Hindrance::None, Hindrance::AgentCutOff, Hindrance::WritesLost][rng.usize(..3)];
        let kinds = [Fault::Crash, Fault::Replace, Fault::Freeze, Fault::Partition, Fault::Suspend(hindrance)];
        let mut fault_kinds: Vec<Fault> = kinds.into_iter().filter(|_| rng.bool()).collect();
        fault_kinds.push(kinds[rng.usize(..kinds.len())]);
        let mut rate = || [0, 2, 10][rng.usize(..3)];
        let message_faults = MessageFaults { lost: rate(), late: rate(), repeated: rate() };
        let schedule = Self {
            shards,
            fleet_tokens: if policy_count == 1 { vec![rng.u32(1..=2)] } else { vec![1, 1] },
            node_tokens: rng.u32(1..=2),
            step_time: STEP_TIME,
            job_time: if rng.bool() { 1000..LEASE } else { 1000..5 * LEASE },
            message_faults,
            fault_kinds,
            timed_faults: rng.usize(1..=6),
            ambushed_writes: [0, 3, 15][rng.usize(..3)],
            has_rival_agents: rng.u8(..6) == 0,
        };
        match rng.u8(..20) {
            0 => schedule.with_slow_steps(),
            1 | 2 => schedule.with_late_renewals(),
            _ => schedule,
        }
    }

    /// A renewal that arrives long after its token was revoked does harm only if nothing else has ended the job.
    fn with_late_renewals(self) -> Self {
        Self {
            job_time: 2 * LEASE..3 * LEASE,
            message_faults: MessageFaults::default(),
            fault_kinds: vec![Fault::Suspend(Hindrance::WritesLost)],
            timed_faults: 0,
            ambushed_writes: 8,
            has_rival_agents: false,
            ..self
        }
    }

    /// The protocol does not cover a slow step whose heartbeats are lost too, so these runs have only revocations.
    fn with_slow_steps(self) -> Self {
        Self {
            step_time: SLOW_STEP_TIME,
            message_faults: MessageFaults::default(),
            fault_kinds: vec![Fault::Suspend(Hindrance::None)],
            ambushed_writes: 0,
            has_rival_agents: false,
            ..self
        }
    }
}
