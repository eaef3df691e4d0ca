//! Retain: removing the files or blobs that a source, such as a database, no longer lists.
//!
//! This module holds what the controller, the retain workers and the agents must agree on: a shard's `retain` settings,
//! the [`Filter`] of live keys, the [`Publication`] that announces a filter, and the statuses.

mod filter;
mod publication;
mod status;

use regex::{Regex, RegexBuilder};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use filter::{Audience, Filter, FilterError, FilterHeader, FilterStatistics, MAX_FILTER_BYTES, hash_key};
pub use publication::{FILTER_AGE_HEADER, ListingSample, OtherNode, Publication, PublicationError};
pub use status::{Cycle, CyclePhase, RetainState, RetainStatus, SkippedNode};

use crate::HumanDuration;
use crate::names::ShortName;

/// The most memory that a compiled `keyPattern` may take.
const MAX_COMPILED_PATTERN_BYTES: usize = 1 << 20;

/// A shard's `retain` block: which source lists its live keys, and how cautiously the other keys are removed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Retain {
    /// `source` names the database or web server that lists the live keys. The controller must define a source by the
    /// same name, with `--retain-source`.
    pub source: ShortName,
    /// `interval` is the time from one retain cycle to the next, as a duration such as `5d`. Each cycle reads the
    /// source once, and gives the shard a new filter of live keys.
    #[serde(default = "days::<5>")]
    pub interval: HumanDuration,
    /// `skewMargin` is a safety margin before the source's snapshot, as a duration such as `3d`. A file or blob that
    /// was written or used within the margin, or after the snapshot, is kept even if not listed. The margin should
    /// cover the time from writing a file to recording its key in the source.
    #[serde(default = "days::<3>")]
    pub skew_margin: HumanDuration,
    /// `maxRemovePercent` is the largest percentage of the shard, by files or by bytes, that may be missing from the
    /// source's listing before a sweep waits for approval. A sweep also waits if the listing matches little better than
    /// chance. Only 100 turns both of these checks off.
    #[serde(default = "percent::<50>")]
    #[schemars(range(min = 0, max = 100))]
    pub max_remove_percent: i32,
    /// `maxMissingPercent` is the largest percentage of the shard's listed keys that may match no file, while as many
    /// files match no key, before a sweep waits for approval. Such pairs suggest that the source spells keys another
    /// way. The percentage must cover the rows that are written ahead of their files. 100 turns this check off.
    #[serde(default = "percent::<5>")]
    #[schemars(range(min = 0, max = 100))]
    pub max_missing_percent: i32,
    /// `falsePositivePercent` is the percentage of orphans that one cycle's filter mistakes for listed, and so keeps
    /// until a later cycle. A lower percentage makes a larger filter, which takes more memory.
    #[serde(default = "percent::<10>")]
    #[schemars(range(min = 1, max = 50))]
    pub false_positive_percent: i32,
    /// `trashFor` is the shortest time that swept files and blobs stay in the trash, from where they can be restored,
    /// as a duration such as `7d`. Each is deleted for good only once a later cycle has also found it unlisted.
    #[serde(default = "days::<7>")]
    pub trash_for: HumanDuration,
    /// `keyPattern` is a regular expression that finds a file's key, and must match the whole of the file's path below
    /// the shard's `path`. The key is the capture groups joined together, or the whole match if there are no groups. A
    /// file that does not match is kept. When unset, the key is the file's name, or the last part of a blob's URL.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 512))]
    pub key_pattern: Option<String>,
}

// Serde takes a default only as the path of a function, so these two take their value as a const parameter.
fn days<const N: u64>() -> HumanDuration {
    HumanDuration::days(N)
}

fn percent<const N: i32>() -> i32 {
    N
}

impl Retain {
    /// Compiles `keyPattern`. No CEL rule can check a regular expression, so this may fail on an object that the API
    /// server accepted.
    pub fn key_extractor(&self) -> Result<KeyExtractor, regex::Error> {
        let Some(pattern) = &self.key_pattern else { return Ok(KeyExtractor { pattern: None }) };
        let compile = |pattern: &str| RegexBuilder::new(pattern).size_limit(MAX_COMPILED_PATTERN_BYTES).build();

        // The pattern must be valid by itself, or one such as `a)|(b` would escape the anchors.
        compile(pattern)?;
        let anchored = compile(&format!("^(?:{pattern})$"))?;
        Ok(KeyExtractor { pattern: Some(anchored) })
    }
}

/// Finds the key under which a source would list a file or blob.
pub struct KeyExtractor {
    /// The shard's `keyPattern`, anchored at both ends. With none, the key is the last part of the path.
    pattern: Option<Regex>,
}

impl KeyExtractor {
    /// The key for `path`, which is relative to the shard. `None` if the pattern does not match or the key is empty.
    pub fn key(&self, path: &str) -> Option<String> {
        let key: String = match &self.pattern {
            None => path.rsplit('/').next()?.into(),
            Some(pattern) => {
                let groups = pattern.captures(path)?;
                // Group 0 is the whole match, which is the key only if the pattern has no groups of its own.
                let first_group = if groups.len() > 1 { 1 } else { 0 };
                groups.iter().skip(first_group).flatten().map(|group| group.as_str()).collect()
            }
        };
        if key.is_empty() { None } else { Some(key) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_the_name_or_the_groups_of_a_pattern_that_matches_the_whole_path() {
        let key_extractor = |pattern: Option<&str>| {
            serde_json::from_value::<Retain>(serde_json::json!({"source": "s", "keyPattern": pattern}))
                .unwrap()
                .key_extractor()
        };
        for (pattern, path, key) in [
            (None, "ab/cdef.sj1", Some("cdef.sj1")),
            (Some(r"(..)/(.+)\.sj1"), "ab/cdef.sj1", Some("abcdef")),
            (Some(r"(..)/(.+)\.sj1"), "ab/cdef.sj1.tmp", None),
            (Some(r"(..)/(.+)\.sj1"), "x/ab/cdef.sj1", None),
            (Some(".+"), "ab/cdef", Some("ab/cdef")),
            (Some("a|b"), "ab", None),
            (Some("(x)?.+"), "ab", None),
        ] {
            assert_eq!(key_extractor(pattern).unwrap().key(path).as_deref(), key, "{pattern:?} {path}");
        }
        assert!(key_extractor(Some("a)|(b")).is_err());
    }
}
