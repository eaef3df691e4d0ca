//! One HTTP/1.1 connection to a peer, on which both ends have proved that they belong to the pool.

use std::net::SocketAddr;

use bytes::Bytes;
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use hyper::client::conn::http1::{self, SendRequest};
use hyper::header::{CONTENT_LENGTH, HOST, HeaderValue};
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;

use crate::http_body::OutgoingBody;
use crate::pool::handshake::{self, Handshake};
use crate::pool::protocol::{self, Call};
use crate::tls::{self, Channel, ChannelBinding};
use crate::{Body, Error, Payload, Secrets};

/// A peer's error message is cut to this length before it is logged or passed on.
const MAX_ERROR_BYTES: usize = 512;

/// An authenticated connection. It carries one call at a time.
pub struct Connection {
    sender: SendRequest<OutgoingBody>,
}

impl Connection {
    /// Connects to `address`, and checks that the member with `member_id` is what answers there.
    pub async fn open(address: SocketAddr, member_id: &str, secrets: &Secrets) -> Result<Self, Error> {
        let Channel { io, binding } = tls::connect(secrets.tls.as_ref(), address).await.map_err(Error::unavailable)?;
        let (sender, io_task) = http1::handshake(TokioIo::new(io)).await.map_err(Error::unavailable)?;
        tokio::spawn(io_task);

        let mut connection = Self { sender };
        connection.authenticate(member_id, binding, secrets).await?;
        Ok(connection)
    }

    async fn authenticate(&mut self, callee_id: &str, binding: ChannelBinding, secrets: &Secrets) -> Result<(), Error> {
        let not_a_peer = || Error::unavailable("what answers there does not know the bearer token");

        let response = self.send(&Call::Hello, Bytes::new().into()).await?;
        let challenge = read_answer(response).await?;
        let challenge = challenge[..].try_into().map_err(|_| not_a_peer())?;

        let handshake = Handshake { callee_id, binding, challenge };
        let nonce = handshake::random_nonce()?;
        let caller_proof = Bytes::from(handshake.caller_proof(secrets, &nonce));
        let response = self.send(&Call::Prove, caller_proof.into()).await?;
        let callee_proof = read_answer(response).await?;

        if !handshake.verify_callee(secrets, &nonce, &callee_proof) {
            return Err(not_a_peer());
        }
        Ok(())
    }

    /// Sends a call, and waits for the head of its response.
    pub async fn send(&mut self, call: &Call, payload: Payload) -> Result<Response<Incoming>, Error> {
        let is_stream = matches!(payload.body, Body::Stream(_));
        let mut request = Request::builder()
            .method(call.method())
            .uri(call.path())
            .body(OutgoingBody::from(payload.body))
            .map_err(Error::unavailable)?;
        request.headers_mut().insert(HOST, HeaderValue::from_static("peer"));
        // hyper works out the length of a whole body by itself.
        if is_stream && let Some(size) = payload.size {
            request.headers_mut().insert(CONTENT_LENGTH, size.into());
        }

        self.sender.ready().await.map_err(Error::unavailable)?;
        self.sender.send_request(request).await.map_err(Error::unavailable)
    }
}

/// Reads the body of a response that is not a blob. If the peer answered with an error, returns that error.
pub async fn read_answer(response: Response<Incoming>) -> Result<Bytes, Error> {
    let status = response.status();
    let collected = Limited::new(response.into_body(), protocol::MAX_ANSWER_BYTES).collect().await;
    let body = collected.map_err(Error::unavailable)?.to_bytes();
    if status.is_success() {
        return Ok(body);
    }

    let message = String::from_utf8_lossy(&body[..body.len().min(MAX_ERROR_BYTES)]);
    Err(Error::from_http_status(status, message.trim().replace(char::is_control, " ")))
}
