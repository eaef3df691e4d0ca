//! A blob's bytes on their way in or out.

use bytes::{Bytes, BytesMut};
use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt, TryStreamExt};
use gleaner_store::{Key, Kind};
use ring::digest::{Context, SHA256};
use tokio::time::timeout;

use crate::Error;
use crate::server::budget::PATIENCE;

/// A body up to this size is held whole. A larger one streams.
pub const WHOLE: usize = 1 << 20;

pub type Chunks = BoxStream<'static, Result<Bytes, Error>>;

pub enum Body {
    Whole(Bytes),
    Stream(Chunks),
}

/// A body to be stored, and its size if that is known.
pub struct Content {
    pub size: Option<u64>,
    pub body: Body,
}

impl From<Bytes> for Content {
    fn from(bytes: Bytes) -> Self {
        Self { size: Some(bytes.len() as u64), body: Body::Whole(bytes) }
    }
}

impl Content {
    /// Reads a small body to its end, and only the start of a large one.
    pub async fn gather(
        size: Option<u64>,
        mut chunks: impl Stream<Item = Result<Bytes, Error>> + Send + Unpin + 'static,
    ) -> Result<Self, Error> {
        let (mut first, mut more) = (Bytes::new(), BytesMut::new());
        while size.is_none_or(|size| size <= WHOLE as u64) && first.len() + more.len() <= WHOLE {
            match chunks.try_next().await? {
                None => return Ok(if more.is_empty() { first } else { more.freeze() }.into()),
                Some(chunk) if first.is_empty() && more.is_empty() => first = chunk,
                Some(chunk) => {
                    more.reserve(size.map_or(0, |size| (size as usize).saturating_sub(more.len())));
                    more.extend_from_slice(&std::mem::take(&mut first));
                    more.extend_from_slice(&chunk);
                }
            }
        }
        let start = [first, more.freeze()].into_iter().filter(|chunk| !chunk.is_empty()).map(Ok);
        Ok(Self { size, body: Body::Stream(stream::iter(start).chain(chunks).boxed()) })
    }
}

impl Body {
    pub fn into_chunks(self) -> Chunks {
        match self {
            Self::Whole(bytes) => stream::iter([Ok(bytes)]).boxed(),
            Self::Stream(chunks) => chunks,
        }
    }

    /// The caller has checked the size.
    pub async fn collect(self) -> Result<Bytes, Error> {
        match self {
            Self::Whole(bytes) => Ok(bytes),
            Self::Stream(chunks) => Ok(chunks.try_collect::<Vec<Bytes>>().await?.concat().into()),
        }
    }

    pub async fn drain(self) -> Result<(), Error> {
        self.into_chunks().try_for_each(|_| async { Ok(()) }).await
    }

    /// Checks content against the digest in its key, and fails with `mismatch`.
    /// A stream's last chunk is held back until then, so that nobody ever has the whole of a wrong blob.
    pub fn verified(self, key: &Key, mismatch: fn(&Key, &str) -> Error) -> Result<Self, Error> {
        if key.kind() != Kind::Content {
            return Ok(self);
        }
        let check = move |key: &Key, hash: Context| {
            let mut found = [0; 64];
            let _ = hex::encode_to_slice(hash.finish(), &mut found);
            if found == key.leaf().as_bytes() { Ok(()) } else { Err(mismatch(key, &String::from_utf8_lossy(&found))) }
        };
        let mut hash = Context::new(&SHA256);
        let chunks = match self {
            Self::Whole(bytes) => {
                hash.update(&bytes);
                return check(key, hash).map(|()| Self::Whole(bytes));
            }
            Self::Stream(chunks) => chunks,
        };
        let checked = stream::try_unfold(Some((chunks, hash, Bytes::new(), key.clone())), move |state| async move {
            let Some((mut chunks, mut hash, mut held, key)) = state else { return Ok(None) };
            while let Some(chunk) = chunks.try_next().await? {
                hash.update(&chunk);
                match (held.is_empty(), chunk.is_empty()) {
                    (_, true) => {}
                    (true, false) => held = chunk,
                    (false, false) => return Ok(Some((held, Some((chunks, hash, chunk, key))))),
                }
            }
            check(&key, hash).map(|()| Some((held, None)))
        });
        Ok(Self::Stream(checked.boxed()))
    }
}

/// Ends in an error if a writer stops sending.
pub fn impatient(chunks: impl Stream<Item = Result<Bytes, Error>> + Send + 'static) -> Chunks {
    let next = |mut chunks: Chunks| async {
        let chunk = timeout(PATIENCE, chunks.try_next()).await;
        Ok(chunk.map_err(|_| Error::Invalid("the body stopped coming".into()))??.map(|chunk| (chunk, chunks)))
    };
    stream::try_unfold(chunks.boxed(), next).boxed()
}

/// For a writer's bytes.
pub fn wrong_digest(key: &Key, found: &str) -> Error {
    Error::Invalid(format!("the content's SHA-256 is {found}, not {}", key.leaf()))
}

/// For bytes that were stored.
pub fn mismatch(_: &Key, _: &str) -> Error {
    Error::Mismatch
}
