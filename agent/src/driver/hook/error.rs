//! The ways in which a hook's command or HTTP request can fail.

use std::io;
use std::path::PathBuf;
use std::process::ExitStatus;

use gleaner_crds::HumanDuration;
use gleaner_crds::manifest::yaml::ReadError;
use gleaner_daemon::process::error_chain;
use reqwest::StatusCode;
use rustix::io::Errno;
use tokio::task::JoinError;

/// What an action gives when it ends: a command's standard output, or the body of an HTTP response.
pub type ActionResult = Result<String, ActionError>;

/// Why one of a hook's actions failed. Each message completes "the run of hook NAME failed: ".
#[derive(Debug, thiserror::Error)]
pub enum ActionError {
    #[error("it took longer than {0}")]
    TimedOut(HumanDuration),
    #[error("it gave {excerpt:?}, and must give a number of bytes or {{\"reclaimableBytes\": N}}")]
    BadSurveyOutput { excerpt: String },

    #[error("its command is empty")]
    EmptyCommand,
    #[error("cannot run {program}: {cause}")]
    Spawn { program: String, cause: io::Error },
    /// The command's output pipes could not be made non-blocking.
    #[error("{0}")]
    Pipe(Errno),
    /// The command's exit status could not be collected.
    #[error("{0}")]
    Wait(io::Error),
    #[error("{status}: {stderr_excerpt}")]
    CommandFailed { status: ExitStatus, stderr_excerpt: String },

    /// The request's `caFile` or `bearerTokenFile` could not be read.
    #[error("{} {cause}", path.display())]
    UnreadableFile { path: PathBuf, cause: ReadError },
    /// The request's method, or one of its headers, is not valid.
    #[error("{0}")]
    InvalidRequest(String),
    /// The HTTP client could not be built, or the exchange with the server broke down.
    #[error("{}", error_chain(.0))]
    Http(reqwest::Error),
    #[error("HTTP {status}: {body_excerpt}")]
    RequestFailed { status: StatusCode, body_excerpt: String },
    /// The task that made the request panicked or was cancelled.
    #[error("{0}")]
    Task(JoinError),
}
