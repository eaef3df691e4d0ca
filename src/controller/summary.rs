//! One policy's totals and ranking, from which its status, scoreboard and gauges are made.
//!
//! They are kept up shard by shard: a change takes out what the shard added before, and adds its new values. No
//! change costs a pass over the policy's other shards.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap};

use gleaner_crds::conditions::{self, Problem, RECONCILING, Reason, STALLED};
use gleaner_crds::policy::{GcPolicySpec, Skip};
use gleaner_crds::shard::CacheShardStatus;
use gleaner_crds::{CacheShard, names};
use kube::ResourceExt;

use crate::schedule::{Assessment, Name, ShardReport, Terms};
use crate::scoreboard::Row;

/// A score from 0 to 1 is shown from 0 to this, and its terms are rounded to as many steps.
const SCORE_SCALE: f64 = 1000.0;

/// What one shard adds to its policy's summary.
#[derive(Clone, Debug, PartialEq)]
pub struct ShardSummary {
    row: Row,
    /// Whether the shard has work waiting or holds a token. Only such shards are ranked.
    has_work: bool,
    /// Whether the agent has reported on the spec that the policy wants.
    has_reported: bool,
    /// Why the shard is stalled, if it is.
    stall: Option<Problem>,
    sizes: Sizes,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Sizes {
    used_bytes: i64,
    reclaimable_bytes: i64,
    reclaimed_bytes: i64,
}

/// A shard's place in the ranking: the highest score first, then the most to reclaim, then by name.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct RankingKey {
    score: Reverse<i32>,
    reclaimable_bytes: Reverse<i64>,
    shard: Name,
}

impl ShardSummary {
    pub fn new(
        name: &Name,
        shard: &CacheShard,
        policy: &GcPolicySpec,
        report: &ShardReport,
        assessment: Assessment,
    ) -> Self {
        let status = shard.current_status();
        // A surveyed shard is held back as `NotReported` only if its spec is about to be replaced or deleted.
        // An agent that sees that coming says `Progressing`.
        let awaits_update = |status: &CacheShardStatus| {
            conditions::find_true(&status.conditions, RECONCILING).map(conditions::reason_of)
                == Some(Reason::Progressing)
        };
        let is_outdated = report.held_back == Some(Skip::NotReported)
            && status.is_some_and(|status| status.is_surveyed() || awaits_update(status));
        let stalled = status.and_then(|status| conditions::find_true(&status.conditions, STALLED));
        let has_work = report.next_job.is_some() || assessment.skip.is_none();

        let mut row = build_row(name, shard, report, assessment);
        if !has_work {
            // An idle shard is not ranked, so the drift of its signals must not count as a change.
            row = Row { score: 0, terms: Terms::default(), pressure_percent: None, node_tokens: 0, ..row };
        }

        Self {
            row,
            has_work,
            has_reported: status.is_some() && !is_outdated,
            stall: stalled
                .map(|stalled| Problem { reason: conditions::reason_of(stalled), message: stalled.message.clone() }),
            sizes: counted_sizes(shard, policy, report),
        }
    }

    fn ranking_key(&self) -> RankingKey {
        RankingKey {
            score: Reverse(self.row.score),
            reclaimable_bytes: Reverse(self.row.reclaimable_bytes),
            shard: self.row.shard.clone(),
        }
    }
}

fn build_row(name: &Name, shard: &CacheShard, report: &ShardReport, assessment: Assessment) -> Row {
    let template = shard.labels().get(names::TEMPLATE_LABEL);
    let round = |term: f64| (term * SCORE_SCALE).round() / SCORE_SCALE;
    let Terms { yield_, pressure, recent_gc, age } = assessment.terms;
    Row {
        node: report.node.clone(),
        shard: name.clone(),
        entry: template.map_or_else(|| name.clone(), |template| template.as_str().into()),
        score: (assessment.score * SCORE_SCALE).round() as i32,
        terms: Terms { yield_: round(yield_), pressure: round(pressure), recent_gc: round(recent_gc), age: round(age) },
        reclaimable_bytes: report.reclaimable.to_api(),
        pressure_percent: report.pressure.map(|percent| percent.round() as i32),
        node_tokens: assessment.node_tokens,
        urgent: assessment.is_urgent,
        skip: assessment.skip,
    }
}

/// The sizes that `shard` adds to its policy's totals.
fn counted_sizes(shard: &CacheShard, policy: &GcPolicySpec, report: &ShardReport) -> Sizes {
    // What a trim gives back is what the policy's other shards have freed, and it must not be counted twice.
    let is_counted_elsewhere = shard.spec.config.driver.works_on_free_space()
        && policy.shards.iter().any(|other| !other.config.driver.works_on_free_space());
    if is_counted_elsewhere {
        return Sizes::default();
    }
    Sizes {
        used_bytes: shard.current_status().map_or(0, |status| status.used_bytes),
        reclaimable_bytes: report.reclaimable.to_api(),
        reclaimed_bytes: report.reclaimed.to_api(),
    }
}

/// One of a policy's stalled shards, which the policy's status gives as an example.
pub struct StalledShard<'a> {
    pub node: &'a str,
    pub template: &'a str,
    pub problem: &'a Problem,
    /// Whether every shard of this template that has reported is stalled.
    pub is_stalled_everywhere: bool,
}

/// The totals and the ranking of one policy's shards.
#[derive(Debug, Default)]
pub struct PolicySummary {
    shards: HashMap<Name, ShardSummary>,
    ranking: BTreeSet<RankingKey>,
    shards_by_node: BTreeMap<Name, i64>,
    reported_by_template: BTreeMap<Name, i64>,
    stalled_by_template: BTreeMap<Name, BTreeSet<Name>>,
    /// The shards that are stalled because another shard has their path.
    overlapped: BTreeSet<Name>,
    /// How many shards have each skip, with `None` for those that hold a token. No count here is zero.
    pub shards_by_state: BTreeMap<Option<Skip>, i64>,
    pub urgent_count: i64,
    // The sums are wider than their parts, so that no sizes that agents report can overflow them.
    pub used_bytes: i128,
    pub reclaimable_bytes: i128,
    pub reclaimed_bytes: i128,
    /// Rises whenever a row of the ranking changes.
    pub ranking_revision: u64,
}

impl PolicySummary {
    /// Adds, replaces or removes one shard.
    pub fn set_shard(&mut self, name: &Name, shard: Option<ShardSummary>) {
        if self.shards.get(name) == shard.as_ref() {
            return;
        }
        if let Some(old) = self.shards.remove(name) {
            self.subtract(&old);
        }
        if let Some(new) = shard {
            self.add(&new);
            self.shards.insert(name.clone(), new);
        }
    }

    fn add(&mut self, shard: &ShardSummary) {
        self.adjust_totals(shard, 1);
        if shard.has_work {
            self.ranking.insert(shard.ranking_key());
            self.ranking_revision += 1;
        }
        if shard.stall.is_some() {
            self.stalled_by_template.entry(shard.row.entry.clone()).or_default().insert(shard.row.shard.clone());
        }
        if shard.stall.as_ref().is_some_and(|stall| stall.reason == Reason::PathOverlap) {
            self.overlapped.insert(shard.row.shard.clone());
        }
    }

    fn subtract(&mut self, shard: &ShardSummary) {
        self.adjust_totals(shard, -1);
        self.overlapped.remove(&shard.row.shard);
        if shard.has_work {
            self.ranking.remove(&shard.ranking_key());
            self.ranking_revision += 1;
        }
        if shard.stall.is_some()
            && let Some(stalled) = self.stalled_by_template.get_mut(&shard.row.entry)
        {
            stalled.remove(&shard.row.shard);
            if stalled.is_empty() {
                self.stalled_by_template.remove(&shard.row.entry);
            }
        }
    }

    /// Adds `shard` to every count and sum if `sign` is 1, and takes it out of them if `sign` is -1.
    fn adjust_totals(&mut self, shard: &ShardSummary, sign: i64) {
        adjust_count(&mut self.shards_by_node, &shard.row.node, sign);
        adjust_count(&mut self.shards_by_state, &shard.row.skip, sign);
        if shard.has_reported {
            adjust_count(&mut self.reported_by_template, &shard.row.entry, sign);
        }
        if shard.row.urgent {
            self.urgent_count += sign;
        }

        let signed = |bytes: i64| i128::from(sign) * i128::from(bytes);
        self.used_bytes += signed(shard.sizes.used_bytes);
        self.reclaimable_bytes += signed(shard.sizes.reclaimable_bytes);
        self.reclaimed_bytes += signed(shard.sizes.reclaimed_bytes);
    }

    /// How many nodes have a shard of the policy.
    pub fn node_count(&self) -> usize {
        self.shards_by_node.len()
    }

    pub fn shard_count(&self) -> usize {
        self.shards.len()
    }

    /// How many shards have a report from their agent on the spec that the policy wants.
    pub fn reported_count(&self) -> usize {
        self.reported_by_template.values().sum::<i64>() as usize
    }

    pub fn stalled_count(&self) -> usize {
        self.stalled_by_template.values().map(BTreeSet::len).sum()
    }

    /// The warning that some shards have lost their paths, with one of them as the example.
    pub fn overlap_warning(&self) -> Option<Problem> {
        let example = self.shards.get(self.overlapped.first()?)?;
        let cause = &example.stall.as_ref()?.message;
        let count = self.overlapped.len();
        let message = format!("{count} of {} shards give way; on {}: {cause}", self.shard_count(), example.row.node);
        Some(Problem::new(Reason::PathOverlap, message))
    }

    /// How many shards have the skip `state`, or hold a token if it is `None`.
    pub fn count_in_state(&self, state: Option<Skip>) -> i64 {
        self.shards_by_state.get(&state).copied().unwrap_or(0)
    }

    /// The shards that have work, best first.
    pub fn ranking(&self) -> impl ExactSizeIterator<Item = &Row> {
        self.ranking.iter().map(|key| &self.shards[&key.shard].row)
    }

    /// One stalled shard, if there are any. A template that works on no node at all is preferred.
    pub fn stalled_example(&self) -> Option<StalledShard<'_>> {
        let one_of_each_template = self.stalled_by_template.iter().filter_map(|(template, stalled)| {
            let shard = &self.shards[stalled.first()?];
            let is_stalled_everywhere = self.reported_by_template.get(template) == Some(&(stalled.len() as i64));
            Some(StalledShard {
                node: &shard.row.node,
                template,
                problem: shard.stall.as_ref()?,
                is_stalled_everywhere,
            })
        });
        one_of_each_template.max_by_key(|example| example.is_stalled_everywhere)
    }
}

/// Adds `change` to the count for `key`. A count that reaches zero is removed.
fn adjust_count<K: Ord + Clone>(counts: &mut BTreeMap<K, i64>, key: &K, change: i64) {
    let count = counts.remove(key).unwrap_or(0) + change;
    if count != 0 {
        counts.insert(key.clone(), count);
    }
}

/// One of a [`PolicySummary`]'s sums, as the 64-bit number that a status or a gauge holds.
pub fn saturating_i64(sum: i128) -> i64 {
    sum.try_into().unwrap_or(i64::MAX)
}

#[cfg(test)]
mod tests {
    use gleaner_crds::conditions::{Health, Reason};
    use gleaner_crds::shard::{CacheShardStatus, NextJob};
    use serde_json::json;

    use super::*;
    use crate::controller::fixtures::*;

    fn status_freeing(free_bytes: i64) -> CacheShardStatus {
        CacheShardStatus { next_job: Some(NextJob { free_bytes, ..NextJob::default() }), ..status_with_work() }
    }

    fn idle_status(pressure_percent: i32) -> CacheShardStatus {
        let status = status_without_work(&Health::ready(Reason::NothingToReclaim, ""));
        CacheShardStatus { pressure_percent: Some(pressure_percent), ..status }
    }

    #[test]
    fn only_shards_with_work_are_ranked_and_the_best_is_first() {
        let mut state = state_with_shards(&policy(), &["a", "b", "c"]);
        report_status(&mut state, "a", status_freeing(1 << 20), at(0));
        report_status(&mut state, "b", idle_status(0), at(0));
        report_status(&mut state, "c", status_freeing(1 << 30), at(0));
        let ranked: Vec<&str> = state.policies[POLICY].summary.ranking().map(|row| &*row.node).collect();
        assert_eq!(ranked, ["c", "a"]);
    }

    #[test]
    fn the_revision_follows_the_ranking_and_not_an_idle_shard_s_pressure() {
        let mut state = state_with_shards(&policy(), &["a"]);
        let mut revision_after = |status| {
            report_status(&mut state, "a", status, at(0));
            state.policies[POLICY].summary.ranking_revision
        };
        assert_eq!(revision_after(idle_status(10)), revision_after(idle_status(70)));
        assert_eq!(revision_after(status_freeing(1 << 20)), revision_after(status_freeing(1 << 20)));
        assert!(revision_after(status_freeing(1 << 20)) < revision_after(status_freeing(1 << 30)));
    }

    #[test]
    fn a_shard_that_is_removed_leaves_nothing_behind() {
        let mut state = state_with_shards(&policy(), &["a"]);
        let stalled = status_without_work(&Health::stalled(Problem::new(Reason::PathMissing, "")));
        report_status(
            &mut state,
            "a",
            CacheShardStatus { conditions: stalled.conditions, ..status_with_work() },
            at(0),
        );
        assert_eq!(state.policies[POLICY].summary.stalled_count(), 1);
        state.set_shard(shard_name("a"), None, at(1));

        let summary = &state.policies[POLICY].summary;
        let empty = PolicySummary { ranking_revision: summary.ranking_revision, ..PolicySummary::default() };
        assert_eq!(format!("{summary:?}"), format!("{empty:?}"));
    }

    #[test]
    fn a_trim_s_bytes_count_only_in_a_policy_of_trims() {
        let trim = template(json!({"name": "cache", "path": "/", "trim": {}}));
        let mut policy = edited_policy(|policy| policy.spec.shards = vec![trim]);
        let shard = created_shard(&policy, "a");
        let report = ShardReport { reclaimable: gleaner_crds::Bytes(100), ..ShardReport::default() };
        assert_eq!(counted_sizes(&shard, &policy.spec, &report).reclaimable_bytes, 100);

        policy.spec.shards.push(template(json!({"name": "other", "path": "/cache", "directory": {}})));
        assert_eq!(counted_sizes(&shard, &policy.spec, &report), Sizes::default());
    }
}
