//! One policy's waiting shards and tokens, and the choice of who goes next.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use gleaner_crds::Bytes;
use gleaner_crds::policy::Mode;

use super::queue::{Place, Queue};
use super::{Name, Rules, Tokens};

/// Scores are queued as whole numbers, in these steps.
const SCORE_STEPS: f64 = 1e9;
/// A shard's round-robin weight halves for each such step that its score is behind the best.
/// With the default weights, that is about 5% of yield: near equals share, and the rest wait.
const HALVING: f64 = 0.002;

/// A waiting shard's two places.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ticket {
    by_merit: Place,
    by_deadline: Place,
}

/// What a shard's places are worked out from.
pub struct Merit {
    pub score: f64,
    pub reclaimable: Bytes,
    pub waiting_since: Duration,
    /// When its node last started a job.
    pub last_turn: Duration,
    /// From when it goes ahead of every score.
    pub deadline: Duration,
    /// The tokens that its job needs, and the most that its node may hold for it to start.
    pub needs: Tokens,
    pub allowed: Tokens,
}

impl Ticket {
    pub fn new(mode: Mode, shard: &Name, domain: &Name, merit: &Merit) -> Self {
        let millis = |time: Duration| time.as_millis() as i64;
        let place = |rank| Place { rank, shard: shard.clone(), domain: domain.clone() };
        let by_score = -(merit.score * SCORE_STEPS) as i64;
        let by_merit = match mode {
            Mode::Uniform => (millis(merit.waiting_since.max(merit.last_turn)), millis(merit.waiting_since)),
            Mode::Targeted | Mode::Observe => (by_score, -merit.reclaimable.to_api()),
        };
        Self { by_merit: place(by_merit), by_deadline: place((millis(merit.deadline), by_score)) }
    }
}

#[derive(Debug, Default)]
pub struct Pool {
    /// `None` once the policy is gone, while its shards or tokens remain.
    pub rules: Option<Rules>,
    pub window_open: bool,
    /// Grants wait, and running jobs go on.
    pub deferred: bool,
    /// A heavy job that has had its turn, and is waiting for a second token.
    pub reserved: Option<Name>,
    pub members: BTreeSet<Name>,
    pub held: Tokens,
    held_by_domain: HashMap<Name, Tokens>,
    by_merit: Queue,
    by_deadline: Queue,
    /// Round-robin credit of the shards in the top K.
    credit: HashMap<Name, f64>,
    /// Rises by the exploration percentage with each grant. A grant explores when it passes 100.
    curiosity: u32,
}

impl Pool {
    /// The next shard to serve, leaving out the domains in `closed`.
    pub fn choose(&mut self, now: Duration, closed: &[Name]) -> Option<Name> {
        let rules = self.rules.as_ref()?;
        let held = |domain: &Name| self.held_by_domain.get(domain).copied().unwrap_or(0);
        let open = |domain: &Name| held(domain) < rules.domain_tokens && !closed.contains(domain);

        // A deadline that has passed beats every score. This is what bounds any wait.
        let longest_wait = self.by_deadline.first(open)?;
        if longest_wait.rank.0 <= now.as_millis() as i64 {
            return Some(longest_wait.shard.clone());
        }
        if rules.one_in_each_domain
            && let Some(unserved) = self.by_merit.first(|domain| open(domain) && held(domain) == 0)
        {
            return Some(unserved.shard.clone());
        }
        if rules.mode == Mode::Uniform {
            return self.by_merit.first(open).map(|next| next.shard.clone());
        }
        self.curiosity += rules.exploration_percent;
        if self.curiosity >= 100 {
            self.curiosity -= 100;
            return Some(longest_wait.shard.clone());
        }

        // Smooth weighted round-robin over the top K: each earns its share, and the richest pays for the turn.
        let leaders = self.by_merit.leaders(rules.top_k, open);
        let best = leaders.first()?.rank.0;
        let weight = |place: &Place| ((best - place.rank.0) as f64 / SCORE_STEPS / HALVING).exp2();
        let total: f64 = leaders.iter().map(|place| weight(place)).sum();
        let credit_of = |place: &Place| self.credit.get(&place.shard).unwrap_or(&0.0) + weight(place) / total;
        // Between equals, the domain that holds fewer tokens wins.
        let claim = |place: &Place| {
            let crowding = 1.0 + f64::from(held(&place.domain)) / f64::from(rules.fleet_tokens.max(1)) / 100.0;
            credit_of(place) / crowding
        };
        let winner = leaders.iter().rev().max_by(|a, b| claim(a).total_cmp(&claim(b)))?.shard.clone();
        let paid = |place: &Place| if place.shard == winner { 1.0 } else { 0.0 };
        self.credit = leaders.iter().map(|place| (place.shard.clone(), credit_of(place) - paid(place))).collect();
        Some(winner)
    }

    pub fn waiting(&self) -> usize {
        self.by_merit.len()
    }

    pub fn enqueue(&mut self, ticket: &Ticket) {
        self.by_merit.insert(ticket.by_merit.clone());
        self.by_deadline.insert(ticket.by_deadline.clone());
    }

    pub fn dequeue(&mut self, ticket: &Ticket) {
        self.by_merit.remove(&ticket.by_merit);
        self.by_deadline.remove(&ticket.by_deadline);
    }

    pub fn free(&self) -> Tokens {
        self.rules.as_ref().map_or(0, |rules| rules.fleet_tokens.saturating_sub(self.held))
    }

    pub fn free_in(&self, domain: &Name) -> Tokens {
        let held = self.held_by_domain.get(domain).copied().unwrap_or(0);
        self.rules.as_ref().map_or(0, |rules| rules.domain_tokens.saturating_sub(held))
    }

    pub fn take(&mut self, domain: &Name, tokens: Tokens) {
        self.held += tokens;
        *self.held_by_domain.entry(domain.clone()).or_default() += tokens;
    }

    pub fn give_back(&mut self, domain: &Name, tokens: Tokens) {
        self.held -= tokens;
        if let Some(held) = self.held_by_domain.remove(domain).map(|held| held - tokens).filter(|held| *held > 0) {
            self.held_by_domain.insert(domain.clone(), held);
        }
    }
}
