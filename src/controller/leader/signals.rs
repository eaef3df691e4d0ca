//! The stage that re-scores policies: it runs a policy's queries, and gives the answers to the state.

use super::{FinishedCall, Leader};
use crate::controller::policy::Signals;
use crate::schedule::{Name, Now};
use crate::signals::{Answers, Queries, Readings, SignalsError};

impl Leader<'_> {
    /// Starts the queries of every policy whose re-score is due.
    pub(super) fn start_signal_reads(&mut self, now: Now) {
        for (name, policy) in &mut self.state.policies {
            if !policy.start_rescore_if_due(now.elapsed) {
                continue;
            }
            let name = name.clone();
            let queries = policy.queries.clone();
            let prometheus = self.context.prometheus.clone();
            self.calls.spawn(async move {
                let result = match prometheus {
                    Some(prometheus) => Some(queries.run(&prometheus).await),
                    None => None,
                };
                FinishedCall::SignalRead { policy: name, queries, result }
            });
        }
    }

    /// Re-scores the policy called `name` with the answers to `queries`.
    pub(super) fn finish_signal_read(
        &mut self,
        name: &Name,
        queries: &Queries,
        result: Option<Result<Answers, SignalsError>>,
        now: Now,
    ) {
        // The policy may have been deleted, or given other queries, while these were running.
        let is_still_wanted =
            self.state.policies.get(name).is_some_and(|policy| policy.queries.is_equivalent_to(queries));
        if !is_still_wanted {
            return;
        }

        let signals = match result {
            None => Signals::NotConfigured,
            Some(Ok(answers)) => Signals::Read(Readings::new(answers, &self.state.fleet.node_index())),
            Some(Err(failure)) => Signals::Failed(failure),
        };
        self.context.metrics.count_rescore(name, &signals);
        self.state.set_signals(name, signals, now);
    }
}
