//! Retain: removing what a source of truth no longer lists.

mod filter;
mod publication;
mod status;

use regex::{Regex, RegexBuilder};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use filter::{Audience, Filter, Heading, LARGEST_FILTER, hash};
pub use publication::{HELD_HEADER, Publication};
pub use status::{Cycle, CyclePhase, RetainState, RetainStatus, SkippedNode};

use crate::Span;
use crate::names::ShortName;

/// Moves what a source of truth no longer lists to a trash.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Retain {
    /// A source that the controller's own configuration defines.
    pub source: ShortName,
    /// The time from one cycle to the next.
    #[serde(default = "days::<5>")]
    pub interval: Span,
    /// What was written or touched up to this long before the listing's snapshot is spared too.
    #[serde(default = "days::<3>")]
    pub skew_margin: Span,
    /// If more of the shard than this is not listed, by files or by bytes, the sweep waits for an approval.
    #[serde(default = "percent::<50>")]
    #[schemars(range(min = 0, max = 100))]
    pub max_remove_percent: i32,
    /// The share of orphans that a cycle misses. A lower one takes more memory.
    #[serde(default = "percent::<10>")]
    #[schemars(range(min = 1, max = 50))]
    pub false_positive_percent: i32,
    /// How long the trash keeps what was moved to it.
    #[serde(default = "days::<7>")]
    pub trash_for: Span,
    /// A regular expression for the whole of a file's path below `path`. Its groups, joined, are the key. A file that does not match is kept. When unset, the key is the file's name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 512))]
    pub key_pattern: Option<String>,
}

fn days<const N: u64>() -> Span {
    Span::seconds(N * 86_400)
}

fn percent<const N: i32>() -> i32 {
    N
}

/// From a path to its key.
pub struct KeyMap(Option<Regex>);

impl Retain {
    /// No CEL rule can check a regular expression, so this may fail on an object that the API server took.
    pub fn key_map(&self) -> Result<KeyMap, regex::Error> {
        let compile = |pattern: &str| RegexBuilder::new(pattern).size_limit(1 << 20).build();
        // By itself first, or one such as `a)|(b` would escape its anchors.
        let anchored = |pattern: &String| compile(pattern).and_then(|_| compile(&format!("^(?:{pattern})$")));
        self.key_pattern.as_ref().map(anchored).transpose().map(KeyMap)
    }
}

impl KeyMap {
    pub fn key(&self, path: &str) -> Option<String> {
        let key: String = match &self.0 {
            None => path.rsplit('/').next()?.into(),
            Some(pattern) => {
                let groups = pattern.captures(path)?;
                groups.iter().skip(usize::from(groups.len() > 1)).flatten().map(|group| group.as_str()).collect()
            }
        };
        Some(key).filter(|key| !key.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_the_name_or_the_groups_of_a_pattern_that_matches_the_whole_path() {
        let map = |pattern: Option<&str>| {
            serde_json::from_value::<Retain>(serde_json::json!({"source": "s", "keyPattern": pattern}))
                .unwrap()
                .key_map()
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
            assert_eq!(map(pattern).unwrap().key(path).as_deref(), key, "{pattern:?} {path}");
        }
        assert!(map(Some("a)|(b")).is_err());
    }
}
