use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    gleaner_daemon::process::exit_code(gleaner_agent::cli::Cli::parse().run())
}
