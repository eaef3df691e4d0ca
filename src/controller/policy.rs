//! One policy as the leader holds it: its object, its rules, its latest signals and what has been published about it.

use std::time::Duration;

use gleaner_crds::GcPolicy;
use gleaner_crds::conditions::{Problem, Reason};
use gleaner_crds::policy::{GcPolicySpec, NodeSelector, Scheduling, SignalSource, Skip};
use kube::api::ObjectMeta;

use super::publish::Published;
use super::summary::PolicySummary;
use crate::schedule::Rules;
use crate::signals::{Queries, Readings, SignalsError};

/// While Prometheus is unavailable, it is tried again after this long at most.
const MAX_RETRY_INTERVAL: Duration = Duration::from_secs(15);

/// The latest result of a policy's queries.
#[derive(Debug)]
pub enum Signals {
    /// The queries have not been run yet. Nothing is granted, since they may be wrong or may show a hot node.
    Unread,
    /// The controller has no Prometheus, so the agents' own reports are used.
    NotConfigured,
    Read(Readings),
    Failed(SignalsError),
}

/// A GcPolicy, with everything that the leader has worked out or learned about it.
pub struct Policy {
    pub object: GcPolicy,
    rules: Result<Rules, Problem>,
    /// Whether only the metadata of `object` could be read. Its spec is then blank, so its shards are left alone.
    pub is_unreadable: bool,
    pub queries: Queries,
    /// Whether Prometheus has ever answered the present queries.
    have_queries_worked: bool,
    pub signals: Signals,
    /// When the next re-score starts. `None` while one is under way.
    next_rescore: Option<Duration>,
    /// When the leader first saw the present generation.
    pub edited_at: Duration,
    pub summary: PolicySummary,
    pub published: Published,
}

impl Policy {
    pub fn new(object: GcPolicy, now: Duration) -> Self {
        Self {
            rules: parse_rules(&object.spec),
            queries: Queries::for_policy(&object.spec),
            is_unreadable: false,
            have_queries_worked: false,
            signals: Signals::Unread,
            next_rescore: Some(now),
            edited_at: now,
            summary: PolicySummary::default(),
            published: Published::new(object.status.clone()),
            object,
        }
    }

    /// A GcPolicy with no shard templates and the default scheduling.
    /// It is the object of the default policy, and of a policy that cannot be read.
    pub fn blank_object(metadata: ObjectMeta) -> GcPolicy {
        let spec = GcPolicySpec {
            node_selector: NodeSelector::default(),
            suspend: false,
            dry_run: false,
            scheduling: Scheduling::default(),
            signals: None,
            shards: Vec::new(),
        };
        GcPolicy { metadata, spec, status: None }
    }

    /// Whether the policy needs signals and metrics. The default policy needs them only while it has shards.
    pub fn is_in_use(&self) -> bool {
        let is_default_policy = self.object.metadata.name.is_none();
        !is_default_policy || self.summary.shard_count() > 0
    }

    /// Takes a new version of the same object. Returns true if its spec or annotations changed, since those can affect
    /// its shards.
    pub fn update(&mut self, object: GcPolicy, now: Duration) -> bool {
        let has_new_spec = object.metadata.generation != self.object.metadata.generation;
        let affects_shards = has_new_spec || object.metadata.annotations != self.object.metadata.annotations;
        if has_new_spec {
            self.set_queries(Queries::for_policy(&object.spec), now);
            self.rules = parse_rules(&object.spec);
            self.edited_at = now;
        }
        self.published.observe_status(object.status.as_ref(), now);
        self.object = object;
        affects_shards
    }

    fn set_queries(&mut self, queries: Queries, now: Duration) {
        if !queries.is_equivalent_to(&self.queries) {
            self.signals = Signals::Unread;
            self.next_rescore = Some(now);
            self.have_queries_worked = false;
        }
        // A shorter interval takes effect without waiting for the longer one to end.
        self.next_rescore = self.next_rescore.map(|due| due.min(now + queries.interval));
        self.queries = queries;
    }

    /// Stalls the policy, because this release cannot parse its spec.
    pub fn mark_unreadable(&mut self, error: &str) {
        self.is_unreadable = true;
        self.rules = Err(Problem::new(Reason::Unreadable, format!("this controller cannot read the policy: {error}")));
    }

    /// Returns true if the caller should run the queries now. No other re-score is due until [`Self::set_signals`].
    pub fn start_rescore_if_due(&mut self, now: Duration) -> bool {
        let is_due = self.is_in_use() && self.next_rescore.is_some_and(|due| due <= now);
        if is_due {
            self.next_rescore = None;
        }
        is_due
    }

    /// Whether the present queries are running for the first time.
    pub fn is_awaiting_first_signals(&self) -> bool {
        matches!(self.signals, Signals::Unread) && self.next_rescore.is_none()
    }

    /// Stores the result of the queries, and sets the time of the next re-score.
    pub fn set_signals(&mut self, signals: Signals, now: Duration) {
        if matches!(signals, Signals::Read(_)) {
            self.have_queries_worked = true;
        }
        // A query that fails on the data is taken to be wrong, unless it has worked before.
        let signals = match signals {
            Signals::Failed(SignalsError::Unevaluated(error)) if self.have_queries_worked => {
                Signals::Failed(SignalsError::Unavailable(error))
            }
            Signals::Failed(SignalsError::Unevaluated(error)) => Signals::Failed(SignalsError::InvalidQuery(error)),
            other => other,
        };

        let is_outage = matches!(signals, Signals::Failed(SignalsError::Unavailable(_)));
        let interval = if is_outage { self.queries.interval.min(MAX_RETRY_INTERVAL) } else { self.queries.interval };
        self.next_rescore = Some(now + interval);

        // An outage does not make a refused query valid, so the refusal is kept.
        let was_refused = matches!(self.signals, Signals::Failed(SignalsError::InvalidQuery(_)));
        if is_outage && was_refused {
            return;
        }
        self.signals = signals;
    }

    /// What Prometheus said at the last re-score, if it answered.
    pub fn readings(&self) -> Option<&Readings> {
        match &self.signals {
            Signals::Read(readings) => Some(readings),
            _ => None,
        }
    }

    /// Where the shards' pressure comes from. `None` while the policy's queries are untried or wrong.
    pub fn signal_source(&self) -> Option<SignalSource> {
        match &self.signals {
            Signals::Unread | Signals::Failed(SignalsError::InvalidQuery(_)) => None,
            Signals::Read(readings) if readings.has_load_signals() => Some(SignalSource::Prometheus),
            _ => Some(SignalSource::Agents),
        }
    }

    /// Why the policy cannot work at all, if that is so.
    pub fn problem(&self) -> Option<Problem> {
        match (&self.rules, &self.signals) {
            (Err(problem), _) => Some(problem.clone()),
            (_, Signals::Failed(SignalsError::InvalidQuery(error))) => Some(Problem::new(Reason::InvalidQuery, error)),
            _ => None,
        }
    }

    /// The rules for the planner, which are paused if the policy may grant nothing. `None` if it has no valid rules.
    pub fn planner_rules(&self) -> Option<Rules> {
        let mut rules = self.rules.clone().ok()?;
        if self.problem().is_some() {
            rules.paused = Some(Skip::Stalled);
        } else if self.object.spec.suspend {
            rules.paused = Some(Skip::Suspended);
        } else if rules.paused.is_none() && matches!(self.signals, Signals::Unread) {
            rules.paused = Some(Skip::NoSignal);
        }
        Some(rules)
    }
}

fn parse_rules(spec: &GcPolicySpec) -> Result<Rules, Problem> {
    Rules::new(&spec.scheduling).map_err(|error| Problem::new(Reason::InvalidWindow, error.to_string()))
}

#[cfg(test)]
mod tests {
    use gleaner_crds::HumanDuration;

    use super::*;
    use crate::controller::fixtures::{edited_policy, policy, seconds};

    /// A policy whose first re-score gave `signals` at the time zero.
    fn rescored(signals: Signals) -> Policy {
        let mut policy = Policy::new(policy(), seconds(0));
        assert!(policy.start_rescore_if_due(seconds(0)));
        policy.set_signals(signals, seconds(0));
        policy
    }

    fn next_rescore_second(mut policy: Policy) -> Option<u64> {
        (0..1000).find(|second| policy.start_rescore_if_due(seconds(*second)))
    }

    fn answered() -> Signals {
        Signals::Read(Readings::default())
    }

    fn outage() -> Signals {
        Signals::Failed(SignalsError::Unavailable("down".into()))
    }

    fn unevaluated() -> Signals {
        Signals::Failed(SignalsError::Unevaluated("many-to-many".into()))
    }

    #[test]
    fn one_rescore_runs_at_a_time() {
        let mut policy = Policy::new(policy(), seconds(0));
        assert!(policy.start_rescore_if_due(seconds(0)));
        assert!(policy.is_awaiting_first_signals());
        assert_eq!(next_rescore_second(policy), None);
    }

    #[test]
    fn a_rescore_comes_sooner_after_an_outage_or_when_the_interval_is_shortened() {
        assert_eq!(next_rescore_second(rescored(answered())), Some(60));
        assert_eq!(next_rescore_second(rescored(outage())), Some(15));

        let mut policy = rescored(answered());
        policy.update(
            edited_policy(|policy| policy.spec.scheduling.rescore_interval = HumanDuration::from_secs(5)),
            seconds(1),
        );
        assert!(policy.readings().is_some(), "the queries are the same, so their answers still serve");
        assert_eq!(next_rescore_second(policy), Some(6));
    }

    #[test]
    fn a_query_that_fails_on_the_data_is_invalid_only_if_it_has_never_worked() {
        assert_eq!(rescored(unevaluated()).problem().map(|problem| problem.reason), Some(Reason::InvalidQuery));

        let mut policy = rescored(answered());
        policy.set_signals(unevaluated(), seconds(60));
        assert_eq!(policy.problem(), None);
        assert_eq!(policy.signal_source(), Some(SignalSource::Agents));
    }

    #[test]
    fn a_refused_query_stays_refused_through_an_outage() {
        let mut policy = rescored(Signals::Failed(SignalsError::InvalidQuery("bad".into())));
        policy.set_signals(outage(), seconds(60));
        assert_eq!(policy.planner_rules().unwrap().paused, Some(Skip::Stalled));
        policy.set_signals(answered(), seconds(75));
        assert_eq!(policy.planner_rules().unwrap().paused, None);
    }
}
