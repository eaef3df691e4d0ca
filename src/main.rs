//! The `gleaner` program. Its commands are in the library's `cli` module.

use std::process::ExitCode;

use clap::Parser;
use gleaner::cli::Cli;
use gleaner_daemon::process;

fn main() -> ExitCode {
    let result = Cli::parse().run();
    process::exit_code(result)
}
