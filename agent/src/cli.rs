//! The `gleaner-agent` command line.

use std::process::ExitCode;

use clap::{Parser, Subcommand};
use gleaner_daemon::output::{self, Shell};

use crate::driver::retain::restore;
use crate::driver::trim::helper;
use crate::{run, serve, sweep};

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
    /// Apply a policy's shards to this machine until done, with no cluster
    Sweep(sweep::Options),
    /// Serve a policy's stores on 127.0.0.1 and collect their garbage, with no cluster
    Serve(Box<serve::Options>),
    /// Put back what retain has moved to a shard's trash
    Restore(restore::Options),
    /// Trim filesystems for an agent that has no CAP_SYS_ADMIN itself
    TrimHelper(helper::Options),
    /// Print shell completions
    Completions { shell: Shell },
}

impl Cli {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build()?;
        let result = match self.command {
            Command::Run(options) => runtime.block_on(run::run(*options)).map(|()| ExitCode::SUCCESS),
            Command::Sweep(options) => sweep::run(&options, runtime.handle()),
            Command::Serve(options) => serve::run(&options, runtime.handle()).map(|()| ExitCode::SUCCESS),
            Command::Restore(options) => restore::run(&options),
            Command::Completions { shell } => Ok(output::completions::<Self>(shell).map(|()| ExitCode::SUCCESS)?),
            Command::TrimHelper(options) => runtime.block_on(helper::serve(options)).map(|()| ExitCode::SUCCESS),
        };
        // A thread that is stuck on a dead disk must not hold up the exit.
        runtime.shutdown_background();
        result
    }
}
