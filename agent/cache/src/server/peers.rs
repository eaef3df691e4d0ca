//! Answers the calls of the pool's other members. A call reaches this node's shard alone, and is never passed on.
//!
//! `pool::protocol` defines the calls, and `pool::handshake` how a connection proves that it comes from a peer.

use bytes::Bytes;
use gleaner_store::Key;
use http_body_util::{BodyExt, Limited};
use hyper::body::{Body as _, Incoming};
use hyper::{Request, Response, StatusCode};
use parking_lot::Mutex;
use tokio::task::spawn_blocking;

use super::Server;
use super::reply::{self, Reply};
use crate::http_body::{OutgoingBody, incoming_chunks};
use crate::pool::handshake::{self, Handshake, Nonce};
use crate::pool::protocol::{self, Call};
use crate::tls::ChannelBinding;
use crate::{Error, Event, Payload, ReadOptions, RecordUse, Secrets};

/// The largest body of a `Prove` call.
const MAX_PROOF_BYTES: usize = 4096;

/// How far one connection has got in proving that it comes from a peer.
pub struct PeerAuth {
    binding: ChannelBinding,
    state: Mutex<AuthState>,
}

enum AuthState {
    Unauthenticated,
    /// The caller has been sent this challenge, and has one try to answer it.
    Challenged(Nonce),
    /// The caller has proved that it knows this secret.
    Authenticated {
        shared_secret: String,
    },
}

impl PeerAuth {
    pub fn new(binding: ChannelBinding) -> Self {
        Self { binding, state: Mutex::new(AuthState::Unauthenticated) }
    }

    /// A connection stops being trusted when the secret that it proved is withdrawn.
    fn is_trusted(&self, secrets: &Secrets) -> bool {
        match &*self.state.lock() {
            AuthState::Authenticated { shared_secret } => {
                handshake::shared_secrets(secrets).any(|current| current == shared_secret)
            }
            AuthState::Unauthenticated | AuthState::Challenged(_) => false,
        }
    }

    /// Starts a handshake, and returns the challenge to send.
    fn issue_challenge(&self) -> Result<Nonce, Error> {
        let challenge = handshake::random_nonce()?;
        *self.state.lock() = AuthState::Challenged(challenge);
        Ok(challenge)
    }

    /// Checks the caller's answer to the challenge. If it is right, returns this member's own proof.
    fn check_proof(&self, server: &Server, secrets: &Secrets, caller_proof: &[u8]) -> Option<Vec<u8>> {
        let mut state = self.state.lock();
        let AuthState::Challenged(challenge) = std::mem::replace(&mut *state, AuthState::Unauthenticated) else {
            return None;
        };
        let handshake = Handshake { callee_id: &server.pool.local_member_id(), binding: self.binding, challenge };
        let accepted = handshake.verify_caller(secrets, caller_proof)?;
        *state = AuthState::Authenticated { shared_secret: accepted.shared_secret.into() };
        Some(accepted.callee_proof)
    }
}

/// Answers one request under the peers' path prefix. `auth` belongs to the request's connection.
pub async fn handle(server: &Server, auth: &PeerAuth, request: Request<Incoming>) -> Reply {
    route(server, auth, request).await.unwrap_or_else(|error| reply::text(error.http_status(), error))
}

async fn route(server: &Server, auth: &PeerAuth, request: Request<Incoming>) -> Result<Reply, Error> {
    let (head, body) = request.into_parts();
    let call = Call::parse(&head).ok_or_else(|| Error::unavailable("this agent does not know the call: upgrade it"))?;
    let secrets = server.access.get();
    let is_trusted = auth.is_trusted(&secrets);

    match call {
        Call::Hello => Ok(success(auth.issue_challenge()?.into())),
        Call::Prove => {
            let caller_proof = read_body(body, MAX_PROOF_BYTES).await?;
            match auth.check_proof(server, &secrets, &caller_proof) {
                Some(callee_proof) => Ok(success(callee_proof)),
                None => Ok(refuse_unknown_caller(server)),
            }
        }
        // Every call below this arm is for peers only.
        _ if !is_trusted => Ok(refuse_unknown_caller(server)),
        Call::Ping => Ok(success(Vec::new())),
        Call::Sync => sync(server).await,
        Call::Stat { record_use } => stat(server, body, record_use).await,
        Call::Get { key, options } => get(server, &key, options).await,
        Call::Put { key, version } => put(server, &key, version, body).await,
    }
}

async fn sync(server: &Server) -> Result<Reply, Error> {
    let shard = server.pool.local_shard.clone();
    spawn_blocking(move || shard.sync()).await??;
    Ok(success(Vec::new()))
}

async fn stat(server: &Server, body: Incoming, record_use: RecordUse) -> Result<Reply, Error> {
    let keys = protocol::decode_keys(&read_body(body, protocol::MAX_STAT_REQUEST_BYTES).await?);
    server.counters().increment(Event::PeerLookup);
    let keys = keys.ok_or_else(|| Error::Invalid("bad keys".into()))?;

    let stats = server.pool.local_shard.stat(&keys, record_use).await?;
    Ok(success(protocol::encode_stats(&stats)))
}

async fn get(server: &Server, key: &Key, options: ReadOptions) -> Result<Reply, Error> {
    let Some(blob) = server.pool.local_shard.get(key, options).await? else { return Ok(reply::not_found()) };
    let body_bytes = blob.stat.size.saturating_sub(options.offset);
    let mut reply = reply::blob(body_bytes, blob.body.into());
    protocol::set_stat_header(reply.headers_mut(), blob.stat);
    Ok(reply)
}

async fn put(server: &Server, key: &Key, version: u64, body: Incoming) -> Result<Reply, Error> {
    let size = body.size_hint().exact();
    let payload = Payload::from_stream(size, incoming_chunks(body, Error::Unavailable)).await?;
    let outcome = server.pool.local_shard.put(key, version, payload).await?;
    Ok(success(protocol::encode_put(outcome)))
}

async fn read_body(body: Incoming, max_bytes: usize) -> Result<Bytes, Error> {
    match Limited::new(body, max_bytes).collect().await {
        Ok(collected) => Ok(collected.to_bytes()),
        Err(error) => Err(Error::Invalid(error.to_string())),
    }
}

fn success(body: Vec<u8>) -> Reply {
    Response::new(OutgoingBody::from_bytes(body))
}

fn refuse_unknown_caller(server: &Server) -> Reply {
    server.counters().increment(Event::Unauthorized);
    let message = "not known as a peer: give all of a pool's agents the same --store-token-file";
    reply::text(StatusCode::UNAUTHORIZED, message)
}
