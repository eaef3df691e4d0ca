//! What the planner remembers of a node and its shards, and the gates that each shard must pass.

use std::time::Duration;

use gleaner_crds::policy::Skip;

use super::forecast::Forecast;
use super::pool::{Merit, Pool, Ticket};
use super::tuner::Tuner;
use super::{Name, Report, Rules, Standing, Terms, Tokens, score, tokens};

/// A finished job counts half as much against its node after this long.
const RECENT_HALF_LIFE: Duration = Duration::from_secs(60);

#[derive(Debug, Default)]
pub struct Node {
    pub shards: Vec<Name>,
    pub held: Tokens,
    /// The most tokens that it may hold: the smallest base among the policies that are at work on it.
    pub budget: Tokens,
    pub last_turn: Duration,
    pub rests_until: Duration,
    /// How many tokens in a row its agent has left unanswered, and when to try again.
    pub silent: Option<(u32, Duration)>,
    /// A fading count of finished jobs, and when it was taken.
    recent: (f64, Duration),
}

impl Node {
    fn recent_jobs(&self, now: Duration) -> f64 {
        let (count, then) = self.recent;
        count * (-now.saturating_sub(then).div_duration_f64(RECENT_HALF_LIFE)).exp2()
    }

    pub fn count_job(&mut self, now: Duration) {
        self.recent = (self.recent_jobs(now) + 1.0, now);
    }
}

#[derive(Debug)]
pub struct Shard {
    pub report: Report,
    pub standing: Standing,
    /// Its places in its pool, while it passes every gate.
    pub ticket: Option<Ticket>,
    pub waiting_since: Option<Duration>,
    pub rests_until: Duration,
    pub forecast: Forecast,
    pub tuner: Tuner,
    /// The most tokens that its node has held since the last re-score.
    pub peak: Tokens,
    was_hot: bool,
}

impl Shard {
    pub fn new(report: Report) -> Self {
        Self {
            report,
            standing: Standing::default(),
            ticket: None,
            waiting_since: None,
            rests_until: Duration::ZERO,
            forecast: Forecast::default(),
            tuner: Tuner::default(),
            peak: 0,
            was_hot: false,
        }
    }

    /// A reason that also ends a running job.
    pub fn barred(&self, pool: &Pool) -> Option<Skip> {
        let Some(rules) = &pool.rules else { return Some(Skip::Stalled) };
        let closed = !pool.window_open && !self.report.requested;
        rules.paused.or(self.report.held_back).or(closed.then_some(Skip::OutsideWindow))
    }

    /// Scores the shard and takes it through the gates. `Skip::NoTokens` means that it passed them all.
    pub fn assess(&mut self, pool: &Pool, node: &Node, working: bool, now: Duration) -> Option<Merit> {
        let barred = self.barred(pool);
        let Some(rules) = &pool.rules else {
            self.standing = Standing { skip: barred.filter(|_| !working), ..Standing::default() };
            return None;
        };
        // A wait goes on through heat and closed windows, or a short window would starve the same nodes each night.
        let waits = self.report.next_job.is_some() && !working && rules.paused.is_none();
        self.waiting_since = waits.then(|| self.waiting_since.unwrap_or(now));
        self.peak = self.peak.max(node.held);

        let pressure = tokens::sane(self.report.pressure);
        let scale = pressure.map(|percent| tokens::scale(rules, percent, self.was_hot));
        self.was_hot = scale == Some(0.0);
        let node_tokens = tokens::for_node(rules, self.tuner.base(rules), scale.unwrap_or(0.0)).min(node.budget);

        let since = self.waiting_since.unwrap_or(now);
        let pressing = self.report.requested || self.forecast.full_within(self.report.available, rules.horizon);
        let deadline = if pressing { since } else { since + rules.max_wait };
        let boost = self.forecast.boost(self.report.reclaimable, rules.horizon);
        let terms = Terms {
            yield_: self.report.next_job.map_or(0.0, |job| score::yield_term(&job, boost)),
            pressure: self.report.next_job.map_or(0.0, |job| score::pressure_term(&job, pressure, node.held)),
            recent_gc: score::recent_gc_term(node.recent_jobs(now)),
            age: score::age_term(now.saturating_sub(since), rules.max_wait),
        };
        let score = terms.score(rules.weights);
        let skip = match barred {
            Some(Skip::OutsideWindow) if self.report.next_job.is_none() => Skip::NothingToReclaim,
            _ => barred.unwrap_or_else(|| self.gate(rules, node, node_tokens, now)),
        };
        let urgent = waits && deadline <= now;
        self.standing = Standing { score, terms, node_tokens, skip: (!working).then_some(skip), urgent };
        waits.then_some(Merit {
            score,
            reclaimable: self.report.reclaimable,
            waiting_since: since,
            last_turn: node.last_turn,
            deadline,
            needs: self.report.next_job.map_or(1, |job| tokens::needed(rules, &job, node.budget)),
            allowed: node_tokens,
        })
    }

    fn gate(&self, rules: &Rules, node: &Node, node_tokens: Tokens, now: Duration) -> Skip {
        let Some(job) = &self.report.next_job else { return Skip::NothingToReclaim };
        let needed = tokens::needed(rules, job, node.budget);
        if node.silent.is_some_and(|(_, until)| now < until) {
            Skip::AgentSilent
        } else if node_tokens < needed {
            if tokens::sane(self.report.pressure).is_some() { Skip::Hot } else { Skip::NoSignal }
        } else if now < node.rests_until.max(self.rests_until) {
            Skip::CoolingDown
        } else if node.held + needed > node_tokens {
            Skip::NodeBusy
        } else {
            Skip::NoTokens
        }
    }
}
