//! Schedules the model's jobs with the controller's own planner.
//!
//! This module plays the parts of the controller and the agents, and tells the planner no more than it would be told
//! in a cluster. A shard runs one job at a time, so each node is given as many shards as it can have jobs.

use std::time::Duration;

use gleaner_crds::Bytes;
use gleaner_crds::policy::Scheduling;
use jiff::Timestamp;

use super::scenario::max_jobs_per_node;
use super::world::{ShardId, World};
use crate::schedule::{Decision, Name, Now, Planner, ReleaseReason, Rules, ShardReport};

/// How old a node's pressure is by the time the planner reads it.
const SIGNAL_LAG_SECONDS: u32 = 30;
/// Maintenance windows need a wall time, so a replay starts on Monday, 5 January 1970, at midnight UTC.
const START_UNIX_SECONDS: i64 = 4 * 86_400;

/// What an agent does when it gets a token while its disk is hot.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OnHotDisk {
    /// What Gleaner's agent does.
    RefuseToken,
    /// What a cron job does.
    StartJob,
}

/// A token that an agent gave back without starting a job.
struct UnusedToken {
    shard: ShardId,
    why: ReleaseReason,
}

/// Runs `world` to its end.
pub fn run(world: &mut World<'_>, scheduling: &Scheduling, on_hot_disk: OnHotDisk) -> anyhow::Result<()> {
    let mut controller = Controller::new(world, scheduling)?;
    let rescore_seconds = scheduling.rescore_interval.0.as_secs();

    while !world.is_over() {
        if u64::from(world.second).is_multiple_of(rescore_seconds) {
            controller.rescore(world);
        }
        let unused_tokens = controller.grant_tokens(world, on_hot_disk);
        let tick = world.tick();

        for shard in tick.ended_jobs {
            controller.release_token(world, shard, ReleaseReason::Finished);
        }
        // An unused token is released only after the tick, so it too is lost for that second.
        for token in unused_tokens {
            controller.release_token(world, token.shard, token.why);
        }
    }
    Ok(())
}

/// The planner, with what a controller would know of each node.
struct Controller {
    planner: Planner,
    policy: Name,
    shards_per_node: usize,
    has_tuner: bool,
    /// The latest report of each node. All the shards of a node report the same.
    reports: Vec<ShardReport>,
}

impl Controller {
    fn new(world: &World<'_>, scheduling: &Scheduling) -> anyhow::Result<Self> {
        let policy = Name::from("simulated");
        let mut reports = Vec::with_capacity(world.nodes.len());
        for (index, node) in world.nodes.iter().enumerate() {
            reports.push(ShardReport {
                node: index.to_string().into(),
                policy: policy.clone(),
                domain: node.spec.zone.as_str().into(),
                ..ShardReport::default()
            });
        }

        let mut planner = Planner::default();
        planner.set_rules(&policy, Some(Rules::new(scheduling)?), time_at(0));
        Ok(Self {
            planner,
            policy,
            shards_per_node: max_jobs_per_node(scheduling),
            has_tuner: scheduling.tuner.is_some(),
            reports,
        })
    }

    /// Reads every node's signals, and has the planner score the whole fleet again.
    fn rescore(&mut self, world: &World<'_>) {
        let scrape_second = world.second.saturating_sub(SIGNAL_LAG_SECONDS);
        for (index, node) in world.nodes.iter().enumerate() {
            let report = &mut self.reports[index];
            report.pressure = Some(node.pressure(scrape_second));
            if self.has_tuner {
                report.p99 = Some(node.p99_seconds(world.second));
            }
            self.send_report(world, index);
        }
        self.planner.rescore(&self.policy, time_at(world.second));
    }

    /// Tells the planner what the agent on one node would write in the statuses of its shards.
    fn send_report(&mut self, world: &World<'_>, node_index: usize) {
        let node = &world.nodes[node_index];
        let report = &mut self.reports[node_index];
        report.reclaimable = Bytes(node.reclaimable_bytes);
        report.reclaimed = Bytes(node.reclaimed_bytes);
        report.next_job = node.reported_next_job();
        report.available = node.available_bytes.map(Bytes);

        let now = time_at(world.second);
        for index_on_node in 0..self.shards_per_node {
            let shard = ShardId { node: node_index, index_on_node };
            self.planner.set_report(&shard_name(shard), Some(report.clone()), now);
        }
    }

    /// Starts a job for each token that the planner grants, and returns the tokens that started none.
    fn grant_tokens(&mut self, world: &mut World<'_>, on_hot_disk: OnHotDisk) -> Vec<UnusedToken> {
        let mut unused_tokens = Vec::new();
        for decision in self.planner.plan(time_at(world.second)) {
            let Decision::Grant { holding, .. } = decision else { continue };
            let Some(shard) = parse_shard_name(&holding.shard) else { continue };

            if on_hot_disk == OnHotDisk::RefuseToken && world.nodes[shard.node].is_hot(world.second) {
                world.totals.refused_jobs += 1;
                unused_tokens.push(UnusedToken { shard, why: ReleaseReason::Hot });
                continue;
            }
            let has_started = world.start_job(shard, holding.tokens);
            if !has_started {
                unused_tokens.push(UnusedToken { shard, why: ReleaseReason::Withdrawn });
            }
        }

        // A real controller publishes these changes. Here they are only cleared.
        self.planner.take_changed();
        unused_tokens
    }

    fn release_token(&mut self, world: &World<'_>, shard: ShardId, why: ReleaseReason) {
        self.send_report(world, shard.node);
        self.planner.release(&shard_name(shard), why, time_at(world.second));
    }
}

fn time_at(second: u32) -> Now {
    Now {
        elapsed: Duration::from_secs(second.into()),
        wall: Timestamp::constant(START_UNIX_SECONDS + i64::from(second), 0),
    }
}

/// The node's number is padded, so that the names sort in the same order as the nodes.
fn shard_name(shard: ShardId) -> Name {
    format!("{:06}/{}", shard.node, shard.index_on_node).into()
}

fn parse_shard_name(name: &str) -> Option<ShardId> {
    let (node, index_on_node) = name.split_once('/')?;
    Some(ShardId { node: node.parse().ok()?, index_on_node: index_on_node.parse().ok()? })
}
