//! A blob's bytes on their way in or out. A small blob is held whole in memory, and a large one streams.

use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt, TryStreamExt};
use tokio::time::timeout;

use crate::Error;

/// A body up to this size is held whole. A larger one streams.
pub const MAX_WHOLE_BYTES: usize = 1 << 20;
/// How long the server waits for the next chunk of an upload.
const CHUNK_TIMEOUT: Duration = Duration::from_secs(60);

/// A stream of bytes, in chunks of any size.
pub type Chunks = BoxStream<'static, Result<Bytes, Error>>;

/// The bytes of a blob.
pub enum Body {
    /// All the bytes are in memory, so they can be sent more than once.
    Whole(Bytes),
    Stream(Chunks),
}

impl Body {
    /// A stream that yields `first`, which has already been read, and then `rest`.
    pub(crate) fn starting_with(first: Bytes, rest: impl Stream<Item = Result<Bytes, Error>> + Send + 'static) -> Self {
        Self::Stream(stream::iter([Ok(first)]).chain(rest).boxed())
    }

    pub fn into_chunks(self) -> Chunks {
        match self {
            Self::Whole(bytes) => stream::iter([Ok(bytes)]).boxed(),
            Self::Stream(chunks) => chunks,
        }
    }

    /// Reads the whole body into memory. The caller must have checked that it is small enough.
    pub async fn collect(self) -> Result<Bytes, Error> {
        match self {
            Self::Whole(bytes) => Ok(bytes),
            Self::Stream(chunks) => {
                let chunks: Vec<Bytes> = chunks.try_collect().await?;
                Ok(chunks.concat().into())
            }
        }
    }

    /// Reads the body to its end and discards the bytes, but reports any error in it.
    pub async fn drain(self) -> Result<(), Error> {
        let mut chunks = self.into_chunks();
        while chunks.try_next().await?.is_some() {}
        Ok(())
    }
}

/// A body to be stored, and its size if that is known in advance.
pub struct Payload {
    pub size: Option<u64>,
    pub body: Body,
}

impl From<Bytes> for Payload {
    fn from(bytes: Bytes) -> Self {
        Self { size: Some(bytes.len() as u64), body: Body::Whole(bytes) }
    }
}

impl Payload {
    /// Reads a small body to its end, and holds it whole. Of a large body it reads no more than it takes to find out
    /// that the body is large.
    pub async fn from_stream(
        size: Option<u64>,
        mut chunks: impl Stream<Item = Result<Bytes, Error>> + Send + Unpin + 'static,
    ) -> Result<Self, Error> {
        let may_be_small = size.is_none_or(|size| size <= MAX_WHOLE_BYTES as u64);
        // A body that comes in one chunk is not copied. The bytes move to `joined` only when a second chunk comes.
        let mut only_chunk = Bytes::new();
        let mut joined = BytesMut::new();

        while may_be_small && only_chunk.len() + joined.len() <= MAX_WHOLE_BYTES {
            let Some(chunk) = chunks.try_next().await? else {
                let whole = if joined.is_empty() { only_chunk } else { joined.freeze() };
                return Ok(whole.into());
            };
            if only_chunk.is_empty() && joined.is_empty() {
                only_chunk = chunk;
                continue;
            }
            if let Some(size) = size {
                joined.reserve((size as usize).saturating_sub(joined.len()));
            }
            joined.extend_from_slice(&std::mem::take(&mut only_chunk));
            joined.extend_from_slice(&chunk);
        }

        let already_read = [only_chunk, joined.freeze()].into_iter().filter(|chunk| !chunk.is_empty()).map(Ok);
        Ok(Self { size, body: Body::Stream(stream::iter(already_read).chain(chunks).boxed()) })
    }
}

/// Makes an upload end in an error if its writer stops sending.
pub fn with_chunk_timeout(chunks: impl Stream<Item = Result<Bytes, Error>> + Send + 'static) -> Chunks {
    let next_chunk = |mut chunks: Chunks| async {
        let Ok(result) = timeout(CHUNK_TIMEOUT, chunks.try_next()).await else {
            return Err(Error::Invalid("the body stopped coming".into()));
        };
        Ok(result?.map(|chunk| (chunk, chunks)))
    };
    stream::try_unfold(chunks.boxed(), next_chunk).boxed()
}
