//! The last stage of a cycle: checks each filter against the keys that were sent for it, and writes its publication
//! into the CacheShards that it is for.

use std::net::SocketAddr;
use std::time::Duration;

use futures::{StreamExt, stream};
use gleaner_crds::retain::{Audience, Publication};
use gleaner_crds::{CacheShard, names};
use gleaner_daemon::cluster::{CallError, call};
use kube::Api;
use kube::api::{Patch, PatchParams};
use serde_json::json;

use super::assignment::{Assignment, PlannedFilter, Recipient};
use super::progress::CycleProgress;
use super::{BuildOutcome, WorkerOutcome, filter_location};
use crate::retain::connection::{ConnectionError, SessionResult};
use crate::retain::sample::Samples;
use crate::retain::wire::{BuiltFilter, KeyChecksum};

const MAX_CONCURRENT_WRITES: usize = 16;
/// How many of the listing's unknown nodes the log names.
const MAX_LOGGED_STRANGERS: usize = 5;
const FIELD_MANAGER: &str = "gleaner";

/// Why a shard gets no filter from a cycle that otherwise went well.
#[derive(Debug, thiserror::Error)]
enum SkipError<'a> {
    #[error("it has keys with a '/', which no file's name can match: set retain.keyPattern")]
    KeysArePaths,
    #[error("the worker at {address}: {cause}")]
    Worker { address: SocketAddr, cause: BuildError<'a> },
    #[error("its CacheShard cannot be written: {0}")]
    Write(CallError),
}

/// Why a worker has no usable filter for a shard.
#[derive(Debug, thiserror::Error)]
enum BuildError<'a> {
    #[error("{0}")]
    Session(&'a ConnectionError),
    #[error("its answer left the node out")]
    Missing,
    #[error("it has {received} keys that do not match the {sent} sent")]
    ChecksumMismatch { received: u64, sent: u64 },
    #[error("{keys} keys are too many for one filter: raise falsePositivePercent")]
    TooLarge { keys: u64 },
}

/// A filter that has passed its checks, and one shard that is to be told about it.
struct Delivery<'a> {
    recipient: &'a Recipient,
    audience: Audience,
    is_for_pool: bool,
    worker_address: SocketAddr,
    filter: &'a BuiltFilter,
}

/// Publishes every sound filter. A shard that gets none is recorded in `progress`, and does not affect the others.
pub async fn publish_filters(
    api: &Api<CacheShard>,
    assignment: &Assignment,
    outcome: &BuildOutcome,
    progress: &CycleProgress,
) {
    let samples = &Samples::new(&outcome.sampler, &assignment.shard_nodes);
    let strangers = samples.strangers(MAX_LOGGED_STRANGERS);
    if !strangers.is_empty() {
        let examples = strangers.join(", ");
        tracing::info!(source = assignment.source.name, examples, "the listing names nodes that have no shard");
    }

    let deliveries = &check_filters(assignment, &outcome.workers, progress);
    let deliver = |index: usize| async move {
        let delivery = &deliveries[index];
        let publication = publication_for(delivery, assignment, outcome.snapshot_age, samples);
        match write_publication(api, delivery.recipient, &publication).await {
            Ok(()) => progress.record_published(),
            Err(error) => progress.record_skipped(delivery.recipient, &SkipError::Write(error)),
        }
    };
    stream::iter(0..deliveries.len()).for_each_concurrent(MAX_CONCURRENT_WRITES, deliver).await;
}

/// Returns a delivery for each recipient of each sound filter, and records the other recipients as skipped.
fn check_filters<'a>(
    assignment: &'a Assignment,
    workers: &'a [WorkerOutcome],
    progress: &CycleProgress,
) -> Vec<Delivery<'a>> {
    let mut deliveries = Vec::new();
    for (position, (audience, planned)) in assignment.filters.iter().enumerate() {
        let location = filter_location(position, workers.len());
        let worker = &workers[location.worker];
        match check_filter(planned, worker, location.index) {
            Ok(filter) => {
                progress.record_filter(filter.size_bytes);
                for recipient in &planned.recipients {
                    deliveries.push(Delivery {
                        recipient,
                        audience: *audience,
                        is_for_pool: planned.node.is_none(),
                        worker_address: worker.address,
                        filter,
                    });
                }
            }
            Err(error) => {
                for recipient in &planned.recipients {
                    progress.record_skipped(recipient, &error);
                }
            }
        }
    }
    deliveries
}

fn check_filter<'a>(
    planned: &PlannedFilter,
    worker: &'a WorkerOutcome,
    index: usize,
) -> Result<&'a BuiltFilter, SkipError<'a>> {
    let sent = worker.sent[index];
    if sent.has_slash && planned.keys_are_file_names {
        return Err(SkipError::KeysArePaths);
    }
    confirm_built(&worker.result, index, sent.checksum)
        .map_err(|cause| SkipError::Worker { address: worker.address, cause })
}

/// Returns the filter at `index` if the worker built it from exactly the keys that were sent.
/// The worker has compared the checksums too, but neither side relies on the other.
fn confirm_built(result: &SessionResult, index: usize, sent: KeyChecksum) -> Result<&BuiltFilter, BuildError<'_>> {
    let filters = result.as_ref().map_err(BuildError::Session)?;
    let filter = filters.get(index).ok_or(BuildError::Missing)?;
    let received = filter.checksum.unwrap_or_default();
    if received != sent {
        return Err(BuildError::ChecksumMismatch { received: received.count, sent: sent.count });
    }
    if filter.digest.is_empty() {
        return Err(BuildError::TooLarge { keys: sent.count });
    }
    Ok(filter)
}

fn publication_for(
    delivery: &Delivery<'_>,
    assignment: &Assignment,
    snapshot_age: Duration,
    samples: &Samples<'_>,
) -> Publication {
    let Delivery { filter, recipient, .. } = delivery;
    let sample = if delivery.is_for_pool {
        samples.for_pool()
    } else {
        samples.for_node(&recipient.node, recipient.directory_id.as_deref())
    };
    Publication {
        version: Publication::VERSION,
        session: assignment.session.clone(),
        sequence: assignment.sequence,
        audience: delivery.audience.0,
        definition: Some(assignment.source.definition_hash()),
        time: assignment.start_time,
        // The age is rounded up, because an older snapshot spares more files.
        age_milliseconds: snapshot_age.as_millis() as u64 + 1,
        digest: filter.digest.clone(),
        bytes: filter.size_bytes,
        url: format!("http://{}/filters/{}", delivery.worker_address, filter.digest),
        ticket: filter.ticket.clone(),
        request: recipient.run_request.clone(),
        dry_run_seed: recipient.only_observes.then_some(assignment.seed),
        sample: Box::new(sample),
    }
}

async fn write_publication(
    api: &Api<CacheShard>,
    recipient: &Recipient,
    publication: &Publication,
) -> Result<(), CallError> {
    // The UID makes the patch fail on a new shard that has the same name.
    let annotations = json!({names::RETAIN_FILTER: json!(publication).to_string()});
    let patch = Patch::Merge(json!({"metadata": {"uid": recipient.uid, "annotations": annotations}}));
    let params = PatchParams { field_manager: Some(FIELD_MANAGER.into()), ..PatchParams::default() };
    call(api.patch_metadata(&recipient.name, &params, &patch)).await?;
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_whose_checksum_differs_gets_no_filter() {
        let built = |count, sum| BuiltFilter {
            checksum: Some(KeyChecksum { count, sum }),
            digest: "digest".into(),
            ..BuiltFilter::default()
        };
        let result = Ok(vec![built(2, 7), built(1, 7), built(2, 8)]);
        let sent = KeyChecksum { count: 2, sum: 7 };
        assert_eq!([0, 1, 2, 3].map(|index| confirm_built(&result, index, sent).is_ok()), [true, false, false, false]);
    }
}
