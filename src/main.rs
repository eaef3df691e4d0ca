use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    gleaner_daemon::process::exit(gleaner::cli::Cli::parse().run())
}
