//! The calls that the pool's other members make. They reach this node's shard alone, and are never passed on.

use bytes::Bytes;
use http_body_util::{BodyExt, Limited};
use hyper::body::{Body as _, Incoming};
use hyper::{Request, Response, StatusCode};
use parking_lot::Mutex;
use tokio::task::spawn_blocking;

use super::{Reply, Server, http, reply};
use crate::pool::protocol::{self, Call, Greeting, Nonce};
use crate::wire::{Outgoing, from_http};
use crate::{Content, Error, Event};

enum Stage {
    Stranger,
    Challenged(Nonce),
    /// It knows this token.
    Trusted(String),
}

/// What one connection has proved.
pub struct Session {
    binding: [u8; 32],
    stage: Mutex<Stage>,
}

impl Session {
    pub fn new(binding: [u8; 32]) -> Self {
        Self { binding, stage: Mutex::new(Stage::Stranger) }
    }
}

pub async fn answer(server: &Server, session: &Session, request: Request<Incoming>) -> Reply {
    route(server, session, request).await.unwrap_or_else(|error| reply(error.status(), error))
}

async fn small_body(body: Incoming, limit: usize) -> Result<Bytes, Error> {
    let collected = Limited::new(body, limit).collect().await;
    Ok(collected.map_err(|error| Error::Invalid(error.to_string()))?.to_bytes())
}

async fn route(server: &Server, session: &Session, request: Request<Incoming>) -> Result<Reply, Error> {
    let (head, body) = request.into_parts();
    let call = Call::parse(&head).ok_or_else(|| Error::unavailable("this agent does not know the call: upgrade it"))?;
    let (secrets, local) = (server.access.get(), &server.pool.local);
    let stranger = || {
        server.counters().count(Event::Unauthorized);
        Ok(reply(
            StatusCode::UNAUTHORIZED,
            "not known as a peer: give all of a pool's agents the same --store-token-file",
        ))
    };
    // A token that has been withdrawn ends the trust that it gave.
    let trusted = matches!(&*session.stage.lock(), Stage::Trusted(token) if protocol::tokens(&secrets).any(|known| known == token));
    let bytes = |bytes: Vec<u8>| Response::new(Outgoing::of(bytes));
    Ok(match call {
        Call::Hello => {
            let nonce = protocol::nonce()?;
            *session.stage.lock() = Stage::Challenged(nonce);
            bytes(nonce.into())
        }
        Call::Prove => {
            let claim = small_body(body, 4096).await?;
            let stage = &mut *session.stage.lock();
            let Stage::Challenged(challenge) = std::mem::replace(stage, Stage::Stranger) else { return stranger() };
            let greeting = Greeting { seat: &server.pool.own_seat(), binding: session.binding, challenge };
            let Some((token, proof)) = greeting.accept(&secrets, &claim) else { return stranger() };
            *stage = Stage::Trusted(token.into());
            bytes(proof)
        }
        _ if !trusted => return stranger(),
        Call::Ping => bytes(Vec::new()),
        Call::Sync => {
            let local = local.clone();
            spawn_blocking(move || local.sync()).await??;
            bytes(Vec::new())
        }
        Call::Stat { renew } => {
            let keys = protocol::decode_keys(&small_body(body, protocol::LARGEST_LOOKUP).await?);
            server.counters().count(Event::PeerLookup);
            bytes(protocol::encode_stats(&local.stat(&keys.ok_or(Error::Invalid("bad keys".into()))?, renew).await?))
        }
        Call::Get(key, read) => match local.get(&key, read).await? {
            None => reply(StatusCode::NOT_FOUND, ""),
            Some(blob) => {
                let mut reply = http::found(blob.stat.size.saturating_sub(read.offset), blob.body.into());
                protocol::set_stat(reply.headers_mut(), blob.stat);
                reply
            }
        },
        Call::Put(key, version) => {
            let content = Content::gather(body.size_hint().exact(), from_http(body, Error::Unavailable)).await?;
            bytes(protocol::encode_put(local.put(&key, version, content).await?))
        }
    })
}
