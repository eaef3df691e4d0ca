//! The client for another member's shard. It keeps connections to that peer, and tracks whether the peer is up.
//!
//! A slow answer is not taken to mean that the peer is dead. Once a call has waited a second, the peer is pinged on
//! another connection. If the ping fails, the peer is down, and calls to it fail at once until a later ping succeeds.

mod connection;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use gleaner_store::{Key, Put, Stat};
use hyper::body::Incoming;
use hyper::{Response, StatusCode};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::handshake;
use super::member::Member;
use super::protocol::{self, Call};
use crate::body::{Chunks, MAX_WHOLE_BYTES};
use crate::digest::{self, Origin};
use crate::http_body::incoming_chunks;
use crate::{Access, Blob, BlobStore, Body, Counters, Error, Event, Payload, ReadOptions, RecordUse};
use connection::{Connection, read_answer};

/// While a call waits for its answer, the peer is pinged this often.
const WATCHDOG_INTERVAL: Duration = Duration::from_secs(1);
const PING_TIMEOUT: Duration = Duration::from_secs(2);
/// The result of a ping is reused for this long, so that calls that wait together share one ping.
const PING_REUSE_TIME: Duration = Duration::from_millis(500);
/// How long a call waits for a peer that answers pings and nothing else. It is longer than a write waits for space.
const CALL_TIMEOUT: Duration = Duration::from_secs(20);
/// After a call has timed out in that way, the peer counts as down for this long.
const UNRESPONSIVE_BACKOFF: Duration = Duration::from_secs(60);
const MAX_IDLE_CONNECTIONS: usize = 64;

/// Another member's shard, reached over the network. Clones share their connections and state.
#[derive(Clone)]
pub struct Peer {
    shared: Arc<PeerState>,
}

struct PeerState {
    /// The text that identifies the member in the handshake.
    member_id: String,
    name: String,
    address: SocketAddr,
    access: Arc<Access>,
    counters: Arc<Counters>,
    idle_connections: Mutex<Vec<Connection>>,
    /// Why the peer is down, if it is.
    down_cause: Mutex<Option<String>>,
    /// When the last ping ended. A time in the future holds off pings until then. The lock is held during a ping.
    last_ping: tokio::sync::Mutex<Option<Instant>>,
}

/// A response whose body is still to be read. Its connection can be reused only after that.
struct OpenResponse {
    response: Response<Incoming>,
    connection: Connection,
}

impl Peer {
    /// Does not connect yet. The peer counts as up until a call or a ping shows otherwise.
    pub fn new(pool_name: &str, member: &Member, access: Arc<Access>, counters: Arc<Counters>) -> Self {
        let state = PeerState {
            member_id: handshake::member_id(pool_name, member),
            name: member.name.clone(),
            address: member.address,
            access,
            counters,
            idle_connections: Mutex::default(),
            down_cause: Mutex::default(),
            last_ping: tokio::sync::Mutex::default(),
        };
        Self { shared: Arc::new(state) }
    }

    /// If the peer is down, returns the error with which calls to it fail.
    pub fn down_error(&self) -> Option<Error> {
        let down_cause = self.shared.down_cause.lock();
        let cause = down_cause.as_ref()?;
        Some(Error::Unavailable(format!("{} at {}: {cause}", self.shared.name, self.shared.address)))
    }

    /// Pings the peer, unless that has just been done, and returns whether it is up.
    pub async fn ping(&self) -> bool {
        let asked_at = Instant::now();
        let mut last_ping = self.shared.last_ping.lock().await;
        if last_ping.is_none_or(|ended_at| ended_at + PING_REUSE_TIME < asked_at) {
            match timeout(PING_TIMEOUT, self.call(&Call::Ping, Bytes::new())).await {
                Ok(Ok(_)) => self.mark_up(),
                Ok(Err(error)) => self.mark_down(&error),
                Err(_) => self.mark_down(&Error::unavailable("it does not answer")),
            }
            *last_ping = Some(Instant::now());
        }
        self.shared.down_cause.lock().is_none()
    }

    /// Makes the peer sync all that it holds to its disk.
    pub async fn sync(&self) -> Result<(), Error> {
        self.with_watchdog(CALL_TIMEOUT, self.call(&Call::Sync, Bytes::new())).await?;
        Ok(())
    }

    fn mark_up(&self) {
        let was_down = self.shared.down_cause.lock().take().is_some();
        if was_down {
            tracing::info!(peer = self.shared.name, "a peer is up again");
        }
    }

    fn mark_down(&self, error: &Error) {
        let cause = error.to_string();
        let was_up = self.shared.down_cause.lock().replace(cause.clone()).is_none();
        if was_up {
            self.shared.idle_connections.lock().clear();
            tracing::warn!(peer = self.shared.name, why = cause, "a peer is down");
        }
    }

    /// Runs `work` for as long as the peer is up, and for about `time_limit` at most.
    async fn with_watchdog<T>(
        &self,
        time_limit: Duration,
        work: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        if let Some(error) = self.down_error() {
            return Err(error);
        }
        tokio::select! {
            biased;
            result = work => result,
            () = self.wait_until_down(time_limit) => {
                self.shared.counters.increment(Event::PeerTimeout);
                let too_slow = || Error::Unavailable(format!("{} is too slow", self.shared.name));
                Err(self.down_error().unwrap_or_else(too_slow))
            }
        }
    }

    /// Returns when a ping fails. If `time_limit` passes first, marks the peer as down and then returns.
    async fn wait_until_down(&self, time_limit: Duration) {
        let started_at = Instant::now();
        loop {
            sleep(WATCHDOG_INTERVAL).await;
            if started_at.elapsed() > time_limit {
                // The peer answers pings, so the next ping would only bring it back for another such wait.
                let no_pings_until = Instant::now() + UNRESPONSIVE_BACKOFF;
                *self.shared.last_ping.lock().await = Some(no_pings_until);
                self.mark_down(&Error::unavailable("its store does not answer"));
                return;
            }
            let is_up = Box::pin(self.ping()).await;
            if !is_up {
                return;
            }
        }
    }

    /// Makes a call whose answer is not a blob, and returns that answer.
    async fn call(&self, call: &Call, payload: impl Into<Payload>) -> Result<Bytes, Error> {
        let OpenResponse { response, connection } = self.send(call, payload.into()).await?;
        let answer = read_answer(response).await?;
        self.keep_for_reuse(connection);
        Ok(answer)
    }

    /// Sends a call on an idle connection if it can, and otherwise on a new one.
    async fn send(&self, call: &Call, payload: Payload) -> Result<OpenResponse, Error> {
        // The peer may have closed an idle connection, or stopped trusting it.
        // So one is used only for a body that can be sent again.
        if let Body::Whole(bytes) = &payload.body
            && let Some(mut connection) = self.take_idle_connection()
            && let Ok(response) = connection.send(call, bytes.clone().into()).await
            && response.status() != StatusCode::UNAUTHORIZED
        {
            return Ok(OpenResponse { response, connection });
        }

        let mut connection = Box::pin(self.connect(call)).await?;
        let response = connection.send(call, payload).await?;
        Ok(OpenResponse { response, connection })
    }

    /// Opens a connection for `call`. If that fails, the peer is down.
    async fn connect(&self, call: &Call) -> Result<Connection, Error> {
        let secrets = self.shared.access.get();
        let error = match Connection::open(self.shared.address, &self.shared.member_id, &secrets).await {
            Ok(connection) => return Ok(connection),
            Err(error) => error,
        };
        self.mark_down(&error);

        // A ping's error is stored as the cause, so it must not have the peer's name in it already.
        if matches!(call, Call::Ping) {
            return Err(error);
        }
        Err(self.down_error().unwrap_or(error))
    }

    fn take_idle_connection(&self) -> Option<Connection> {
        self.shared.idle_connections.lock().pop()
    }

    fn keep_for_reuse(&self, connection: Connection) {
        let mut idle_connections = self.shared.idle_connections.lock();
        if idle_connections.len() < MAX_IDLE_CONNECTIONS {
            idle_connections.push(connection);
        }
    }

    /// Asks for a blob. A small one is read whole before this returns, and a large one streams.
    async fn download(&self, key: &Key, options: ReadOptions) -> Result<Option<Blob>, Error> {
        let call = Call::Get { key: key.clone(), options };
        let OpenResponse { response, connection } = self.send(&call, Bytes::new().into()).await?;
        let Some(stat) = protocol::parse_stat_header(response.headers()) else {
            if response.status() != StatusCode::NOT_FOUND {
                read_answer(response).await?;
            }
            self.keep_for_reuse(connection);
            return Ok(None);
        };

        let body_bytes = stat.size.saturating_sub(options.offset);
        let chunks = incoming_chunks(response.into_body(), Error::Unavailable);
        let body = if body_bytes <= MAX_WHOLE_BYTES as u64 {
            let payload = Payload::from_stream(Some(body_bytes), chunks).await?;
            self.keep_for_reuse(connection);
            payload.body
        } else {
            Body::Stream(self.stream_with_watchdog(chunks, connection))
        };

        // Only a read from the start sees all the bytes that the digest covers.
        let body = if options.offset == 0 { digest::verify(body, key, Origin::Stored)? } else { body };
        Ok(Some(Blob { stat, body }))
    }

    /// Waits for each chunk under the watchdog. The stream owns `connection`, which closes when the stream ends.
    fn stream_with_watchdog(
        &self,
        chunks: impl Stream<Item = Result<Bytes, Error>> + Send + Unpin + 'static,
        connection: Connection,
    ) -> Chunks {
        let watched = stream::try_unfold((self.clone(), chunks, connection), |(peer, mut chunks, connection)| async {
            let chunk = peer.with_watchdog(CALL_TIMEOUT, chunks.try_next()).await?;
            Ok(chunk.map(|chunk| (chunk, (peer, chunks, connection))))
        });
        watched.boxed()
    }
}

#[async_trait]
impl BlobStore for Peer {
    async fn get(&self, key: &Key, options: ReadOptions) -> Result<Option<Blob>, Error> {
        self.with_watchdog(CALL_TIMEOUT, self.download(key, options)).await
    }

    async fn stat(&self, keys: &[Key], record_use: RecordUse) -> Result<Vec<Option<Stat>>, Error> {
        let call = Call::Stat { record_use };
        let mut stats = Vec::new();
        for batch in keys.chunks(protocol::MAX_KEYS_PER_STAT) {
            let body = Bytes::from(protocol::encode_keys(batch));
            let answer = self.with_watchdog(CALL_TIMEOUT, self.call(&call, body)).await?;
            stats.extend(protocol::decode_stats(&answer));
        }
        if stats.len() != keys.len() {
            return Err(Error::unavailable("a peer's answer was cut short"));
        }
        Ok(stats)
    }

    async fn put(&self, key: &Key, version: u64, payload: Payload) -> Result<Put, Error> {
        let time_limit = match payload.body {
            Body::Whole(_) => CALL_TIMEOUT,
            // A stream takes as long as its writer does.
            Body::Stream(_) => Duration::MAX,
        };
        let call = Call::Put { key: key.clone(), version };
        let answer = self.with_watchdog(time_limit, self.call(&call, payload)).await?;
        Ok(protocol::decode_put(&answer))
    }

    /// The pool never calls this. It deletes by writing a version that has the `DELETED` flag.
    async fn remove(&self, _: &Key) -> Result<bool, Error> {
        Err(Error::Invalid("a replica is deleted from by writing a version that says so".into()))
    }
}
