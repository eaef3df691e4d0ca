//! The ways in which one query can fail.

use std::path::PathBuf;
use std::time::Duration;

use gleaner_crds::manifest::yaml::ReadError;
use gleaner_daemon::process::error_chain;
use reqwest::StatusCode;

/// Why a query has no answer. The variants tell apart a mistake in the query and an outage of the server.
#[derive(Debug, thiserror::Error)]
pub enum QueryError {
    /// The query can never work.
    #[error("{0}")]
    Invalid(String),
    /// The server could not evaluate the query. The cause may be in the query or in the server.
    #[error("{0}")]
    Unevaluated(String),
    #[error(transparent)]
    Unavailable(#[from] Unavailable),
}

/// Why the server gave no usable answer, whatever the query.
#[derive(Debug, thiserror::Error)]
pub enum Unavailable {
    #[error(transparent)]
    Credentials(#[from] CredentialsError),
    #[error("no answer within {}s", .0.as_secs())]
    TimedOut(Duration),
    #[error("{}", error_chain(.0))]
    Request(prometheus_http_query::Error),
    #[error("{}", error_chain(.0))]
    ReadingReply(reqwest::Error),
    #[error("the reply is over {limit_mib} MiB: aggregate the query by node")]
    ReplyTooLarge { limit_mib: usize },
    /// The reply is not in the format of Prometheus's API, so it may come from a proxy or a login page.
    #[error("HTTP {0} with no Prometheus reply: check the URL and credentials")]
    NotPrometheus(StatusCode),
    #[error("HTTP {status}: {message}")]
    ServerError { status: StatusCode, message: String },
    #[error("the server has only part of the data")]
    PartialData,
}

/// Why the bearer token or the password cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum CredentialsError {
    #[error("{} {cause}", path.display())]
    Unreadable { path: PathBuf, cause: ReadError },
    #[error("the bearer token file must hold one line")]
    InvalidBearerToken,
}
