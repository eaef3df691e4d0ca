//! Carries out what the status tracker decides: it sets the metrics, records the Events and hands statuses to the writer.

use std::time::Instant;

use gleaner_crds::CacheShard;
use jiff::Timestamp;
use k8s_openapi::api::core::v1::ObjectReference;
use kube::Resource;
use tokio::sync::watch::Sender;

use super::tracker::{StatusTracker, Update};
use super::view::ShardView;
use super::writer::{Heartbeat, PendingStatus};
use crate::run::api_server::ApiServer;
use crate::run::metrics::ShardMetrics;
use crate::run::node::NodeContext;

/// Everything that one worker tells the outside world.
pub struct StatusPublisher<'a> {
    pub tracker: StatusTracker,
    pub metrics: ShardMetrics,
    api_server: &'a dyn ApiServer,
    object: ObjectReference,
    to_writer: Sender<PendingStatus>,
}

impl<'a> StatusPublisher<'a> {
    pub fn new(node: &'a NodeContext, shard: &CacheShard, to_writer: Sender<PendingStatus>) -> Self {
        Self {
            tracker: StatusTracker::new(&node.identity, shard, Instant::now()),
            metrics: ShardMetrics::new(&node.metrics, shard),
            api_server: &*node.api_server,
            object: shard.object_ref(&()),
            to_writer,
        }
    }

    /// Brings the status and the metrics up to date with `view`, and has the status written if that is worth it.
    pub fn publish(&mut self, shard: &CacheShard, view: &ShardView<'_>) {
        let now = Instant::now();
        let update = self.tracker.update(shard, view, now, Timestamp::now());
        for event in self.tracker.take_events() {
            self.api_server.record_event(&self.object, &event);
        }
        if update == Update::NothingToSay {
            return;
        }
        self.set_gauges(view, now);

        let heartbeat = self.tracker.heartbeat_interval().map(|interval| Heartbeat { interval, worker_seen_at: now });
        let pending = || PendingStatus { status: self.tracker.status().clone(), heartbeat };
        if update == Update::Write {
            self.to_writer.send_replace(pending());
        } else if heartbeat.is_some() {
            // The writer is not woken. The job's progress goes out with its next heartbeat.
            self.to_writer.send_if_modified(|latest| {
                *latest = pending();
                false
            });
        }
    }

    fn set_gauges(&self, view: &ShardView<'_>, now: Instant) {
        let (report, pressure) = match view {
            ShardView::FirstSurvey { load, .. } => (None, load.pressure),
            ShardView::Surveyed { report, load, .. } => (Some(*report), load.pressure),
            ShardView::Stalled { .. } => (None, None),
        };
        self.metrics.set_report(report);
        self.metrics.set_pressure(pressure);
        self.metrics.set_stalled(matches!(view, ShardView::Stalled { .. }));
        self.metrics.set_time_waiting(self.tracker.time_waiting(now));
    }
}
