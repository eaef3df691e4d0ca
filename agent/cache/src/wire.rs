//! Bodies as hyper has them.

use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt};
use http_body_util::BodyDataStream;
use hyper::body::{Frame, SizeHint};

use crate::body::Chunks;
use crate::{Body, Error};

/// `broken` says whose fault it is if the body is cut short.
pub fn from_http<B>(body: B, broken: fn(String) -> Error) -> impl Stream<Item = Result<Bytes, Error>>
where
    B: hyper::body::Body<Data = Bytes, Error = hyper::Error>,
{
    BodyDataStream::new(body).map_err(move |error| broken(format!("the body was cut short: {error}")))
}

/// The body of a request or a response.
pub enum Outgoing {
    Whole(Option<Bytes>),
    Stream(Chunks),
    Grpc(tonic::body::Body),
}

impl From<Body> for Outgoing {
    fn from(body: Body) -> Self {
        match body {
            Body::Whole(bytes) => Self::Whole(Some(bytes).filter(|bytes| !bytes.is_empty())),
            Body::Stream(chunks) => Self::Stream(chunks),
        }
    }
}

impl Outgoing {
    pub fn of(bytes: impl Into<Bytes>) -> Self {
        Body::Whole(bytes.into()).into()
    }
}

impl hyper::body::Body for Outgoing {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        match self.get_mut() {
            Self::Whole(bytes) => bytes.take().map(Frame::data).map(Ok).into(),
            Self::Stream(chunks) => chunks.poll_next_unpin(context).map_ok(Frame::data),
            Self::Grpc(body) => Pin::new(body).poll_frame(context).map_err(Error::unavailable),
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Whole(bytes) => bytes.is_none(),
            Self::Stream(_) => false,
            Self::Grpc(body) => body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(bytes) => SizeHint::with_exact(bytes.as_ref().map_or(0, Bytes::len) as u64),
            Self::Stream(_) | Self::Grpc(_) => SizeHint::default(),
        }
    }
}
