//! Structured logs on standard error.

use std::io::{IsTerminal, stderr};

use tracing_subscriber::EnvFilter;

#[derive(clap::Args, Clone, Debug)]
#[command(next_help_heading = "Logs")]
pub struct LogOptions {
    /// Log format [default: text on a terminal, otherwise json]
    #[arg(long, value_name = "FORMAT")]
    log_format: Option<Format>,
    /// Log level, or a filter such as "info,gleaner=debug"
    #[arg(long, value_name = "FILTER", env = "RUST_LOG", default_value = "info")]
    log_level: String,
}

#[derive(clap::ValueEnum, Clone, Copy, Debug)]
enum Format {
    Text,
    Json,
}

impl LogOptions {
    pub fn install(&self) {
        let terminal = stderr().is_terminal();
        // Every failed call is logged by its caller, with the object's name.
        let filter = EnvFilter::new(format!("kube_client=off,object_store=warn,{}", self.log_level));
        let logs = tracing_subscriber::fmt().with_env_filter(filter).with_writer(stderr);
        match self.log_format.unwrap_or(if terminal { Format::Text } else { Format::Json }) {
            Format::Text => logs.with_ansi(terminal).with_target(false).init(),
            Format::Json => logs.json().flatten_event(true).with_span_list(false).init(),
        }
    }
}
