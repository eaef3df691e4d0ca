//! Runs the `gleaner` program for the tests of its commands.

use std::process::Command;

use gleaner_e2e::process::{Output, run_with_input};
use gleaner_e2e::project_path;

/// Runs `gleaner` in the project's root, with `input` on its standard input.
/// It cannot find a cluster, even on a machine that has one.
pub fn gleaner(arguments: &[&str], input: &str) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_gleaner"));
    command.args(arguments).current_dir(project_path(""));
    command.env("KUBECONFIG", "/nonexistent").env_remove("KUBERNETES_SERVICE_HOST");
    run_with_input(&mut command, input)
}
