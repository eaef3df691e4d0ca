//! A shard, its node and its policy's signals, boiled down to what the planner needs.

use gleaner_crds::conditions::{STALLED, holding};
use gleaner_crds::policy::{Cordoned, Skip};
use gleaner_crds::shard::{CacheShardStatus, HOT_PERCENT, NextJob};
use gleaner_crds::{Bytes, CacheShard, names};
use kube::ResourceExt;

use super::fleet::{Node, scheduler_of};
use super::policy::Policy;
use crate::schedule::Report;

/// `outdated` says that the shard's spec has yet to catch up with its policy.
pub fn report(shard: &CacheShard, node: Option<&Node>, policy: &Policy, outdated: bool) -> Report {
    let status = shard.current_status();
    let node_name = &shard.spec.node_name;
    let readings = policy.readings();

    let mut reclaimable = Bytes::from_api(status.map_or(0, |status| status.reclaimable_bytes));
    let mut next_job = status.and_then(|status| status.next_job);
    if shard.spec.config.driver.reclaimable_query().is_some() {
        let entry = shard.labels().get(names::SHARD_LABEL);
        reclaimable = readings
            .zip(entry)
            .and_then(|(readings, entry)| readings.reclaimable(entry, node_name))
            .unwrap_or(reclaimable);
        next_job =
            next_job.filter(|_| reclaimable.0 > 0).map(|job| NextJob { free_bytes: reclaimable.to_api(), ..job });
    }

    let own_pressure = status.and_then(|status| status.pressure_percent).map(f64::from);
    let pressure = match readings.filter(|readings| readings.cover_load()) {
        Some(readings) => {
            let devices = status.map_or(&[][..], |status| &status.devices);
            let hot_when = shard.spec.config.hot_when.unwrap_or_default();
            // The agent's word that its disk is hot is newer than any scrape, and it would refuse the token.
            let own_heat = own_pressure.filter(|percent| *percent >= HOT_PERCENT).unwrap_or(0.0);
            readings.pressure(node_name, &shard.name_any(), devices, hot_when).map(|percent| percent.max(own_heat))
        }
        None => own_pressure,
    };

    let topology_key = &policy.object.spec.scheduling.topology_key;
    Report {
        node: node_name.as_str().into(),
        policy: scheduler_of(shard).into(),
        domain: node.and_then(|node| node.labels.get(topology_key)).map_or("", String::as_str).into(),
        held_back: held_back(shard, node, policy, outdated),
        next_job,
        reclaimable,
        reclaimed: Bytes::from_api(shard.status.as_ref().map_or(0, |status| status.reclaimed_bytes)),
        available: status.and_then(|status| status.filesystem).map(|disk| Bytes::from_api(disk.available_bytes)),
        pressure,
        p99: readings.and_then(|readings| readings.p99(node_name)),
        requested: status
            .is_some_and(|status| shard.run_request().is_some_and(|new| status.handled_run_request != Some(new))),
    }
}

fn held_back(shard: &CacheShard, node: Option<&Node>, policy: &Policy, outdated: bool) -> Option<Skip> {
    let Some(node) = node else { return Some(Skip::NodeNotReady) };
    let spec = &policy.object.spec;
    let is = |kind: &str| shard.current_status().is_some_and(|status| holding(&status.conditions, kind).is_some());
    let reasons = [
        (node.opted_out, Skip::OptedOut),
        (outdated || shard.metadata.deletion_timestamp.is_some(), Skip::NotReported),
        (shard.spec.suspend, Skip::Suspended),
        (shard.spec.observe, Skip::Observing),
        // A shard written by hand is not told of its policy's dry run, and would take a token for real.
        (spec.dry_run && !shard.spec.dry_run, Skip::Observing),
        (is(STALLED), Skip::Stalled),
        (node.not_ready, Skip::NodeNotReady),
        (node.cordoned && spec.scheduling.cordoned == Cordoned::Skip, Skip::Cordoned),
        (!shard.current_status().is_some_and(CacheShardStatus::is_surveyed), Skip::NotReported),
    ];
    reasons.into_iter().find_map(|(applies, reason)| applies.then_some(reason))
}
