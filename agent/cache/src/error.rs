//! Why a request failed, in the terms that a client can act on.

use gleaner_store::Error as Store;
use hyper::StatusCode;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The request is wrong, and would be anywhere.
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    TooLarge(String),
    #[error("{0}")]
    Full(String),
    #[error("{0}")]
    Unavailable(String),
    #[error("the blob was damaged, and has been dropped")]
    Damaged,
    #[error("the blob does not match its digest")]
    Mismatch,
}

impl Error {
    pub fn status(&self) -> StatusCode {
        match self {
            Self::Invalid(_) => StatusCode::BAD_REQUEST,
            Self::TooLarge(_) => StatusCode::PAYLOAD_TOO_LARGE,
            Self::Full(_) => StatusCode::INSUFFICIENT_STORAGE,
            Self::Unavailable(_) => StatusCode::SERVICE_UNAVAILABLE,
            Self::Damaged | Self::Mismatch => StatusCode::NOT_FOUND,
        }
    }

    /// The reverse of `status`, for a peer's answer.
    pub(crate) fn from_status(status: StatusCode, message: String) -> Self {
        match status {
            StatusCode::BAD_REQUEST => Self::Invalid(message),
            StatusCode::PAYLOAD_TOO_LARGE => Self::TooLarge(message),
            StatusCode::INSUFFICIENT_STORAGE => Self::Full(message),
            _ => Self::Unavailable(message),
        }
    }

    pub(crate) fn unavailable(cause: impl ToString) -> Self {
        Self::Unavailable(cause.to_string())
    }
}

impl From<Store> for Error {
    fn from(error: Store) -> Self {
        let message = error.to_string();
        match error {
            Store::Full | Store::DiskFull | Store::OverQuota { .. } | Store::TooManyTenants(_) => Self::Full(message),
            Store::TooLarge(_) => Self::TooLarge(message),
            Store::KeyTooLong(_) => Self::Invalid(message),
            Store::Damaged => Self::Damaged,
            Store::Held | Store::TooNew(_) | Store::Closed | Store::Io(_) => Self::Unavailable(message),
        }
    }
}

impl From<tokio::task::JoinError> for Error {
    fn from(error: tokio::task::JoinError) -> Self {
        Self::unavailable(error)
    }
}
