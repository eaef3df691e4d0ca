//! One policy's waiting shards and the tokens that it has granted, and the choice of which shard goes next.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use gleaner_crds::Bytes;
use gleaner_crds::policy::Mode;
use jiff::Timestamp;

use super::ranked_set::{Rank, RankedSet, RankedShard};
use super::{Name, Rules, Tokens};

/// A rank is a whole number, so a score from 0 to 1 is multiplied by this.
const RANK_UNITS_PER_SCORE: f64 = 1e9;
/// A shard's round-robin weight halves each time that its score falls this much further behind the best.
/// With the default weights that is about 5% of yield, so near equals share the tokens and the rest wait.
const SCORE_GAP_PER_HALVING: f64 = 0.002;

/// A shard that is waiting for a token, with everything that decides when its turn comes.
#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    pub score: f64,
    pub reclaimable: Bytes,
    pub waiting_since: Duration,
    /// When the shard's node last got a token.
    pub node_last_granted: Duration,
    /// When the shard becomes urgent, and so goes ahead of every score.
    pub deadline: Duration,
    /// The fewest tokens that the shard's job can run on.
    pub tokens_needed: Tokens,
    /// The most tokens that the node may hold once this job has started.
    pub node_tokens: Tokens,
}

/// Where one shard is in each of a [`PolicyQueue`]'s two orderings. The shard keeps this to leave the queue again.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct QueuePosition {
    by_priority: RankedShard,
    by_deadline: RankedShard,
}

impl QueuePosition {
    pub fn new(mode: Mode, shard: &Name, domain: &Name, candidate: &Candidate) -> Self {
        // The smaller rank goes first, so a value of which more is better is negated.
        let score_rank = -(candidate.score * RANK_UNITS_PER_SCORE) as i64;
        let priority = match mode {
            Mode::Uniform => Rank {
                primary: time_rank(candidate.waiting_since.max(candidate.node_last_granted)),
                tie_break: time_rank(candidate.waiting_since),
            },
            Mode::Targeted | Mode::Observe => Rank { primary: score_rank, tie_break: -candidate.reclaimable.to_api() },
        };
        let deadline = Rank { primary: time_rank(candidate.deadline), tie_break: score_rank };

        let ranked = |rank| RankedShard { rank, shard: shard.clone(), domain: domain.clone() };
        Self { by_priority: ranked(priority), by_deadline: ranked(deadline) }
    }
}

/// A time as part of a [`Rank`], so that the earlier time goes first.
fn time_rank(time: Duration) -> i64 {
    time.as_millis() as i64
}

/// The planner's state for one policy.
#[derive(Debug, Default)]
pub struct PolicyQueue {
    /// `None` if the policy is invalid, or if it is gone while its shards or tokens remain.
    pub rules: Option<Rules>,
    /// Whether a maintenance window was open when the policy's shards were last assessed together.
    pub is_window_open: bool,
    /// While this is set the policy gets no new grants, and its running jobs carry on.
    pub is_deferred: bool,
    /// A shard with a heavy job whose turn has come, and which is waiting for a second token.
    pub reserved_for: Option<Name>,
    /// All of the policy's shards, whether or not they are waiting.
    pub shards: BTreeSet<Name>,
    /// The tokens that the policy's jobs hold.
    pub held: Tokens,
    held_by_domain: HashMap<Name, Tokens>,
    /// The waiting shards, best score first. In `Uniform` mode, the node whose last turn is longest ago is first.
    by_priority: RankedSet,
    /// The same shards, earliest deadline first.
    by_deadline: RankedSet,
    round_robin: RoundRobin,
    /// Rises by `explorationPercent` with each choice by score. When it reaches 100, that choice explores instead.
    exploration_credit_percent: u32,
}

impl PolicyQueue {
    /// Chooses the next shard to get a token, from any domain but `excluded_domains`. The shard stays in the queue.
    ///
    /// The steps are those under "Which shard goes next" in `docs/scheduling.md`.
    pub fn choose_next(&mut self, now: Duration, excluded_domains: &[Name]) -> Option<Name> {
        let rules = self.rules.as_ref()?;
        let held_in = |domain: &Name| self.held_by_domain.get(domain).copied().unwrap_or(0);
        let has_room = |domain: &Name| held_in(domain) < rules.domain_tokens && !excluded_domains.contains(domain);

        // A deadline that has passed beats every score. This is what bounds every wait.
        let earliest_deadline = self.by_deadline.first(has_room)?;
        if earliest_deadline.rank.primary <= time_rank(now) {
            return Some(earliest_deadline.shard.clone());
        }

        if rules.wants_one_in_each_domain
            && let Some(unserved) = self.by_priority.first(|domain| has_room(domain) && held_in(domain) == 0)
        {
            return Some(unserved.shard.clone());
        }

        if rules.mode == Mode::Uniform {
            return self.by_priority.first(has_room).map(|next| next.shard.clone());
        }

        // A few grants go to the longest wait, in case that shard's estimate is wrong.
        self.exploration_credit_percent += rules.exploration_percent;
        if self.exploration_credit_percent >= 100 {
            self.exploration_credit_percent -= 100;
            return Some(earliest_deadline.shard.clone());
        }

        // A domain's tokens count against its shards by at most 1%, so that they decide only between equals.
        let crowding = |domain: &Name| 1.0 + f64::from(held_in(domain)) / f64::from(rules.fleet_tokens.max(1)) / 100.0;
        let contenders = self.by_priority.top(rules.top_k, has_room);
        self.round_robin.choose(&contenders, crowding)
    }

    /// How many shards have passed every gate and are waiting for a token.
    pub fn waiting_count(&self) -> usize {
        self.by_priority.len()
    }

    pub fn enqueue(&mut self, position: &QueuePosition) {
        self.by_priority.insert(position.by_priority.clone());
        self.by_deadline.insert(position.by_deadline.clone());
    }

    pub fn dequeue(&mut self, position: &QueuePosition) {
        self.by_priority.remove(&position.by_priority);
        self.by_deadline.remove(&position.by_deadline);
    }

    /// Whether the policy's rules allow work at the time `wall`.
    pub fn has_open_window_at(&self, wall: Timestamp) -> bool {
        self.rules.as_ref().is_some_and(|rules| rules.windows.is_open_at(wall))
    }

    /// Whether the policy still has rules, tokens or shards. A queue with none of them can be dropped.
    pub fn is_in_use(&self) -> bool {
        self.rules.is_some() || self.held > 0 || !self.shards.is_empty()
    }

    /// What is left of the policy's `fleetTokens`.
    pub fn free_tokens(&self) -> Tokens {
        self.rules.as_ref().map_or(0, |rules| rules.fleet_tokens.saturating_sub(self.held))
    }

    /// What is left of the policy's `spread.maxTokens` in `domain`.
    pub fn free_tokens_in(&self, domain: &Name) -> Tokens {
        let held = self.held_by_domain.get(domain).copied().unwrap_or(0);
        self.rules.as_ref().map_or(0, |rules| rules.domain_tokens.saturating_sub(held))
    }

    /// Counts a job's tokens against the budgets of the policy and of `domain`.
    pub fn take_tokens(&mut self, domain: &Name, tokens: Tokens) {
        self.held += tokens;
        *self.held_by_domain.entry(domain.clone()).or_default() += tokens;
    }

    /// Undoes [`Self::take_tokens`].
    pub fn return_tokens(&mut self, domain: &Name, tokens: Tokens) {
        self.held -= tokens;
        if let Some(held) = self.held_by_domain.get_mut(domain) {
            *held -= tokens;
            if *held == 0 {
                self.held_by_domain.remove(domain);
            }
        }
    }
}

/// Smooth weighted round-robin over the best-scored shards.
///
/// In each round every contender earns its weight's share of one credit. The contender with the most credit wins, and
/// pays one credit for the turn.
#[derive(Debug, Default)]
struct RoundRobin {
    /// The credit of the last round's contenders, by shard.
    credit: HashMap<Name, f64>,
}

impl RoundRobin {
    /// Runs one round. `contenders` are ranked by score, best first. For the comparison alone, each one's credit is
    /// divided by the `crowding` of its domain.
    fn choose(&mut self, contenders: &[&RankedShard], crowding: impl Fn(&Name) -> f64) -> Option<Name> {
        let best_rank = contenders.first()?.rank.primary;
        let weight = |contender: &RankedShard| {
            let score_less_best = (best_rank - contender.rank.primary) as f64 / RANK_UNITS_PER_SCORE;
            (score_less_best / SCORE_GAP_PER_HALVING).exp2()
        };
        let total_weight: f64 = contenders.iter().map(|contender| weight(contender)).sum();
        let earned_credit = |contender: &RankedShard| {
            let saved = self.credit.get(&contender.shard).copied().unwrap_or(0.0);
            saved + weight(contender) / total_weight
        };

        // `max_by` returns the last of several equals, so reversing gives a tie to the better rank.
        let priority = |contender: &RankedShard| earned_credit(contender) / crowding(&contender.domain);
        let winner = contenders.iter().rev().max_by(|a, b| priority(a).total_cmp(&priority(b)))?;

        let remaining_credit = contenders.iter().map(|contender| {
            let cost = if contender.shard == winner.shard { 1.0 } else { 0.0 };
            (contender.shard.clone(), earned_credit(contender) - cost)
        });
        self.credit = remaining_credit.collect();
        Some(winner.shard.clone())
    }
}
