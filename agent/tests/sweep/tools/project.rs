//! The shortest test of a layout, with one sweep.
//!
//! The tool fills a cache with two things, named `stale` and `kept`. After `stale` is evicted, the tool must still hit
//! on `kept`, and must be able to make `stale` again.

use std::fs;
use std::process::Command;

use gleaner_e2e::files;
use gleaner_e2e::process::Daemon;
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

    /// Builds both things, ages them, uses `kept` again, and checks that a sweep evicts only `stale`.
    /// `build` makes the named thing with no local state, and returns whether the cache had it.
    pub fn assert_evicts_only_the_unused(&self, layout: &str, build: impl Fn(&str) -> bool) {
        assert_eq!([build("stale"), build("kept")], [false, false]);
        files::set_age_recursively(self.cache.path(), 30);
        // The tool's own way of marking a hit is what saves it.
        assert!(build("kept"));
        self.assert_sweep_evicts_stale(layout, build);
    }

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

/// Serves the project's working directory on loopback as the Hugging Face hub.
pub fn serve(project: &Project) -> (Daemon, String) {
    let script = gleaner_e2e::project_path("agent/tests/sweep/server.py");
    let server = Daemon::start(project.command("python3").arg(script), project.work_dir.path(), "server");
    let url = format!("http://{}", server.address());
    (server, url)
}
