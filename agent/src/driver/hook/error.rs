//! The ways in which a hook's command or HTTP request can fail.

use std::path::PathBuf;
use std::process::ExitStatus;
use std::{fmt, io};

use gleaner_crds::Span;
use gleaner_crds::manifest::yaml::ReadError;
use gleaner_daemon::process::describe;
use reqwest::StatusCode;
use rustix::io::Errno;
use tokio::task::JoinError;

/// What an action gives when it ends: a command's standard output, or the body of an HTTP response.
pub type ActionResult = Result<String, ActionError>;

/// Why one of a hook's actions failed. Each message completes "the run of hook NAME failed: ".
#[derive(Debug)]
pub enum ActionError {
    TimedOut(Span),
    BadSurveyOutput {
        excerpt: String,
    },

    EmptyCommand,
    Spawn {
        program: String,
        cause: io::Error,
    },
    /// The command's output pipes could not be made non-blocking.
    Pipe(Errno),
    /// The command's exit status could not be collected.
    Wait(io::Error),
    CommandFailed {
        status: ExitStatus,
        stderr_excerpt: String,
    },

    /// The request's `caFile` or `bearerTokenFile` could not be read.
    UnreadableFile {
        path: PathBuf,
        cause: ReadError,
    },
    /// The request's method, or one of its headers, is not valid.
    InvalidRequest(String),
    /// The HTTP client could not be built, or the exchange with the server broke down.
    Http(reqwest::Error),
    RequestFailed {
        status: StatusCode,
        body_excerpt: String,
    },
    /// The task that made the request panicked or was cancelled.
    Task(JoinError),
}

impl fmt::Display for ActionError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::TimedOut(timeout) => write!(f, "it took longer than {timeout}"),
            Self::BadSurveyOutput { excerpt } => {
                write!(f, "it gave {excerpt:?}, and must give a number of bytes or {{\"reclaimableBytes\": N}}")
            }
            Self::EmptyCommand => write!(f, "its command is empty"),
            Self::Spawn { program, cause } => write!(f, "cannot run {program}: {cause}"),
            Self::Pipe(errno) => write!(f, "{errno}"),
            Self::Wait(error) => write!(f, "{error}"),
            Self::CommandFailed { status, stderr_excerpt } => write!(f, "{status}: {stderr_excerpt}"),
            Self::UnreadableFile { path, cause } => write!(f, "{} {cause}", path.display()),
            Self::InvalidRequest(message) => write!(f, "{message}"),
            Self::Http(error) => write!(f, "{}", describe(error)),
            Self::RequestFailed { status, body_excerpt } => write!(f, "HTTP {status}: {body_excerpt}"),
            Self::Task(error) => write!(f, "{error}"),
        }
    }
}

impl std::error::Error for ActionError {}
