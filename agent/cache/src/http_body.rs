//! Converts between this crate's [`Body`] and the bodies of hyper's requests and responses.

use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt};
use http_body_util::BodyDataStream;
use hyper::body::{Frame, SizeHint};

use crate::body::Chunks;
use crate::{Body, Error};

/// Reads an incoming body as a stream of chunks.
///
/// `make_error` is the kind of error for a body that is cut short: `Invalid` if a client is sending it, and
/// `Unavailable` if a peer is.
pub fn incoming_chunks<B>(body: B, make_error: fn(String) -> Error) -> impl Stream<Item = Result<Bytes, Error>>
where
    B: hyper::body::Body<Data = Bytes, Error = hyper::Error>,
{
    BodyDataStream::new(body).map_err(move |error| make_error(format!("the body was cut short: {error}")))
}

/// The body of a response, or of a request to a peer.
pub enum OutgoingBody {
    /// Bytes that go in one frame. They are `None` once they have been sent, or if there are none.
    Whole(Option<Bytes>),
    Stream(Chunks),
    Grpc(tonic::body::Body),
}

impl OutgoingBody {
    pub fn empty() -> Self {
        Self::Whole(None)
    }

    pub fn from_bytes(bytes: impl Into<Bytes>) -> Self {
        let bytes = bytes.into();
        if bytes.is_empty() { Self::empty() } else { Self::Whole(Some(bytes)) }
    }
}

impl From<Body> for OutgoingBody {
    fn from(body: Body) -> Self {
        match body {
            Body::Whole(bytes) => Self::from_bytes(bytes),
            Body::Stream(chunks) => Self::Stream(chunks),
        }
    }
}

impl hyper::body::Body for OutgoingBody {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        match self.get_mut() {
            Self::Whole(unsent) => Poll::Ready(unsent.take().map(|bytes| Ok(Frame::data(bytes)))),
            Self::Stream(chunks) => chunks.poll_next_unpin(context).map_ok(Frame::data),
            Self::Grpc(body) => Pin::new(body).poll_frame(context).map_err(Error::unavailable),
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Whole(unsent) => unsent.is_none(),
            Self::Stream(_) => false,
            Self::Grpc(body) => body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(unsent) => SizeHint::with_exact(unsent.as_ref().map_or(0, Bytes::len) as u64),
            Self::Stream(_) | Self::Grpc(_) => SizeHint::default(),
        }
    }
}
