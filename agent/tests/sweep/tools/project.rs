//! The shortest test of a layout, with one sweep.
//!
//! The tool fills a cache with two things, named `stale` and `kept`. After `stale` is evicted, the tool must still hit
//! on `kept`, and must be able to make `stale` again.

use std::fs;
use std::process::Command;

use serde_json::json;

use crate::support::{ScratchDir, one_week_max_age, warning_reasons};

/// A tool's working directory and its cache.
pub struct Project {
    pub work_dir: ScratchDir,
    pub cache: ScratchDir,
}

impl Project {
    pub fn new(sources: &[(&str, &str)]) -> Self {
        let work_dir = ScratchDir::new();
        for (name, text) in sources {
            fs::create_dir_all(work_dir.join(name).parent().unwrap()).unwrap();
            fs::write(work_dir.join(name), text).unwrap();
        }
        Self { work_dir, cache: ScratchDir::new() }
    }

    /// Builds a command from a line of words, to run in the working directory.
    pub fn command(&self, line: &str) -> Command {
        let mut words = line.split(' ');
        let mut command = Command::new(words.next().unwrap());
        command.args(words).current_dir(self.work_dir.path());
        command
    }

    /// Checks that a sweep evicts only `stale`.
    /// `build` makes the named thing with no local state, and returns whether the cache had it.
    pub fn assert_sweep_evicts_stale(&self, layout: &str, build: impl Fn(&str) -> bool) {
        let summary = self.cache.sweep(layout, one_week_max_age());
        assert!(summary["removedEntries"].as_u64().unwrap() > 0, "{summary}");
        assert_eq!(
            (&summary["unrecognizedBytes"], warning_reasons(&summary)),
            (&json!(0), vec![]),
            "{:?}",
            self.cache.files()
        );
        assert_eq!([build("kept"), build("stale"), build("stale")], [true, false, true]);
    }
}
