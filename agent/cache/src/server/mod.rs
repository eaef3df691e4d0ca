//! The server, which takes HTTP clients, gRPC clients and the pool's peers on one port.
//!
//! This module accepts connections, and `connection` serves each of them. A request then goes to `http`, `grpc` or
//! `peers`, or to `status` if it is for one of the server's own paths.

mod connection;
mod grpc;
mod http;
mod memory;
mod peers;
mod reply;
mod status;
mod webdav;

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use gleaner_store::Error as StoreError;
use hyper::body::Incoming;
use hyper::header::CONTENT_TYPE;
use hyper::{HeaderMap, Request};
use parking_lot::RwLock;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use crate::http_body::OutgoingBody;
use crate::pool::protocol;
use crate::service::CacheService;
use crate::{Access, Counters, Error, Event, Pool};
use connection::ConnectionGuard;
use memory::MemoryLimiter;
use peers::PeerAuth;
use reply::Reply;

/// Paths with this prefix are the server's own, and are never keys.
const RESERVED_PREFIX: &str = "/_gleaner/";
/// How long the server waits after it has failed to accept a connection.
const ACCEPT_RETRY_INTERVAL: Duration = Duration::from_millis(100);

/// How many connections the server keeps open, and for how long.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ConnectionLimits {
    /// With this many connections open, clients are refused. Peers are refused at twice as many.
    pub connections: usize,
    /// A connection that makes no progress for this long is closed.
    pub idle_timeout: Duration,
}

/// Serves one [`Pool`] to clients, and this process's shard to the pool's other members.
pub struct Server {
    pool: Arc<Pool>,
    cache: CacheService,
    access: Arc<Access>,
    connection_limits: RwLock<ConnectionLimits>,
    open_connections: AtomicUsize,
    memory: MemoryLimiter,
}

impl Server {
    pub fn new(pool: Arc<Pool>, connection_limits: ConnectionLimits) -> Arc<Self> {
        Arc::new(Self {
            cache: CacheService::new(pool.clone(), pool.counters.clone()),
            access: pool.access.clone(),
            connection_limits: RwLock::new(connection_limits),
            open_connections: AtomicUsize::new(0),
            memory: MemoryLimiter::default(),
            pool,
        })
    }

    pub fn set_connection_limits(&self, limits: ConnectionLimits) {
        *self.connection_limits.write() = limits;
    }

    /// The running totals of the server and its pool.
    pub fn counters(&self) -> &Counters {
        &self.pool.counters
    }

    /// How many connections are open, from clients and peers together.
    pub fn connections(&self) -> usize {
        self.open_connections.load(Relaxed)
    }

    /// Serves connections, and runs the pool's background work. It never returns.
    /// Dropping the future stops both, and closes every connection.
    pub async fn run(self: Arc<Self>, listener: TcpListener) {
        let mut tasks = JoinSet::new();
        tasks.spawn(self.pool.clone().run_background_work());
        loop {
            let accepted = tokio::select! {
                accepted = listener.accept() => accepted,
                Some(_) = tasks.join_next() => continue,
            };
            match accepted {
                Ok((socket, remote)) if self.is_full_for(remote.ip()) => {
                    self.counters().increment(Event::TooManyConnections);
                    connection::refuse(socket);
                }
                Ok((socket, _)) => {
                    tasks.spawn(connection::serve(ConnectionGuard::new(&self), socket));
                }
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(ACCEPT_RETRY_INTERVAL).await;
                }
            }
        }
    }

    /// Whether a connection from `remote` must be refused.
    /// Peers get as many connections again, or one node's clients could make the writes of the whole pool fail.
    fn is_full_for(&self, remote: IpAddr) -> bool {
        let open = self.connections();
        let client_limit = self.connection_limits.read().connections;
        if open < client_limit {
            return false;
        }
        let peer_limit = 2 * client_limit;
        open >= peer_limit || !self.pool.has_peer_at(remote)
    }

    fn max_blob_bytes(&self) -> u64 {
        self.pool.local_shard.limits().max_blob_bytes()
    }

    /// Refuses an upload whose announced size is over the limit, so that its body need not be read.
    fn check_upload_size(&self, size: u64) -> Result<(), Error> {
        let max_bytes = self.max_blob_bytes();
        if size > max_bytes {
            return Err(StoreError::TooLarge(max_bytes).into());
        }
        Ok(())
    }

    /// Passes a request to the handler for its protocol. `peer_auth` belongs to the request's connection.
    async fn handle(self: &Arc<Self>, peer_auth: &PeerAuth, request: Request<Incoming>) -> Reply {
        let path = request.uri().path();
        if path.starts_with(protocol::PATH_PREFIX) {
            return peers::handle(self, peer_auth, request).await;
        }

        let rights = self.access.rights(request.headers());
        if let Some(page) = path.strip_prefix(RESERVED_PREFIX) {
            return status::handle(self, rights, page);
        }
        if is_grpc(request.headers()) {
            // The gRPC handler's future is large. Boxing it keeps the future of every other request small.
            let response = Box::pin(grpc::handle(self.clone(), rights, request)).await;
            return response.map(OutgoingBody::Grpc);
        }
        http::handle(self, rights, request).await
    }
}

fn is_grpc(headers: &HeaderMap) -> bool {
    headers.get(CONTENT_TYPE).is_some_and(|content_type| content_type.as_bytes().starts_with(b"application/grpc"))
}
