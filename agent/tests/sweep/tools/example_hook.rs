//! Runs one of the hooks in `examples/`, for a tool whose cache no layout can clean.

use std::fs;
use std::path::Path;
use std::process::Command;

use gleaner_e2e::process::run_with_input;
use gleaner_e2e::project_path;
use serde_json::Value;

use super::cut_offs::isolated_command;
use crate::support::{ScratchDir, agent};

/// A copy of an example's policy and of its agent configuration.
pub struct ExampleHook {
    dir: ScratchDir,
}

impl ExampleHook {
    /// Copies the example `name`, with each pair's first text replaced by its second.
    pub fn new(name: &str, replacements: &[(&str, &str)]) -> Self {
        let dir = ScratchDir::new();
        for (source, copy) in [(format!("{name}.yaml"), "policy.yaml"), (format!("agent/{name}.yaml"), "agent.yaml")] {
            let mut text = fs::read_to_string(project_path("examples").join(source)).unwrap();
            for (old, new) in replacements {
                text = text.replace(old, new);
            }
            fs::write(dir.join(copy), text).unwrap();
        }
        Self { dir }
    }

    pub fn command(&self) -> Command {
        let mut command = isolated_command(agent().get_program(), self.dir.path());
        command.args("sweep -f policy.yaml --config agent.yaml -o json".split(' ')).current_dir(self.dir.path());
        command
    }

    /// Sweeps, and returns how many bytes the agent says that it reclaimed.
    pub fn reclaim(&self) -> u64 {
        let summary: Value = run_with_input(&mut self.command(), "").json();
        summary["shards"][0]["reclaimedBytes"].as_u64().unwrap()
    }

    /// Checks that a dry run, which runs the hook's survey, leaves every file in `home`.
    pub fn assert_dry_run_removes_nothing(&self, home: &ScratchDir) {
        let before = home.files();
        run_with_input(self.command().arg("--dry-run"), "").ok();
        assert!(home.files().is_superset(&before));
    }
}

pub fn text_of(path: &Path) -> &str {
    path.to_str().unwrap()
}
