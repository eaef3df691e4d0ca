//! `/metrics`, `/healthz` and `/readyz`.

use std::io;
use std::net::{AddrParseError, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use axum::Router;
use axum::http::{StatusCode, header};
use axum::routing::get;
use prometheus_client::encoding::text::encode;
use prometheus_client::registry::Registry;
use tokio::net::TcpListener;

/// A main loop that has been silent for this long is stuck.
const STUCK_AFTER: Duration = Duration::from_secs(120);

/// What the probes report.
#[derive(Debug)]
pub struct ProbeState {
    ready: AtomicBool,
    cut_off: AtomicBool,
    last_beat: Mutex<Instant>,
}

impl ProbeState {
    pub fn new() -> Arc<Self> {
        Arc::new(Self { ready: false.into(), cut_off: false.into(), last_beat: Mutex::new(Instant::now()) })
    }

    pub fn set_ready(&self) {
        self.ready.store(true, Ordering::Relaxed);
    }

    /// While this is set it is not ready, whatever it was before.
    pub fn set_below_quorum(&self, cut_off: bool) {
        self.cut_off.store(cut_off, Ordering::Relaxed);
    }

    fn is_ready(&self) -> bool {
        self.ready.load(Ordering::Relaxed) && !self.cut_off.load(Ordering::Relaxed)
    }

    /// The main loop calls this on every turn, also while the API server is away: a restart would not bring it back.
    pub fn heartbeat(&self) {
        *self.last_beat.lock().unwrap_or_else(PoisonError::into_inner) = Instant::now();
    }

    fn alive(&self) -> bool {
        self.last_beat.lock().unwrap_or_else(PoisonError::into_inner).elapsed() < STUCK_AFTER
    }
}

/// Reads `IP:PORT`, or `:PORT` for every IPv4 address. Either kind of IP may be in brackets, so a manifest need not know which it gets.
pub fn address(text: &str) -> Result<SocketAddr, AddrParseError> {
    if text.starts_with(':') {
        format!("0.0.0.0{text}").parse()
    } else {
        text.parse().or_else(|_| text.replace("localhost:", "127.0.0.1:").replace(['[', ']'], "").parse())
    }
}

/// Binds `address` now, and returns the server to run. With no address, that waits for ever.
pub async fn serve(
    address: Option<SocketAddr>,
    registry: Registry,
    probe_state: Arc<ProbeState>,
) -> io::Result<impl Future<Output = io::Result<()>>> {
    let listener = match address {
        Some(address) => Some(TcpListener::bind(address).await.map_err(|error| {
            io::Error::new(error.kind(), format!("cannot listen on {address}: {error}. Choose another with --listen"))
        })?),
        None => None,
    };
    let registry = Arc::new(registry);
    let metrics = async move || {
        let mut text = String::new();
        encode(&mut text, &registry).map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?;
        Ok::<_, StatusCode>((
            [(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")],
            text,
        ))
    };
    let probe =
        |passes: fn(&ProbeState) -> bool, otherwise: &'static str| {
            let probe_state = probe_state.clone();
            get(async move || {
                if passes(&probe_state) {
                    (StatusCode::OK, "ok\n")
                } else {
                    (StatusCode::SERVICE_UNAVAILABLE, otherwise)
                }
            })
        };
    let routes = Router::new()
        .route("/metrics", get(metrics))
        .route("/healthz", probe(ProbeState::alive, "the main loop is stuck\n"))
        .route("/readyz", probe(ProbeState::is_ready, "waiting for the API server, or for a quorum of a pool\n"));
    Ok(async move {
        let Some(listener) = listener else { return std::future::pending().await };
        tracing::info!(address = %listener.local_addr()?, "serving metrics and health");
        axum::serve(listener, routes).await
    })
}
