//! One policy's totals and ranking, kept up shard by shard so that no change costs a pass over the rest.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap};

use gleaner_crds::conditions::{STALLED, holding};
use gleaner_crds::policy::{GcPolicySpec, Skip};
use gleaner_crds::{CacheShard, names};
use kube::ResourceExt;

use crate::schedule::{Name, Report, Standing, Terms};
use crate::scoreboard::Row;

/// One shard's part in the totals.
#[derive(Clone, Debug, PartialEq)]
pub struct Line {
    row: Row,
    has_work: bool,
    reported: bool,
    /// The reason and the message.
    stall: Option<(String, String)>,
    /// Used, reclaimable and reclaimed.
    sizes: [i64; 3],
}

impl Line {
    pub fn new(name: &Name, shard: &CacheShard, policy: &GcPolicySpec, report: &Report, standing: Standing) -> Self {
        let status = shard.current_status();
        let used = status.map_or(0, |status| status.used_bytes);
        // What a trim gives back is what the policy's other shards have freed, and must not be counted twice.
        let echoes = shard.spec.config.driver.works_on_free_space()
            && policy.shards.iter().any(|other| !other.config.driver.works_on_free_space());
        let outdated = report.held_back == Some(Skip::NotReported) && status.is_some_and(|status| status.is_surveyed());
        let round = |term: f64| (term * 1000.0).round() / 1000.0;
        let Terms { yield_, pressure, recent_gc, age } = standing.terms;
        let has_work = report.next_job.is_some() || standing.skip.is_none();
        let mut row = Row {
            node: report.node.clone(),
            shard: name.clone(),
            entry: shard.labels().get(names::SHARD_LABEL).map_or_else(|| name.clone(), |entry| entry.as_str().into()),
            score: (standing.score * 1000.0).round() as i32,
            terms: Terms {
                yield_: round(yield_),
                pressure: round(pressure),
                recent_gc: round(recent_gc),
                age: round(age),
            },
            reclaimable_bytes: report.reclaimable.to_api(),
            pressure_percent: report.pressure.map(|percent| percent.round() as i32),
            node_tokens: standing.node_tokens,
            urgent: standing.urgent,
            skip: standing.skip,
        };
        if !has_work {
            // An idle shard is not ranked, so the drift of its signals must not count as a change.
            row = Row { score: 0, terms: Terms::default(), pressure_percent: None, node_tokens: 0, ..row };
        }
        let stall = status.and_then(|status| holding(&status.conditions, STALLED));
        Self {
            row,
            has_work,
            reported: status.is_some() && !outdated,
            stall: stall.map(|condition| (condition.reason.clone(), condition.message.clone())),
            sizes: if echoes { [0; 3] } else { [used, report.reclaimable.to_api(), report.reclaimed.to_api()] },
        }
    }

    fn rank(&self) -> (Reverse<(i32, i64)>, Name) {
        (Reverse((self.row.score, self.row.reclaimable_bytes)), self.row.shard.clone())
    }
}

/// The stalled shards of a policy, by one example.
pub struct Stall<'a> {
    pub node: &'a str,
    pub entry: &'a str,
    pub reason: &'a str,
    pub message: &'a str,
    pub count: usize,
    /// Whether that entry works on no node at all.
    pub everywhere: bool,
}

#[derive(Debug, Default)]
pub struct Board {
    lines: HashMap<Name, Line>,
    ranking: BTreeSet<(Reverse<(i32, i64)>, Name)>,
    shards_by_node: BTreeMap<Name, i64>,
    reported_by_entry: BTreeMap<Name, i64>,
    stalled_by_entry: BTreeMap<Name, BTreeSet<Name>>,
    /// Shards by skip reason, with `None` for those at work.
    pub states: BTreeMap<Option<Skip>, i64>,
    pub urgent: i64,
    pub used: i128,
    pub reclaimable: i128,
    pub reclaimed: i128,
    /// Rises whenever a row of the ranking changes.
    pub revision: u64,
}

impl Board {
    pub fn set(&mut self, shard: &Name, line: Option<Line>) {
        if self.lines.get(shard) == line.as_ref() {
            return;
        }
        if let Some(old) = self.lines.remove(shard) {
            self.count(&old, -1);
        }
        if let Some(new) = line {
            self.count(&new, 1);
            self.lines.insert(shard.clone(), new);
        }
    }

    fn count(&mut self, line: &Line, sign: i64) {
        fn tally<K: Ord + Clone>(counts: &mut BTreeMap<K, i64>, key: &K, change: i64) {
            let count = counts.remove(key).unwrap_or(0) + change;
            counts.extend((count != 0).then(|| (key.clone(), count)));
        }
        fn toggle<T: Ord>(set: &mut BTreeSet<T>, item: T, sign: i64) {
            if sign > 0 {
                set.insert(item)
            } else {
                set.remove(&item)
            };
        }
        tally(&mut self.shards_by_node, &line.row.node, sign);
        tally(&mut self.reported_by_entry, &line.row.entry, sign * i64::from(line.reported));
        tally(&mut self.states, &line.row.skip, sign);
        self.urgent += sign * i64::from(line.row.urgent);
        for (total, size) in [&mut self.used, &mut self.reclaimable, &mut self.reclaimed].into_iter().zip(line.sizes) {
            *total += i128::from(sign) * i128::from(size);
        }
        if line.has_work {
            toggle(&mut self.ranking, line.rank(), sign);
            self.revision += 1;
        }
        if line.stall.is_some() {
            toggle(self.stalled_by_entry.entry(line.row.entry.clone()).or_default(), line.row.shard.clone(), sign);
            self.stalled_by_entry.retain(|_, shards| !shards.is_empty());
        }
    }

    pub fn nodes(&self) -> usize {
        self.shards_by_node.len()
    }

    pub fn shards(&self) -> usize {
        self.lines.len()
    }

    /// Shards whose agent has answered to the present spec.
    pub fn reported(&self) -> usize {
        self.reported_by_entry.values().sum::<i64>() as usize
    }

    /// The shards that have work, best first.
    pub fn ranking(&self) -> impl ExactSizeIterator<Item = &Row> {
        self.ranking.iter().map(|(_, shard)| &self.lines[shard].row)
    }

    pub fn stall(&self) -> Option<Stall<'_>> {
        let count = self.stalled_by_entry.values().map(BTreeSet::len).sum();
        let stalls = self.stalled_by_entry.iter().filter_map(|(entry, shards)| {
            let line = &self.lines[shards.first()?];
            let (reason, message) = line.stall.as_ref()?;
            let everywhere = self.reported_by_entry.get(entry) == Some(&(shards.len() as i64));
            Some(Stall { node: &line.row.node, entry, reason, message, count, everywhere })
        });
        stalls.max_by_key(|stall| stall.everywhere)
    }
}
