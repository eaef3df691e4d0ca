//! Checks that a listing really describes this shard, before anything is moved or deleted.
//!
//! A file that the listing spells differently, or lists for another node, looks just like an orphan. But it leaves
//! traces, and the count of a shard collects three kinds:
//!
//! - The filter has another [spelling](spellings) of the unlisted files' keys.
//! - The unlisted files are the ones that the listing has for another node.
//! - Many of the filter's keys match no file, while as many files match no key. This catches any other mismatch.

pub mod chance;
pub mod distinct;
mod spellings;

use std::collections::{BTreeSet, HashMap};
use std::fmt;

use gleaner_crds::retain::{Filter, FilterStatistics, ListingSample, hash_key};

use crate::host::retained_keys::MatchedKeys;
use chance::Trials;
use distinct::{DistinctKeys, SeenKeys};
use spellings::SPELLINGS;

/// A spelling is believed if false positives would match it as often with at most this chance.
/// It is tiny because a fleet tries every spelling on thousands of shards in each cycle.
const MAX_CHANCE_OF_FALSE_SPELLING: f64 = 1e-7;
/// This many keys may always match no file, so that a few rows ahead of their files do not stop a small shard.
const MISSING_KEYS_ALWAYS_ALLOWED: f64 = 5.0;
/// How many standard deviations an estimate must be above its limit.
const DEVIATIONS: f64 = 3.0;
/// The keys of a node's shards may add up to this multiple of the listing's, as when some are moving between its disks.
const MAX_SUM_WITHOUT_COPIES: f64 = 1.05;
/// How much of a key or a path goes into a message.
const MAX_EXAMPLE_CHARS: usize = 80;

/// A sign that a listing does not describe the shard.
#[derive(Clone, Debug, PartialEq)]
pub enum Mismatch {
    Spelling { description: &'static str, count: u64, example: SpellingExample },
    OtherNode { node: String, example_path: String },
    SameDirectory { node: String },
    MissingKeys { missing: u64, expected: u64, example_key: Option<String>, example_path: Option<String> },
}

/// A file's key, and the spelling of it that the filter has.
#[derive(Clone, Debug, PartialEq)]
pub struct SpellingExample {
    key: String,
    listed_as: String,
}

impl fmt::Display for Mismatch {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Spelling { description, count, example } => write!(
                out,
                "the listing has the keys of about {count} files {description}, such as {} for {}. \
                 Correct the source, or keyPattern",
                quote(&example.listed_as),
                quote(&example.key),
            ),
            Self::OtherNode { node, example_path } => write!(
                out,
                "this shard has files that are listed for the node {}, such as {}. If that is another name of this \
                 node, list them under the Node's own name. If two nodes mount one directory, select only one of \
                 them, and list every file under it. If the data has moved to that node, go ahead",
                quote(node),
                quote(example_path),
            ),
            Self::SameDirectory { node } => write!(
                out,
                "the node {} has this same directory, and has keys that are not listed for this node. Select only one \
                 of the two, and list every file under it",
                quote(node),
            ),
            Self::MissingKeys { missing, expected, example_key, example_path } => {
                write!(out, "about {missing} of the {expected} keys listed for this shard match no file")?;
                if let Some(key) = example_key {
                    write!(out, ", such as {}", quote(key))?;
                }
                write!(out, ", while files match no key")?;
                if let Some(path) = example_path {
                    write!(out, ", such as {}", quote(path))?;
                }
                write!(out, ". Check how the source spells them, and keyPattern. ")?;
                write!(out, "If those files are really gone, raise maxMissingPercent")
            }
        }
    }
}

fn quote(text: &str) -> String {
    let shortened: String = text.chars().take(MAX_EXAMPLE_CHARS).collect();
    format!("{shortened:?}")
}

/// The traces that one count of a shard has found. The trash counts as part of the shard.
pub struct Evidence {
    statistics: FilterStatistics,
    seed: u64,
    /// The keys of the items that the filter has.
    hits: DistinctKeys,
    /// The keys of all other items.
    misses: DistinctKeys,
    /// Whether two nodes can report one `directoryId` only if they have one directory.
    pub is_directory_id_unique: bool,
    /// The keys that the node's other shards of this source hold.
    matched_elsewhere: MatchedKeys,
    unlisted_keys: SeenKeys,
    /// How many of the unlisted items are old enough for the listing to know of them.
    old_unlisted: u64,
    example_unlisted_path: Option<String>,
    /// One for each of [`SPELLINGS`].
    spellings: Vec<SpellingTrials>,
    /// The sampled keys of this shard that no item has had so far.
    unmatched_keys: BTreeSet<String>,
    other_nodes: Vec<OtherNodeMatches>,
    /// For each sampled hash that no item has had so far, the positions in `other_nodes` that list it.
    unmatched_hashes: HashMap<u32, Vec<usize>>,
}

#[derive(Clone, Default)]
struct SpellingTrials {
    trials: Trials,
    example: Option<SpellingExample>,
}

struct OtherNodeMatches {
    node: String,
    has_same_directory: bool,
    sampled: usize,
    /// How many of the sampled keys belong to an item that is not listed for this shard.
    found: usize,
    /// How many belong to an item that is listed for this shard too.
    also_listed: usize,
    example_path: Option<String>,
}

impl Evidence {
    pub fn new(filter: &Filter, sample: &ListingSample) -> Self {
        let mut other_nodes = Vec::new();
        let mut unmatched_hashes: HashMap<u32, Vec<usize>> = HashMap::new();
        for (position, other) in sample.other_nodes.iter().enumerate() {
            let hashes: BTreeSet<u32> = other.hashes.iter().copied().collect();
            let node = other.node.clone();
            other_nodes.push(OtherNodeMatches {
                node,
                has_same_directory: other.has_same_directory,
                sampled: hashes.len(),
                found: 0,
                also_listed: 0,
                example_path: None,
            });
            for hash in hashes {
                unmatched_hashes.entry(hash).or_default().push(position);
            }
        }
        Self {
            statistics: filter.statistics(),
            seed: filter.header.seed,
            hits: DistinctKeys::default(),
            misses: DistinctKeys::default(),
            is_directory_id_unique: true,
            matched_elsewhere: MatchedKeys::default(),
            unlisted_keys: SeenKeys::default(),
            old_unlisted: 0,
            example_unlisted_path: None,
            spellings: vec![SpellingTrials::default(); SPELLINGS.len()],
            unmatched_keys: sample.keys.iter().cloned().collect(),
            other_nodes,
            unmatched_hashes,
        }
    }

    pub fn false_positive_rate(&self) -> f64 {
        self.statistics.false_positive_rate
    }

    /// Records an item whose key the filter has.
    pub fn add_listed(&mut self, key: &str) {
        self.hits.add(key);
        self.unmatched_keys.remove(key);
        for position in self.take_other_nodes_listing(key) {
            self.other_nodes[position].also_listed += 1;
        }
    }

    /// Records an item that is not listed, and that the listing can say nothing about, such as one that is newer.
    pub fn add_unknown(&mut self, key: &str) {
        self.misses.add(key);
    }

    /// Records an item that is not listed, although it is old enough to be.
    pub fn add_unlisted(&mut self, filter: &Filter, key: &str, path: &str) {
        self.misses.add(key);
        self.old_unlisted += 1;
        self.example_unlisted_path.get_or_insert_with(|| path.into());
        if !self.unlisted_keys.insert(key) {
            return;
        }

        for (spelling, seen) in SPELLINGS.iter().zip(&mut self.spellings) {
            let other_spelling = (spelling.apply)(key, path);
            if other_spelling == key {
                continue;
            }
            let is_hit = filter.may_contain(&other_spelling);
            seen.trials.add(is_hit);
            // A hit may be a false positive, so a spelling that is known to be listed makes the better example.
            let is_known = is_hit && self.unmatched_keys.contains(&other_spelling);
            if is_known || (is_hit && seen.example.is_none()) {
                seen.example = Some(SpellingExample { key: key.into(), listed_as: other_spelling });
            }
        }

        for position in self.take_other_nodes_listing(key) {
            let other = &mut self.other_nodes[position];
            other.found += 1;
            other.example_path.get_or_insert_with(|| path.into());
        }
    }

    /// The positions in `other_nodes` whose samples have `key`. A key is reported only once.
    fn take_other_nodes_listing(&mut self, key: &str) -> Vec<usize> {
        let hash = ListingSample::short_hash(hash_key(key.as_bytes(), self.seed));
        self.unmatched_hashes.remove(&hash).unwrap_or_default()
    }

    /// The sampled keys that match no item. They say nothing if a pool's member or another shard may have them.
    pub fn unmatched_keys(&self, share_of_keys: f64) -> Vec<String> {
        let is_only_holder = share_of_keys >= 1.0 && self.matched_elsewhere.count == 0.0;
        if !is_only_holder { Vec::new() } else { self.unmatched_keys.iter().cloned().collect() }
    }

    /// An estimate of how many of the keys that the shard should have match no item.
    /// `share_of_keys` is the part of the filter's keys that it should have, which is less than 1 only in a pool.
    pub fn missing_keys(&self, share_of_keys: f64) -> f64 {
        (self.expected_keys(share_of_keys) - self.matched_keys().count).max(0.0)
    }

    /// Takes the keys that the node's other shards hold off those that this shard should have. If the shards together
    /// hold more than there are, they hold copies of each other's keys, and each should have them all.
    pub fn set_matched_elsewhere(&mut self, elsewhere: MatchedKeys) {
        let own = self.matched_keys();
        let variance = own.variance + elsewhere.variance + self.statistics.distinct_keys_deviation.powi(2);
        let most_without_copies = self.statistics.distinct_keys * MAX_SUM_WITHOUT_COPIES + DEVIATIONS * variance.sqrt();
        let has_copies = own.count + elsewhere.count > most_without_copies;
        self.matched_elsewhere = if has_copies { MatchedKeys::default() } else { elsewhere };
    }

    fn expected_keys(&self, share_of_keys: f64) -> f64 {
        (self.statistics.distinct_keys - self.matched_elsewhere.count).max(0.0) * share_of_keys
    }

    /// How many of the filter's keys this shard has. False positives make that uncertain.
    pub fn matched_keys(&self) -> MatchedKeys {
        let trials = Trials { lookups: self.hits.count() + self.misses.count(), hits: self.hits.count() };
        let rate = self.false_positive_rate().min(0.5);
        let variance_of_false_positives = self.misses.count() as f64 * rate / (1.0 - rate).powi(2);
        MatchedKeys {
            count: trials.true_hits(self.false_positive_rate()),
            variance: variance_of_false_positives + self.hits.variance(),
        }
    }

    /// The clearest sign of a mismatch, once the whole shard has been counted.
    pub fn mismatch(&self, share_of_keys: f64, max_missing_percent: i32) -> Option<Mismatch> {
        self.other_node()
            .or_else(|| self.same_directory())
            .or_else(|| self.spelling())
            .or_else(|| self.too_many_missing(share_of_keys, max_missing_percent))
    }

    /// With a shared directory nearly all of the other node's keys are here. A few may be here by right, as
    /// copies that have since moved to that node.
    fn other_node(&self) -> Option<Mismatch> {
        let other = self.other_nodes.iter().find(|other| other.found > 0 && other.found * 2 >= other.sampled)?;
        Some(Mismatch::OtherNode { node: other.node.clone(), example_path: other.example_path.clone()? })
    }

    /// A node that has this very directory may keep most of its files on other disks, and then its sample shows little.
    /// Sharing is harmless only if both nodes list the same files.
    fn same_directory(&self) -> Option<Mismatch> {
        if self.old_unlisted == 0 {
            return None;
        }
        let other = self.other_nodes.iter().find(|other| {
            let is_shared = other.has_same_directory && (self.is_directory_id_unique || other.found > 0);
            is_shared && other.also_listed < other.sampled
        })?;
        Some(Mismatch::SameDirectory { node: other.node.clone() })
    }

    fn spelling(&self) -> Option<Mismatch> {
        let rate = self.false_positive_rate();
        let (spelling, seen) = SPELLINGS
            .iter()
            .zip(&self.spellings)
            .find(|(_, seen)| seen.trials.chance_of_false_positives(rate) <= MAX_CHANCE_OF_FALSE_SPELLING)?;
        Some(Mismatch::Spelling {
            description: spelling.description,
            count: seen.trials.true_hits(rate).round() as u64,
            example: seen.example.clone()?,
        })
    }

    fn too_many_missing(&self, share_of_keys: f64, max_missing_percent: i32) -> Option<Mismatch> {
        let rate = self.false_positive_rate().min(0.5);
        let expected = self.expected_keys(share_of_keys);
        let missing = self.missing_keys(share_of_keys);
        // A misspelt key leaves both a key with no file and a file with no key. A row that is ahead of its file
        // leaves only the first, and an orphan only the second.
        let suspects = missing.min(self.old_unlisted as f64 / (1.0 - rate));

        let variance_of_matches = self.matched_keys().variance + self.matched_elsewhere.variance;
        let variance_of_placement = expected * (1.0 - share_of_keys);
        let variance_of_key_count = (self.statistics.distinct_keys_deviation * share_of_keys).powi(2);
        let deviation = (variance_of_matches + variance_of_placement + variance_of_key_count).sqrt();

        let allowed = (expected * f64::from(max_missing_percent) / 100.0).max(MISSING_KEYS_ALWAYS_ALLOWED);
        if suspects <= allowed + DEVIATIONS * deviation {
            return None;
        }
        Some(Mismatch::MissingKeys {
            missing: missing.round() as u64,
            expected: expected.round() as u64,
            example_key: self.unmatched_keys(share_of_keys).into_iter().next(),
            example_path: self.example_unlisted_path.clone(),
        })
    }
}

#[cfg(test)]
mod tests;
