//! Writes one shard's status, so that a slow API server never holds up its worker.

use std::time::{Duration, Instant};

use gleaner_crds::CacheShard;
use gleaner_crds::shard::CacheShardStatus;
use gleaner_daemon::cluster::write_status;
use kube::Api;
use tokio::sync::watch::Receiver;
use tokio::time::sleep;

use super::Node;

/// A sync or a trim can sit in the kernel for minutes, and its token must stay taken meanwhile.
/// But a dead disk must not keep one for ever.
const LONGEST_STEP: Duration = Duration::from_secs(600);
const LONGEST_RETRY: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, Default)]
pub struct Dispatch {
    pub status: CacheShardStatus,
    /// While a token is held: how often to show life, and when the worker last did.
    pub pulse: Option<(Duration, Instant)>,
}

/// Runs until the worker has gone and its last status is written.
pub async fn report(node: &Node, name: &str, uid: &str, mut outbox: Receiver<Dispatch>) {
    let api: Api<CacheShard> = Api::all(node.client.clone());
    let (mut heartbeat, mut retry): (i32, Option<Duration>) = (0, None);
    loop {
        let pulse = outbox.borrow().pulse;
        let wait = retry.or(pulse.map(|(every, _)| every));
        tokio::select! {
            changed = outbox.changed() => if changed.is_err() { return },
            () = sleep(wait.unwrap_or_default()), if wait.is_some() => {}
        }
        let Dispatch { mut status, pulse } = outbox.borrow_and_update().clone();
        if pulse.is_some_and(|(_, stepped)| stepped.elapsed() < LONGEST_STEP) {
            heartbeat = heartbeat.wrapping_add(1);
        }
        status.claim.iter_mut().for_each(|claim| claim.heartbeat = heartbeat);
        let result = write_status(&api, name, uid, &status).await;
        node.metrics.count_write(result.is_ok());
        retry = match result {
            Ok(()) => None,
            Err(error) if error.is_not_found() => None,
            Err(error) => {
                tracing::warn!(shard = name, %error, "cannot write the status");
                let longer = retry.map_or(Duration::from_millis(200), |last| last.mul_f64(1.5 + fastrand::f64()));
                Some(longer.min(LONGEST_RETRY))
            }
        };
    }
}
