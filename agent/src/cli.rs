//! The `gleaner-agent` command line.

use std::process::ExitCode;

use clap::{Parser, Subcommand};
use gleaner_daemon::output::{self, Shell};
use tokio::runtime::Runtime;

use crate::driver::retain::{orphans, restore};
use crate::driver::trim::helper;
use crate::{run, scan, serve, sweep};

/// Gleaner's node agent: evicts caches and drives SSD garbage collection.
#[derive(Debug, Parser)]
#[command(name = "gleaner-agent", version)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Run the node agent
    Run(Box<run::Options>),
    /// Find the caches below a path, measure them and print a policy to start from; changes nothing
    Scan(scan::Options),
    /// Apply a policy's shards to this machine until done, with no cluster
    Sweep(sweep::Options),
    /// Serve a policy's stores on 127.0.0.1 and collect their garbage, with no cluster
    Serve(Box<serve::Options>),
    /// List every file that retain's current filter would move to a shard's trash
    Orphans(orphans::Options),
    /// Put back what retain has moved to a shard's trash
    Restore(restore::Options),
    /// Trim filesystems for an agent that has no CAP_SYS_ADMIN itself
    TrimHelper(helper::Options),
    /// Print shell completions
    Completions { shell: Shell },
}

impl Cli {
    /// Runs the command, and returns the process's exit code.
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build()?;
        let result = self.command.run(&runtime);
        // A thread that is stuck on a dead disk must not hold up the exit.
        runtime.shutdown_background();
        result
    }
}

impl Command {
    fn run(self, runtime: &Runtime) -> anyhow::Result<ExitCode> {
        match self {
            // These two print a report, and may then exit with a failure.
            Self::Sweep(options) => return sweep::run(&options, runtime.handle()),
            Self::Restore(options) => return restore::run(&options),

            Self::Run(options) => runtime.block_on(run::run(*options))?,
            Self::Scan(options) => scan::run(&options)?,
            Self::Serve(options) => serve::run(&options, runtime.handle())?,
            Self::Orphans(options) => orphans::run(&options, runtime.handle())?,
            Self::TrimHelper(options) => runtime.block_on(helper::serve(options))?,
            Self::Completions { shell } => output::print_completions::<Cli>(shell)?,
        }
        Ok(ExitCode::SUCCESS)
    }
}
