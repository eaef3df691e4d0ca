//! Serves `/metrics` for Prometheus, and `/healthz` and `/readyz` for the kubelet's liveness and readiness probes.

use std::io;
use std::net::{AddrParseError, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use axum::Router;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use prometheus_client::encoding::text::encode;
use prometheus_client::registry::Registry;
use tokio::net::TcpListener;

/// A main loop that has sent no heartbeat for this long is stuck, and the liveness probe fails.
const HEARTBEAT_TIMEOUT: Duration = Duration::from_secs(120);

const METRICS_CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
const NOT_ALIVE_MESSAGE: &str = "the main loop is stuck\n";
const NOT_READY_MESSAGE: &str = "waiting for the API server, or for a quorum of a pool\n";

/// What the probes report. The program updates it, and the server reads it.
#[derive(Debug)]
pub struct ProbeState {
    has_started: AtomicBool,
    is_below_quorum: AtomicBool,
    last_heartbeat: Mutex<Instant>,
}

impl ProbeState {
    /// The state of a process that is alive and not yet ready.
    pub fn new() -> Arc<Self> {
        Arc::new(Self {
            has_started: AtomicBool::new(false),
            is_below_quorum: AtomicBool::new(false),
            last_heartbeat: Mutex::new(Instant::now()),
        })
    }

    /// Records that the process has finished starting. From then on it is ready, unless it is below quorum.
    pub fn set_ready(&self) {
        self.has_started.store(true, Ordering::Relaxed);
    }

    /// Records whether a store has lost its pool's quorum. The process is not ready while that is so.
    pub fn set_below_quorum(&self, is_below_quorum: bool) {
        self.is_below_quorum.store(is_below_quorum, Ordering::Relaxed);
    }

    /// Records that the main loop is running.
    ///
    /// The loop calls this on every turn, even while the API server is away: a restart would not bring the server back.
    pub fn heartbeat(&self) {
        *self.last_heartbeat.lock().unwrap_or_else(PoisonError::into_inner) = Instant::now();
    }

    fn is_ready(&self) -> bool {
        self.has_started.load(Ordering::Relaxed) && !self.is_below_quorum.load(Ordering::Relaxed)
    }

    fn is_alive(&self) -> bool {
        self.last_heartbeat.lock().unwrap_or_else(PoisonError::into_inner).elapsed() < HEARTBEAT_TIMEOUT
    }
}

/// Parses an address to listen on: `IP:PORT`, `localhost:PORT`, or `:PORT` for every IPv4 address.
///
/// An IPv4 address may be in brackets too, so that a manifest can write `[$(POD_IP)]:PORT` for either kind of IP.
pub fn parse_listen_address(text: &str) -> Result<SocketAddr, AddrParseError> {
    if text.starts_with(':') {
        return format!("0.0.0.0{text}").parse();
    }
    if let Ok(address) = text.parse() {
        return Ok(address);
    }
    text.replace("localhost:", "127.0.0.1:").replace(['[', ']'], "").parse()
}

/// Binds `address` at once, so that a port in use fails the start, and returns the server for the caller to run.
///
/// With no address, the returned future serves nothing and never ends.
pub async fn serve(
    address: Option<SocketAddr>,
    registry: Registry,
    probe_state: Arc<ProbeState>,
) -> io::Result<impl Future<Output = io::Result<()>>> {
    let listener = match address {
        Some(address) => Some(bind(address).await?),
        None => None,
    };
    let router = router(registry, probe_state);
    Ok(async move {
        let Some(listener) = listener else { return std::future::pending().await };
        tracing::info!(address = %listener.local_addr()?, "serving metrics and health");
        axum::serve(listener, router).await
    })
}

async fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    TcpListener::bind(address).await.map_err(|error| {
        io::Error::new(error.kind(), format!("cannot listen on {address}: {error}. Choose another with --listen"))
    })
}

fn router(registry: Registry, probe_state: Arc<ProbeState>) -> Router {
    let registry = Arc::new(registry);
    let liveness_state = probe_state.clone();
    let readiness_state = probe_state;
    Router::new()
        .route("/metrics", get(async move || metrics_response(&registry)))
        .route("/healthz", get(async move || probe_response(liveness_state.is_alive(), NOT_ALIVE_MESSAGE)))
        .route("/readyz", get(async move || probe_response(readiness_state.is_ready(), NOT_READY_MESSAGE)))
}

fn metrics_response(registry: &Registry) -> Response {
    let mut text = String::new();
    match encode(&mut text, registry) {
        Ok(()) => ([(header::CONTENT_TYPE, METRICS_CONTENT_TYPE)], text).into_response(),
        Err(_) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    }
}

fn probe_response(is_passing: bool, failure_message: &'static str) -> Response {
    if is_passing {
        (StatusCode::OK, "ok\n").into_response()
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, failure_message).into_response()
    }
}
