//! Checks content against the SHA-256 digest in its key, as the bytes pass through.

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use gleaner_store::{Key, Kind};
use ring::digest::{Context, SHA256};

use crate::body::Chunks;
use crate::keys::DIGEST_HEX_DIGITS;
use crate::{Body, Error};

/// Where the bytes under check come from. That decides which error a wrong digest causes.
#[derive(Clone, Copy)]
pub enum Origin {
    /// A writer is uploading them, so a wrong digest makes its request invalid.
    Upload,
    /// They were stored earlier, so a wrong digest makes the read a miss.
    Stored,
}

/// Checks content against the digest in `key`. A body for any other kind of key is returned as it is.
///
/// A whole body is checked at once. A stream is checked at its end, and its last chunk is held back until then, so
/// that nobody ever receives all of a wrong blob.
pub fn verify(body: Body, key: &Key, origin: Origin) -> Result<Body, Error> {
    if key.kind() != Kind::Content {
        return Ok(body);
    }

    let mut hasher = Context::new(&SHA256);
    match body {
        Body::Whole(bytes) => {
            hasher.update(&bytes);
            compare(hasher, key, origin)?;
            Ok(Body::Whole(bytes))
        }
        Body::Stream(chunks) => {
            let verifier = StreamVerifier { chunks, hasher, held_back: Bytes::new(), key: key.clone(), origin };
            Ok(Body::Stream(stream::try_unfold(Some(verifier), next_chunk).boxed()))
        }
    }
}

struct StreamVerifier {
    chunks: Chunks,
    hasher: Context,
    /// The latest chunk with any bytes in it. It is passed on when another comes, or when the digest has matched.
    held_back: Bytes,
    key: Key,
    origin: Origin,
}

/// Returns the next chunk to pass on, and the verifier to go on with. There is no verifier after the last chunk.
async fn next_chunk(verifier: Option<StreamVerifier>) -> Result<Option<(Bytes, Option<StreamVerifier>)>, Error> {
    let Some(mut verifier) = verifier else { return Ok(None) };
    while let Some(chunk) = verifier.chunks.try_next().await? {
        if chunk.is_empty() {
            continue;
        }
        verifier.hasher.update(&chunk);
        let previous = std::mem::replace(&mut verifier.held_back, chunk);
        if !previous.is_empty() {
            return Ok(Some((previous, Some(verifier))));
        }
    }

    compare(verifier.hasher, &verifier.key, verifier.origin)?;
    Ok(Some((verifier.held_back, None)))
}

fn compare(hasher: Context, key: &Key, origin: Origin) -> Result<(), Error> {
    let mut actual = [0; DIGEST_HEX_DIGITS];
    // This cannot fail, since the buffer has exactly the length that a SHA-256 needs.
    let _ = hex::encode_to_slice(hasher.finish(), &mut actual);
    if actual == key.leaf().as_bytes() {
        return Ok(());
    }

    Err(match origin {
        Origin::Upload => {
            let actual = String::from_utf8_lossy(&actual);
            Error::Invalid(format!("the content's SHA-256 is {actual}, not {}", key.leaf()))
        }
        Origin::Stored => Error::DigestMismatch,
    })
}
