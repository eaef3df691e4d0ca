//! The `gleaner` command line.
//!
//! `controller` and `retain-worker` are long-running programs, and have their own modules in the crate. The commands
//! that people type are here.

mod cluster;
mod explain;
mod simulate;
mod status;
mod validate;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use gleaner_crds::{definition, reference};
use gleaner_daemon::output::{self, Shell};

use crate::simulate::{FleetShape, generate_scenario};
use crate::{controller, retain};

/// The threads that carry a command's network calls. The command's own loop has the main thread to itself.
const WORKER_THREADS: usize = 2;

/// Reclaims storage across a Kubernetes fleet, a few nodes at a time.
#[derive(Debug, Parser)]
#[command(name = "gleaner", version)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Run the controller
    Controller(Box<controller::Options>),
    /// Build retain filters for the controller
    RetainWorker(retain::worker::Options),
    /// Show each policy's ranking
    Status(status::Options),
    /// Show why a node is or is not working
    Explain(explain::Options),
    /// Check manifests without a cluster, by the API server's rules
    Validate(validate::Options),
    /// Replay a fleet through the scheduler
    Simulate(simulate::Options),
    /// Print a scenario for `simulate`, shaped like your own fleet
    Scenario(FleetShape),
    /// Print the CustomResourceDefinitions
    Crds {
        /// Print only this one
        #[arg(value_parser = ["gcpolicies", "cacheshards"])]
        resource: Option<String>,
        /// Print a reference to their fields instead, in Markdown
        #[arg(long, conflicts_with = "resource")]
        fields: bool,
    },
    /// Print shell completions
    Completions { shell: Shell },
}

impl Cli {
    /// Runs the command to its end.
    pub fn run(self) -> anyhow::Result<ExitCode> {
        match self.command {
            Command::Controller(options) => block_on(controller::run(*options))?,
            Command::RetainWorker(options) => block_on(retain::worker::run(options))?,
            Command::Status(options) => block_on(status::run(options))?,
            Command::Explain(options) => block_on(explain::run(options))?,
            Command::Validate(options) => return validate::run(&options),
            Command::Simulate(options) => simulate::run(&options)?,
            Command::Scenario(shape) => print_scenario(&shape)?,
            Command::Crds { fields: true, .. } => io::stdout().write_all(reference::markdown().as_bytes())?,
            Command::Crds { fields: false, resource } => print_crds(resource.as_deref())?,
            Command::Completions { shell } => output::print_completions::<Self>(shell)?,
        }
        Ok(ExitCode::SUCCESS)
    }
}

fn block_on(command: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(WORKER_THREADS).enable_all().build()?;
    runtime.block_on(command)
}

fn print_scenario(shape: &FleetShape) -> anyhow::Result<()> {
    let scenario = generate_scenario(shape)?;
    writeln!(io::stdout(), "{}", serde_json::to_string(&scenario)?)?;
    Ok(())
}

/// Prints the definition of the resource whose plural name is `only`, or else all the definitions.
fn print_crds(only: Option<&str>) -> io::Result<()> {
    for crd in definition::all() {
        if only.is_none_or(|plural| crd["spec"]["names"]["plural"] == plural) {
            io::stdout().write_all(definition::to_yaml(&crd).as_bytes())?;
        }
    }
    Ok(())
}
