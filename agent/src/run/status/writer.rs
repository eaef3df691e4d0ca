//! Writes one shard's status to the API server, with retries, and sends the heartbeats of its jobs.

use std::time::{Duration, Instant};

use gleaner_crds::CacheShard;
use gleaner_crds::shard::CacheShardStatus;
use gleaner_daemon::cluster::write_status;
use kube::{Api, Client, ResourceExt};
use tokio::sync::watch::Receiver;
use tokio::time::sleep;

use crate::run::metrics::Metrics;

/// The heartbeat stops rising once the worker has been in one step for this long. A sync or a trim can take minutes in
/// the kernel, and its token must stay taken meanwhile. But a dead disk must not keep a token for ever.
const MAX_STEP_TIME: Duration = Duration::from_secs(600);
const FIRST_RETRY_DELAY: Duration = Duration::from_millis(200);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(5);

/// The latest status that a worker has handed to its writer.
#[derive(Clone, Debug, Default)]
pub struct PendingStatus {
    pub status: CacheShardStatus,
    /// Set while the worker holds a token.
    pub heartbeat: Option<Heartbeat>,
}

/// Asks the writer to repeat its write on a timer, with a rising `claim.heartbeat`.
#[derive(Clone, Copy, Debug)]
pub struct Heartbeat {
    pub interval: Duration,
    /// When the worker last showed that it is not stuck.
    pub worker_seen_at: Instant,
}

/// The task that writes one shard's status.
pub struct StatusWriter {
    api: Api<CacheShard>,
    name: String,
    uid: String,
    metrics: Metrics,
}

impl StatusWriter {
    pub fn new(client: Client, shard: &CacheShard, metrics: Metrics) -> Self {
        Self { api: Api::all(client), name: shard.name_any(), uid: shard.uid().unwrap_or_default(), metrics }
    }

    /// Writes each new status, and returns once the worker has ended and its last status has been sent.
    pub async fn run(self, mut statuses: Receiver<PendingStatus>) {
        let mut heartbeat_count: i32 = 0;
        let mut retry_delay: Option<Duration> = None;
        loop {
            let heartbeat_interval = statuses.borrow().heartbeat.map(|heartbeat| heartbeat.interval);
            let write_anyway_in = retry_delay.or(heartbeat_interval);
            tokio::select! {
                changed = statuses.changed() => {
                    if changed.is_err() {
                        return;
                    }
                }
                () = sleep(write_anyway_in.unwrap_or_default()), if write_anyway_in.is_some() => {}
            }

            let PendingStatus { mut status, heartbeat } = statuses.borrow_and_update().clone();
            if heartbeat.is_some_and(|heartbeat| heartbeat.worker_seen_at.elapsed() < MAX_STEP_TIME) {
                heartbeat_count = heartbeat_count.wrapping_add(1);
            }
            if let Some(claim) = &mut status.claim {
                claim.heartbeat = heartbeat_count;
            }

            let result = write_status(&self.api, &self.name, &self.uid, &status).await;
            self.metrics.count_status_write(result.is_ok());
            retry_delay = match result {
                Ok(()) => None,
                Err(error) if error.is_not_found() => None,
                Err(error) => {
                    tracing::warn!(shard = self.name, %error, "cannot write the status");
                    Some(next_retry_delay(retry_delay))
                }
            };
        }
    }
}

/// Each delay is about twice the last. The random part keeps a fleet from retrying in step.
fn next_retry_delay(last: Option<Duration>) -> Duration {
    match last {
        None => FIRST_RETRY_DELAY,
        Some(last) => last.mul_f64(1.5 + fastrand::f64()).min(MAX_RETRY_DELAY),
    }
}
