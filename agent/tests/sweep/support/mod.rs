//! What the tests share: shard templates, scratch directories, a fake clock, and two ways to run a driver.

mod clock;
mod command;
mod scratch;
mod stepper;

use std::path::Path;

use gleaner_e2e::fleet::merge;
use serde_json::{Value, json};

pub use self::clock::{FakeTime, NANOS_PER_DAY};
pub use self::command::{
    agent, agent_without_capabilities, dry_run_removals, sweep, sweep_summary, sweep_with, warning_reasons,
};
pub use self::scratch::ScratchDir;
pub use self::stepper::{Stepper, factory, step_limits};

/// The template of a directory shard named `s`.
/// Its `minAge` is zero unless `eviction` sets it, because a test's files have only just been created.
pub fn directory_shard(path: &Path, layout: &str, eviction: Value) -> Value {
    let mut shard = json!({"name": "s", "path": path, "directory": {"layout": layout}, "eviction": {"minAge": "0s"}});
    merge(&mut shard["eviction"], eviction);
    shard
}

/// Adds fields to a shard template's `directory`.
pub fn with_settings(mut shard: Value, directory: Value) -> Value {
    merge(&mut shard["directory"], directory);
    shard
}

/// Renames a shard template, for a test that has several.
pub fn with_name(name: &str, mut shard: Value) -> Value {
    shard["name"] = json!(name);
    shard
}

/// Eviction settings that expire an entry after seven days without use, and set no other limit.
pub fn one_week_max_age() -> Value {
    json!({"maxAge": "7d"})
}
