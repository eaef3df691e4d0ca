//! One policy as the leader holds it: its object, its rules and its latest signals.

use std::time::Duration;

use gleaner_crds::GcPolicy;
use gleaner_crds::conditions::{Problem, Reason};
use gleaner_crds::policy::{GcPolicySpec, NodeSelector, Scheduling, SignalSource, Skip};
use kube::api::ObjectMeta;

use super::board::Board;
use super::publish::Published;
use crate::schedule::Rules;
use crate::signals::{Failure, Queries, Readings};

/// While Prometheus is away it is tried at least this often.
const RETRY: Duration = Duration::from_secs(15);

#[derive(Debug)]
pub enum Signals {
    /// The queries have not been run yet, so nothing is granted: they may be wrong, or show a hot node.
    Unread,
    NotConfigured,
    Read(Readings),
    Failed(Failure),
}

pub struct Policy {
    pub object: GcPolicy,
    rules: Result<Rules, Problem>,
    /// Only its metadata is real, so its shards are left as they are.
    pub unreadable: bool,
    pub queries: Queries,
    /// Whether these queries have ever been answered.
    proven: bool,
    pub signals: Signals,
    /// When the next re-score starts. `None` while one is under way.
    pub next_rescore: Option<Duration>,
    /// When the present generation was first seen.
    pub edited: Duration,
    pub board: Board,
    pub published: Published,
}

impl Policy {
    pub fn new(object: GcPolicy, now: Duration) -> Self {
        Self {
            rules: rules(&object.spec),
            queries: Queries::of(&object.spec),
            unreadable: false,
            proven: false,
            signals: Signals::Unread,
            next_rescore: Some(now),
            edited: now,
            board: Board::default(),
            published: Published::new(object.status.clone()),
            object,
        }
    }

    /// A policy with no shards of its own and the default scheduling.
    pub fn blank(metadata: ObjectMeta) -> GcPolicy {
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

    /// Takes a new version of the same object, and says whether more than its status changed.
    pub fn update(&mut self, object: GcPolicy, now: Duration) -> bool {
        let edited = object.metadata.generation != self.object.metadata.generation;
        let changed = edited || object.metadata.annotations != self.object.metadata.annotations;
        if edited {
            let queries = Queries::of(&object.spec);
            if !queries.ask_the_same(&self.queries) {
                (self.signals, self.next_rescore, self.proven) = (Signals::Unread, Some(now), false);
            }
            self.next_rescore = self.next_rescore.map(|due| due.min(now + queries.interval));
            self.queries = queries;
            (self.rules, self.edited) = (rules(&object.spec), now);
        }
        self.published.stored(object.status.as_ref(), now);
        self.object = object;
        changed
    }

    pub fn mark_unreadable(&mut self, error: &str) {
        self.unreadable = true;
        self.rules = Err(Problem::new(Reason::Unreadable, format!("this controller cannot read the policy: {error}")));
    }

    pub fn set_signals(&mut self, signals: Signals, now: Duration) {
        self.proven |= matches!(signals, Signals::Read(_));
        let signals = match signals {
            Signals::Failed(Failure::Unevaluated(error)) if self.proven => Signals::Failed(Failure::Unavailable(error)),
            Signals::Failed(Failure::Unevaluated(error)) => Signals::Failed(Failure::InvalidQuery(error)),
            other => other,
        };
        let outage = matches!(signals, Signals::Failed(Failure::Unavailable(_)));
        self.next_rescore = Some(now + if outage { self.queries.interval.min(RETRY) } else { self.queries.interval });
        // A query that was refused is no better for the server being down.
        if !(outage && matches!(self.signals, Signals::Failed(Failure::InvalidQuery(_)))) {
            self.signals = signals;
        }
    }

    pub fn readings(&self) -> Option<&Readings> {
        match &self.signals {
            Signals::Read(readings) => Some(readings),
            _ => None,
        }
    }

    pub fn source(&self) -> Option<SignalSource> {
        match &self.signals {
            Signals::Unread | Signals::Failed(Failure::InvalidQuery(_)) => None,
            Signals::Read(readings) if readings.cover_load() => Some(SignalSource::Prometheus),
            _ => Some(SignalSource::Agents),
        }
    }

    /// Why the policy cannot work at all, if so.
    pub fn fault(&self) -> Option<Problem> {
        match (&self.rules, &self.signals) {
            (Err(note), _) => Some(note.clone()),
            (_, Signals::Failed(Failure::InvalidQuery(error))) => Some(Problem::new(Reason::InvalidQuery, error)),
            _ => None,
        }
    }

    /// The rules for the planner, paused where need be.
    pub fn rules(&self) -> Option<Rules> {
        let mut rules = self.rules.clone().ok()?;
        let reasons = [
            self.fault().map(|_| Skip::Stalled),
            self.object.spec.suspend.then_some(Skip::Suspended),
            rules.paused,
            matches!(self.signals, Signals::Unread).then_some(Skip::NoSignal),
        ];
        rules.paused = reasons.into_iter().flatten().next();
        Some(rules)
    }
}

fn rules(spec: &GcPolicySpec) -> Result<Rules, Problem> {
    Rules::new(&spec.scheduling).map_err(|error| Problem::new(Reason::InvalidWindow, error.to_string()))
}
