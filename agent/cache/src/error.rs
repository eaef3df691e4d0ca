//! The errors of a request, sorted by what the client can do about them.

use gleaner_store::Error as StoreError;
use hyper::StatusCode;

/// Why a request failed. Each variant has an HTTP status and a gRPC code, and its text is sent to the client.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The request is wrong, and any other member would refuse it too.
    #[error("{0}")]
    Invalid(String),
    /// The blob, or a tree of directories, is over a size limit.
    #[error("{0}")]
    TooLarge(String),
    /// The store, its filesystem or the tenant's quota has no space for the write.
    #[error("{0}")]
    Full(String),
    /// Something that the request needs has failed or is busy. A later try may work.
    #[error("{0}")]
    Unavailable(String),
    /// Stored bytes failed their checksum.
    #[error("the blob was damaged, and has been dropped")]
    Damaged,
    /// Content that was read from a peer does not have the digest in its key.
    #[error("the blob does not match its digest")]
    DigestMismatch,
}

impl Error {
    pub fn http_status(&self) -> StatusCode {
        match self {
            Self::Invalid(_) => StatusCode::BAD_REQUEST,
            Self::TooLarge(_) => StatusCode::PAYLOAD_TOO_LARGE,
            Self::Full(_) => StatusCode::INSUFFICIENT_STORAGE,
            Self::Unavailable(_) => StatusCode::SERVICE_UNAVAILABLE,
            Self::Damaged | Self::DigestMismatch => StatusCode::NOT_FOUND,
        }
    }

    /// Rebuilds the error that a peer answered with. This is the reverse of [`Error::http_status`].
    pub(crate) fn from_http_status(status: StatusCode, message: String) -> Self {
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

impl From<StoreError> for Error {
    fn from(error: StoreError) -> Self {
        let message = error.to_string();
        match error {
            StoreError::Full | StoreError::DiskFull | StoreError::OverQuota { .. } | StoreError::TooManyTenants(_) => {
                Self::Full(message)
            }
            StoreError::TooLarge(_) => Self::TooLarge(message),
            StoreError::KeyTooLong(_) => Self::Invalid(message),
            StoreError::Damaged => Self::Damaged,
            StoreError::Held | StoreError::TooNew(_) | StoreError::Closed | StoreError::Io(_) => {
                Self::Unavailable(message)
            }
        }
    }
}

impl From<tokio::task::JoinError> for Error {
    fn from(error: tokio::task::JoinError) -> Self {
        Self::unavailable(error)
    }
}
