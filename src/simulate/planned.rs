//! The controller's planner at work in the model, told no more than it would be in a cluster.

use std::time::Duration;

use gleaner_crds::Bytes;
use gleaner_crds::policy::Scheduling;
use jiff::Timestamp;

use super::world::{World, lanes};
use crate::schedule::{Decision, Name, Now, Planner, Release, Report, Rules};

/// How old the pressure is when the planner reads it.
const SIGNAL_LAG: u32 = 30;
/// For maintenance windows, a replay starts on a Monday at midnight UTC.
const START: i64 = 4 * 86_400;

/// A shard runs one job at a time, so a node is as many shards as it can have tokens.
struct Cluster {
    planner: Planner,
    policy: Name,
    lanes: usize,
    /// The last report of each node.
    reports: Vec<Report>,
}

impl Cluster {
    fn shard(node: usize, lane: usize) -> Name {
        format!("{node:06}/{lane}").into()
    }

    fn place(shard: &str) -> Option<(usize, usize)> {
        let (node, lane) = shard.split_once('/')?;
        node.parse().ok().zip(lane.parse().ok())
    }

    /// What the agent knows goes to the planner.
    fn hear(&mut self, world: &World<'_>, index: usize, now: Now) {
        let (node, report) = (&world.nodes[index], &mut self.reports[index]);
        (report.reclaimable, report.reclaimed) = (Bytes(node.reclaimable), Bytes(node.reclaimed));
        (report.next_job, report.available) = (world.next_job(index), node.available.map(Bytes));
        (0..self.lanes).for_each(|lane| self.planner.set_report(&Self::shard(index, lane), Some(report.clone()), now));
    }
}

/// With `guarded`, an agent starts no job on a hot disk.
pub fn run(world: &mut World<'_>, scheduling: &Scheduling, guarded: bool) -> anyhow::Result<()> {
    let at = |second: u32| Now {
        elapsed: Duration::from_secs(second.into()),
        wall: Timestamp::constant(START + i64::from(second), 0),
    };
    let policy = Name::from("simulated");
    let blank = |(index, node): (usize, &super::world::Node<'_>)| Report {
        node: index.to_string().into(),
        policy: policy.clone(),
        domain: node.spec.zone.as_str().into(),
        ..Report::default()
    };
    let reports = world.nodes.iter().enumerate().map(blank).collect();
    let mut cluster = Cluster { planner: Planner::default(), policy, lanes: lanes(scheduling), reports };
    cluster.planner.set_rules(&cluster.policy, Some(Rules::new(scheduling)?), at(0));

    while !world.is_over() {
        let now = at(world.second);
        if now.elapsed.as_secs().is_multiple_of(scheduling.rescore_interval.0.as_secs()) {
            for node in 0..world.nodes.len() {
                cluster.reports[node].pressure = Some(world.pressure(node, world.second.saturating_sub(SIGNAL_LAG)));
                cluster.reports[node].p99 = scheduling.tuner.as_ref().map(|_| world.p99(node));
                cluster.hear(world, node, now);
            }
            cluster.planner.rescore(&cluster.policy, now);
        }
        // A token that is given back unused is lost for this second too.
        let mut returned = Vec::new();
        for decision in cluster.planner.plan(now) {
            let Decision::Grant { holding, .. } = decision else { continue };
            let Some((node, lane)) = Cluster::place(&holding.shard) else { continue };
            if guarded && world.is_hot(node) {
                world.totals.refused_jobs += 1;
                returned.push((node, lane, Release::Hot));
            } else if !world.start(node, lane, holding.tokens) {
                returned.push((node, lane, Release::Withdrawn));
            }
        }
        cluster.planner.take_changed();
        let (ended, _) = world.tick();
        for (node, lane, why) in ended.into_iter().map(|(node, lane)| (node, lane, Release::Finished)).chain(returned) {
            cluster.hear(world, node, at(world.second));
            cluster.planner.release(&Cluster::shard(node, lane), why, at(world.second));
        }
    }
    Ok(())
}
