//! One port, for HTTP clients, gRPC clients and peers.

pub(crate) mod budget;
mod connection;
mod http;
mod peers;
mod webdav;

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use hyper::body::Incoming;
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::{Request, Response, StatusCode};
use parking_lot::RwLock;
use serde_json::json;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use crate::access::Rights;
use crate::front::Front;
use crate::pool::protocol;
use crate::wire::Outgoing;
use crate::{Access, Counters, Event, Pool, grpc};
use budget::Budget;
use peers::Session;

/// Paths that start so are the server's own, and never keys.
const RESERVED: &str = "/_gleaner/";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ConnectionLimits {
    pub connections: usize,
    /// A connection that gets nowhere for this long is closed.
    pub idle: Duration,
}

pub struct Server {
    pub(crate) pool: Arc<Pool>,
    pub(crate) front: Front,
    access: Arc<Access>,
    bounds: RwLock<ConnectionLimits>,
    connections: AtomicUsize,
    pub(crate) budget: Budget,
}

type Reply = Response<Outgoing>;

fn reply(status: StatusCode, text: impl ToString) -> Reply {
    let text = text.to_string();
    let mut reply = Response::new(Outgoing::of(if text.is_empty() { text } else { text + "\n" }));
    *reply.status_mut() = status;
    reply.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
    reply
}

impl Server {
    pub fn new(pool: Arc<Pool>, bounds: ConnectionLimits) -> Arc<Self> {
        Arc::new(Self {
            front: Front { blobs: pool.clone(), counters: pool.counters.clone() },
            access: pool.access.clone(),
            bounds: RwLock::new(bounds),
            connections: 0.into(),
            budget: Budget::default(),
            pool,
        })
    }

    pub fn set_connection_limits(&self, bounds: ConnectionLimits) {
        *self.bounds.write() = bounds;
    }

    pub fn counters(&self) -> &Counters {
        &self.front.counters
    }

    pub fn connections(&self) -> usize {
        self.connections.load(Relaxed)
    }

    /// Serves, and looks after the pool, until dropped. That closes every connection.
    pub async fn run(self: Arc<Self>, listener: TcpListener) {
        let mut tasks = JoinSet::new();
        tasks.spawn(self.pool.clone().keep());
        loop {
            let accepted = tokio::select! {
                accepted = listener.accept() => accepted,
                Some(_) = tasks.join_next() => continue,
            };
            match accepted {
                Ok((socket, from)) if self.is_full_for(from.ip()) => {
                    self.counters().count(Event::TooManyConnections);
                    connection::turn_away(socket);
                }
                Ok((socket, _)) => _ = tasks.spawn(connection::serve(connection::Seat::take(&self), socket)),
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
    }

    /// Peers get as many again, or one node's clients could fail the writes of the whole pool.
    fn is_full_for(&self, from: IpAddr) -> bool {
        let (open, most) = (self.connections(), self.bounds.read().connections);
        open >= most && (open >= 2 * most || !self.pool.has_peer_at(from))
    }

    pub(crate) fn largest(&self) -> u64 {
        self.pool.local.limits().largest()
    }

    async fn answer(self: &Arc<Self>, session: &Session, request: Request<Incoming>) -> Reply {
        let path = request.uri().path();
        if path.starts_with(protocol::PREFIX) {
            return peers::answer(self, session, request).await;
        }
        let rights = self.access.rights(request.headers());
        let is_grpc =
            request.headers().get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"));
        match path.strip_prefix(RESERVED) {
            None if is_grpc => Box::pin(grpc::answer(self.clone(), rights, request)).await.map(Outgoing::Grpc),
            None => http::answer(self, rights, request).await,
            Some("ready") => match self.pool.health().shortfall {
                None => reply(StatusCode::OK, "ready"),
                Some(why) if rights >= Rights::Read => reply(StatusCode::SERVICE_UNAVAILABLE, why),
                Some(_) => reply(StatusCode::SERVICE_UNAVAILABLE, "not ready"),
            },
            Some("usage") => http::refuse(self, rights, Rights::Read).unwrap_or_else(|| self.usage()),
            Some(_) => reply(StatusCode::NOT_FOUND, format!("{RESERVED} is reserved: use another prefix")),
        }
    }

    fn usage(&self) -> Reply {
        let (limits, health) = (self.pool.local.limits(), self.pool.health());
        let tenant = |usage: gleaner_store::Usage| json!({"name": usage.tenant, "bytes": usage.bytes, "blobs": usage.blobs, "quotaBytes": limits.quotas.get(&usage.tenant)});
        let tenants: Vec<_> = self.pool.local.usage().into_iter().map(tenant).collect();
        let pool = json!({
            "members": health.members,
            "reachable": health.reachable,
            "physicalBytes": health.physical_bytes,
            "logicalBytes": health.physical_bytes / health.replicas.max(1) as u64,
        });
        let mut reply = reply(StatusCode::OK, json!({"tenants": tenants, "pool": pool}));
        reply.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        reply
    }
}
