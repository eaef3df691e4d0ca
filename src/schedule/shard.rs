//! What the planner remembers about one shard, and the gates that the shard must pass to wait for a token.

use std::time::Duration;

use gleaner_crds::policy::Skip;

use super::forecast::Forecast;
use super::node::Node;
use super::policy_queue::{Candidate, PolicyQueue, QueuePosition};
use super::tuner::Tuner;
use super::{Assessment, Name, Rules, ShardReport, Terms, Tokens, score, tokens};

/// One shard's latest report, with the planner's conclusions and the history that they depend on.
#[derive(Debug)]
pub struct Shard {
    pub report: ShardReport,
    pub assessment: Assessment,
    /// Where the shard is in its policy's queue. It is there only while it passes every gate.
    pub position: Option<QueuePosition>,
    /// Since when the shard has had work and no token.
    pub waiting_since: Option<Duration>,
    /// The shard gets no token before this time.
    rests_until: Duration,
    forecast: Forecast,
    tuner: Tuner,
    /// The most tokens that the shard's node has held since the last re-score.
    peak_node_tokens: Tokens,
    /// Whether pressure took away all of the node's tokens at the last assessment.
    was_hot: bool,
}

impl Shard {
    pub fn new(report: ShardReport) -> Self {
        Self {
            report,
            assessment: Assessment::default(),
            position: None,
            waiting_since: None,
            rests_until: Duration::ZERO,
            forecast: Forecast::default(),
            tuner: Tuner::default(),
            peak_node_tokens: 0,
            was_hot: false,
        }
    }

    /// Whether `report` leaves the shard on the same node and under the same policy.
    pub fn has_same_node_and_policy(&self, report: &ShardReport) -> bool {
        report.node == self.report.node && report.policy == self.report.policy
    }

    /// Keeps tokens from the shard for `length`. Returns when its rest ends, or `None` if `length` is zero.
    pub fn rest(&mut self, length: Duration, now: Duration) -> Option<Duration> {
        if length.is_zero() {
            return None;
        }
        self.rests_until = now + length;
        Some(self.rests_until)
    }

    /// Gives the forecast and the tuner one sample each. This happens once in every re-score.
    pub fn sample_trends(&mut self, rules: &Rules, now: Duration) {
        if self.report.held_back != Some(Skip::NotReported) {
            self.forecast.observe(&self.report, now, rules.horizon);
        }
        let peak_node_tokens = std::mem::take(&mut self.peak_node_tokens);
        self.tuner.observe(rules, self.report.p99, peak_node_tokens);
    }

    /// Why the shard may not work at all, if that is so. Unlike the other gates, these also revoke a running job.
    pub fn stop_reason(&self, queue: &PolicyQueue) -> Option<Skip> {
        let Some(rules) = &queue.rules else { return Some(Skip::Stalled) };
        let is_outside_window = !queue.is_window_open && !self.report.is_run_requested;
        rules.paused.or(self.report.held_back).or(is_outside_window.then_some(Skip::OutsideWindow))
    }

    /// Scores the shard, takes it through the gates, and stores the result in `assessment`.
    ///
    /// Returns a candidate if the shard is waiting for a token, even if a gate holds it back for the moment.
    pub fn assess(&mut self, queue: &PolicyQueue, node: &Node, has_job: bool, now: Duration) -> Option<Candidate> {
        let stop_reason = self.stop_reason(queue);
        let Some(rules) = &queue.rules else {
            let skip = if has_job { None } else { stop_reason };
            self.assessment = Assessment { skip, ..Assessment::default() };
            return None;
        };

        // A wait carries on through heat and closed windows. Otherwise a short window would starve the same nodes
        // every night.
        let is_waiting = self.report.next_job.is_some() && !has_job && rules.paused.is_none();
        if is_waiting {
            self.waiting_since.get_or_insert(now);
        } else {
            self.waiting_since = None;
        }
        let waiting_since = self.waiting_since.unwrap_or(now);
        let deadline = self.deadline(rules, waiting_since);

        self.peak_node_tokens = self.peak_node_tokens.max(node.held);
        let node_tokens = self.apply_pressure(rules).min(node.budget);

        let terms = self.score_terms(rules, node, waiting_since, now);
        let score = terms.score(rules.weights);
        let skip = match stop_reason {
            _ if has_job => None,
            Some(Skip::OutsideWindow) if self.report.next_job.is_none() => Some(Skip::NothingToReclaim),
            Some(reason) => Some(reason),
            None => Some(self.first_failed_gate(rules, node, node_tokens, now)),
        };
        let is_urgent = is_waiting && deadline <= now;
        self.assessment = Assessment { score, terms, node_tokens, skip, is_urgent };

        if !is_waiting {
            return None;
        }
        Some(Candidate {
            score,
            reclaimable: self.report.reclaimable,
            waiting_since,
            node_last_granted: node.last_granted,
            deadline,
            tokens_needed: self.report.next_job.map_or(1, |job| tokens::needed_by_job(rules, &job, node.budget)),
            node_tokens,
        })
    }

    /// Puts the shard in its policy's queue, moves it there or takes it out, as its assessment requires.
    pub fn requeue(&mut self, name: &Name, candidate: Option<Candidate>, queue: &mut PolicyQueue) {
        let has_passed_gates = self.assessment.skip == Some(Skip::NoTokens);
        let position = match (candidate, &queue.rules) {
            (Some(candidate), Some(rules)) if has_passed_gates => {
                Some(QueuePosition::new(rules.mode, name, &self.report.domain, &candidate))
            }
            _ => None,
        };
        if position == self.position {
            return;
        }

        if let Some(old) = &self.position {
            queue.dequeue(old);
        }
        if let Some(new) = &position {
            queue.enqueue(new);
        }
        self.position = position;
    }

    /// When the shard becomes urgent.
    fn deadline(&self, rules: &Rules, waiting_since: Duration) -> Duration {
        let is_disk_filling = self.forecast.is_full_within(self.report.available, rules.horizon);
        if self.report.is_run_requested || is_disk_filling { waiting_since } else { waiting_since + rules.max_wait }
    }

    /// Returns the tokens that the reported pressure leaves the node, and remembers whether it took them all.
    /// With no reading, the node keeps only its floor.
    fn apply_pressure(&mut self, rules: &Rules) -> Tokens {
        let pressure = tokens::valid_pressure(self.report.pressure);
        let share = pressure.map(|percent| tokens::share_under_pressure(rules, percent, self.was_hot));
        self.was_hot = share == Some(0.0);
        tokens::for_node(rules, self.tuner.base(rules), share.unwrap_or(0.0))
    }

    fn score_terms(&self, rules: &Rules, node: &Node, waiting_since: Duration, now: Duration) -> Terms {
        let pressure = tokens::valid_pressure(self.report.pressure);
        let growth_factor = self.forecast.growth_factor(self.report.reclaimable, rules.horizon);
        Terms {
            yield_: self.report.next_job.map_or(0.0, |job| score::yield_term(&job, growth_factor)),
            pressure: self.report.next_job.map_or(0.0, |job| score::pressure_term(&job, pressure, node.held)),
            recent_gc: score::recent_gc_term(node.recent_jobs(now)),
            age: score::age_term(now.saturating_sub(waiting_since), rules.max_wait),
        }
    }

    /// The reason of the first gate that the shard fails. It is `Skip::NoTokens` if the shard passes them all, since
    /// a free token is then the only thing that it lacks.
    fn first_failed_gate(&self, rules: &Rules, node: &Node, node_tokens: Tokens, now: Duration) -> Skip {
        let Some(job) = &self.report.next_job else { return Skip::NothingToReclaim };
        let tokens_needed = tokens::needed_by_job(rules, job, node.budget);

        if node.is_backing_off(now) {
            Skip::AgentSilent
        } else if node_tokens < tokens_needed {
            let has_signal = tokens::valid_pressure(self.report.pressure).is_some();
            if has_signal { Skip::Hot } else { Skip::NoSignal }
        } else if now < node.rests_until.max(self.rests_until) {
            Skip::CoolingDown
        } else if node.held + tokens_needed > node_tokens {
            Skip::NodeBusy
        } else {
            Skip::NoTokens
        }
    }
}
