//! Sets up structured logs on standard error: text for a person at a terminal, and JSON for a log collector.

use std::io::{IsTerminal, stderr};

use tracing_subscriber::EnvFilter;

/// The levels of some dependencies, which `--log-level` can override. kube's client is silenced because every failed
/// call is logged by its caller, with the object's name.
const DEPENDENCY_FILTER: &str = "kube_client=off,object_store=warn";

/// The flags that control logging.
#[derive(clap::Args, Clone, Debug)]
#[command(next_help_heading = "Logs")]
pub struct LogOptions {
    /// Log format [default: text on a terminal, otherwise json]
    #[arg(long, value_name = "FORMAT")]
    log_format: Option<LogFormat>,
    /// Log level, or a filter such as "info,gleaner=debug"
    #[arg(long, value_name = "FILTER", env = "RUST_LOG", default_value = "info")]
    log_level: String,
}

#[derive(clap::ValueEnum, Clone, Copy, Debug)]
enum LogFormat {
    Text,
    Json,
}

impl LogOptions {
    /// Starts logging for the whole process. A second call panics.
    pub fn install(&self) {
        let is_terminal = stderr().is_terminal();
        let default_format = if is_terminal { LogFormat::Text } else { LogFormat::Json };
        let filter = EnvFilter::new(format!("{DEPENDENCY_FILTER},{}", self.log_level));

        let subscriber = tracing_subscriber::fmt().with_env_filter(filter).with_writer(stderr);
        match self.log_format.unwrap_or(default_format) {
            LogFormat::Text => subscriber.with_ansi(is_terminal).with_target(false).init(),
            LogFormat::Json => subscriber.json().flatten_event(true).with_span_list(false).init(),
        }
    }
}
