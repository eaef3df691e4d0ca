//! Reads the files that hold credentials, such as a mounted Secret.

use std::path::{Path, PathBuf};

use super::yaml::{self, ReadError};

const MAX_BYTES: u64 = 64 << 10;
const MAX_TOKENS: usize = 32;

/// Why a file of bearer tokens cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum SecretError {
    #[error("{} {cause}", path.display())]
    Unreadable { path: PathBuf, cause: ReadError },
    #[error("{} has more than a token on line {line}: use ASCII with no spaces", path.display())]
    BadLine { path: PathBuf, line: usize },
    #[error("{} holds no token: put one in it, such as from `openssl rand -hex 32`", path.display())]
    Empty { path: PathBuf },
    #[error("{} holds more than the limit of {MAX_TOKENS} tokens", path.display())]
    TooMany { path: PathBuf },
}

/// Reads one bearer token from each line of a file, and returns at least one.
///
/// A file holds several tokens while one is being replaced, with the newest first.
pub fn read_bearer_tokens(path: &Path) -> Result<Vec<String>, SecretError> {
    let text =
        yaml::read_text(path, MAX_BYTES).map_err(|cause| SecretError::Unreadable { path: path.into(), cause })?;
    let mut tokens = Vec::new();
    for (index, line) in text.lines().enumerate() {
        let line = line.trim();
        if line.is_empty() || line.starts_with("# ") {
            continue;
        }
        if !line.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(SecretError::BadLine { path: path.into(), line: index + 1 });
        }
        tokens.push(line.to_owned());
    }
    if tokens.is_empty() {
        return Err(SecretError::Empty { path: path.into() });
    }
    if tokens.len() > MAX_TOKENS {
        return Err(SecretError::TooMany { path: path.into() });
    }
    Ok(tokens)
}
