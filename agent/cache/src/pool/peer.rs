//! Another member's shard, over the network.
//!
//! A slow answer is not taken for a dead peer: a call that has waited a second has the peer pinged on another
//! connection. If that fails too the peer is down, and calls to it fail at once until a later ping gets through.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use gleaner_store::{Key, Put, Stat};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use hyper::client::conn::http1::{self, SendRequest};
use hyper::header::{CONTENT_LENGTH, HOST, HeaderValue};
use hyper::{Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::protocol::{self, Call, Greeting};
use crate::body::{WHOLE, mismatch};
use crate::wire::{Outgoing, from_http};
use crate::{Access, Blob, Blobs, Body, Content, Counters, Error, Event, Read, tls};

const SUSPECT_AFTER: Duration = Duration::from_secs(1);
const PING_WITHIN: Duration = Duration::from_secs(2);
/// For a peer that answers pings and nothing else. It is longer than a write waits for room.
const LONGEST_CALL: Duration = Duration::from_secs(20);
const SHUNNED_FOR: Duration = Duration::from_secs(60);
const MOST_IDLE: usize = 64;

type Connection = SendRequest<Outgoing>;

#[derive(Clone)]
pub struct Peer(Arc<Link>);

struct Link {
    /// The pool, the member and its address, as the greeting names them.
    seat: String,
    name: String,
    address: SocketAddr,
    access: Arc<Access>,
    counters: Arc<Counters>,
    idle: Mutex<Vec<Connection>>,
    /// Why it is down, if it is.
    down: Mutex<Option<String>>,
    /// When the last ping ended. Calls that wait together share one.
    pinged: tokio::sync::Mutex<Option<Instant>>,
}

impl Peer {
    pub fn new(seat: String, name: &str, address: SocketAddr, access: Arc<Access>, counters: Arc<Counters>) -> Self {
        let (idle, down, pinged) = Default::default();
        Self(Arc::new(Link { seat, name: name.into(), address, access, counters, idle, down, pinged }))
    }

    pub fn fault(&self) -> Option<Error> {
        self.0
            .down
            .lock()
            .as_ref()
            .map(|why| Error::Unavailable(format!("{} at {}: {why}", self.0.name, self.0.address)))
    }

    /// Finds out whether it is up.
    pub async fn ping(&self) -> bool {
        let asked = Instant::now();
        let mut pinged = self.0.pinged.lock().await;
        if pinged.is_none_or(|ended| ended + SUSPECT_AFTER / 2 < asked) {
            let ping = timeout(PING_WITHIN, self.exchange(&Call::Ping, Bytes::new())).await;
            self.set_down(ping.unwrap_or_else(|_| Err(Error::unavailable("it does not answer"))).err());
            *pinged = Some(Instant::now());
        }
        self.0.down.lock().is_none()
    }

    /// Has it put on its disk all that it holds.
    pub async fn sync(&self) -> Result<(), Error> {
        self.watched(LONGEST_CALL, self.exchange(&Call::Sync, Bytes::new())).await.map(drop)
    }

    fn set_down(&self, error: Option<Error>) {
        let why = error.map(|error| error.to_string());
        let was_down = std::mem::replace(&mut *self.0.down.lock(), why.clone()).is_some();
        match why {
            Some(why) if !was_down => {
                self.0.idle.lock().clear();
                tracing::warn!(peer = self.0.name, why, "a peer is down");
            }
            None if was_down => tracing::info!(peer = self.0.name, "a peer is up again"),
            _ => {}
        }
    }

    /// Runs a call for as long as the peer is up, and at most for `longest`.
    async fn watched<T>(&self, longest: Duration, call: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        if let Some(fault) = self.fault() {
            return Err(fault);
        }
        let watchdog = async {
            let began = Instant::now();
            loop {
                sleep(SUSPECT_AFTER).await;
                if began.elapsed() > longest {
                    // It answers pings, so the next would only bring it back for another such wait.
                    *self.0.pinged.lock().await = Some(Instant::now() + SHUNNED_FOR);
                    break self.set_down(Some(Error::unavailable("its store does not answer")));
                }
                if !Box::pin(self.ping()).await {
                    break;
                }
            }
        };
        tokio::select! {
            biased;
            result = call => result,
            () = watchdog => {
                self.0.counters.count(Event::PeerTimeout);
                Err(self.fault().unwrap_or_else(|| Error::Unavailable(format!("{} is too slow", self.0.name))))
            }
        }
    }

    async fn connect(&self) -> Result<Connection, Error> {
        let secrets = self.0.access.get();
        let (io, binding) = tls::connect(secrets.tls.as_ref(), self.0.address).await.map_err(Error::unavailable)?;
        let (mut connection, driver) = http1::handshake(TokioIo::new(io)).await.map_err(Error::unavailable)?;
        tokio::spawn(driver);
        let impostor = || Error::unavailable("what answers there does not know the token");
        let challenge = small(send(&mut connection, &Call::Hello, Bytes::new().into()).await?).await?;
        let challenge = challenge[..].try_into().map_err(|_| impostor())?;
        let (greeting, nonce) = (Greeting { seat: &self.0.seat, binding, challenge }, protocol::nonce()?);
        let claim = Bytes::from(greeting.claim(&secrets, &nonce));
        let proof = small(send(&mut connection, &Call::Prove, claim.into()).await?).await?;
        greeting.confirm(&secrets, &nonce, &proof).then_some(connection).ok_or_else(impostor)
    }

    async fn call(&self, call: &Call, content: Content) -> Result<(Response<Incoming>, Connection), Error> {
        // An idle connection may have been closed or distrusted meanwhile, so one is used only for what can be sent again.
        if let Body::Whole(bytes) = &content.body
            && let Some(mut connection) = { self.0.idle.lock().pop() }
            && let Ok(response) = send(&mut connection, call, bytes.clone().into()).await
            && response.status() != StatusCode::UNAUTHORIZED
        {
            return Ok((response, connection));
        }
        let mut connection = Box::pin(self.connect()).await.map_err(|error| {
            self.set_down(Some(error.clone()));
            self.fault().filter(|_| !matches!(call, Call::Ping)).unwrap_or(error)
        })?;
        Ok((send(&mut connection, call, content).await?, connection))
    }

    async fn exchange(&self, call: &Call, content: impl Into<Content>) -> Result<Bytes, Error> {
        let (response, connection) = self.call(call, content.into()).await?;
        small(response).await.inspect(|_| self.rest(connection))
    }

    fn rest(&self, connection: Connection) {
        let mut idle = self.0.idle.lock();
        if idle.len() < MOST_IDLE {
            idle.push(connection);
        }
    }
}

async fn send(connection: &mut Connection, call: &Call, content: Content) -> Result<Response<Incoming>, Error> {
    let (method, path) = call.request();
    let length = content.size.filter(|_| matches!(content.body, Body::Stream(_)));
    let mut request =
        Request::builder().method(method).uri(path).body(content.body.into()).map_err(Error::unavailable)?;
    request.headers_mut().insert(HOST, HeaderValue::from_static("peer"));
    request.headers_mut().extend(length.map(|length| (CONTENT_LENGTH, length.into())));
    connection.ready().await.map_err(Error::unavailable)?;
    connection.send_request(request).await.map_err(Error::unavailable)
}

/// The body of an answer that is not a blob, or the error that it tells of.
async fn small(response: Response<Incoming>) -> Result<Bytes, Error> {
    let status = response.status();
    let body = Limited::new(response.into_body(), 16 * protocol::MOST_KEYS).collect().await;
    let body = body.map_err(Error::unavailable)?.to_bytes();
    if status.is_success() {
        return Ok(body);
    }
    Err(Error::from_status(
        status,
        String::from_utf8_lossy(&body[..body.len().min(512)]).trim().replace(char::is_control, " "),
    ))
}

#[async_trait]
impl Blobs for Peer {
    async fn get(&self, key: &Key, read: Read) -> Result<Option<Blob>, Error> {
        let fetch = async {
            let (response, connection) = self.call(&Call::Get(key.clone(), read), Bytes::new().into()).await?;
            let Some(stat) = protocol::stat(response.headers()) else {
                if response.status() != StatusCode::NOT_FOUND {
                    small(response).await?;
                }
                self.rest(connection);
                return Ok(None);
            };
            let size = stat.size.saturating_sub(read.offset);
            let chunks = from_http(response.into_body(), Error::Unavailable);
            let body = if size <= WHOLE as u64 {
                Content::gather(Some(size), chunks).await.inspect(|_| self.rest(connection))?.body
            } else {
                let next =
                    stream::try_unfold((self.clone(), chunks, connection), |(peer, mut chunks, connection)| async {
                        let chunk = peer.watched(LONGEST_CALL, chunks.try_next()).await?;
                        Ok(chunk.map(|chunk| (chunk, (peer, chunks, connection))))
                    });
                Body::Stream(next.boxed())
            };
            Ok(Some(Blob { stat, body: if read.offset == 0 { body.verified(key, mismatch)? } else { body } }))
        };
        self.watched(LONGEST_CALL, fetch).await
    }

    async fn stat(&self, keys: &[Key], renew: bool) -> Result<Vec<Option<Stat>>, Error> {
        let mut found = Vec::new();
        for keys in keys.chunks(protocol::MOST_KEYS) {
            let body = Bytes::from(protocol::encode_keys(keys));
            found.extend(protocol::decode_stats(
                &self.watched(LONGEST_CALL, self.exchange(&Call::Stat { renew }, body)).await?,
            ));
        }
        (found.len() == keys.len()).then_some(found).ok_or_else(|| Error::unavailable("a peer's answer was cut short"))
    }

    async fn put(&self, key: &Key, version: u64, content: Content) -> Result<Put, Error> {
        // A stream takes as long as its writer does.
        let longest = if matches!(content.body, Body::Whole(_)) { LONGEST_CALL } else { Duration::MAX };
        Ok(protocol::decode_put(
            &self.watched(longest, self.exchange(&Call::Put(key.clone(), version), content)).await?,
        ))
    }

    async fn remove(&self, _: &Key) -> Result<bool, Error> {
        Err(Error::Invalid("a replica is deleted from by writing a version that says so".into()))
    }
}
