//! The `gleaner` command line.

mod explain;
mod overview;
mod simulate;
mod status;
mod validate;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use gleaner_crds::{definition, reference};
use gleaner_daemon::output::{self, Shell};

use crate::simulate::{Recipe, generate};
use crate::{controller, retain};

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
    Scenario(Recipe),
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
    pub fn run(self) -> anyhow::Result<ExitCode> {
        match self.command {
            Command::Controller(options) => block_on(controller::run(*options))?,
            Command::RetainWorker(options) => block_on(retain::worker::run(options))?,
            Command::Status(options) => block_on(status::run(options))?,
            Command::Explain(options) => block_on(explain::run(options))?,
            Command::Validate(options) => return validate::run(&options),
            Command::Simulate(options) => simulate::run(&options)?,
            Command::Scenario(recipe) => writeln!(io::stdout(), "{}", serde_json::to_string(&generate(&recipe)?)?)?,
            Command::Completions { shell } => output::completions::<Self>(shell)?,
            Command::Crds { fields: true, .. } => io::stdout().write_all(reference::markdown().as_bytes())?,
            Command::Crds { resource, .. } => {
                for crd in definition::all() {
                    if resource.as_ref().is_none_or(|plural| crd["spec"]["names"]["plural"] == *plural) {
                        io::stdout().write_all(definition::to_yaml(&crd).as_bytes())?;
                    }
                }
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}

fn block_on(command: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    // The loop has this thread to itself; the workers carry its calls.
    tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build()?.block_on(command)
}
