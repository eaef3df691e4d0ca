//! Proxies that sit between Gleaner and a real server, so that a test can inject faults into the connection.
//!
//! The module also has the loopback listener and HTTP server that the harness's other servers are built on.

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use serde_json::{Value, json};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::RUNTIME;

/// How long the gateway holds each query in [`GatewayMode::Slow`].
const SLOW_QUERY_DELAY: Duration = Duration::from_secs(20);

/// Listens on a free loopback port. Returns the listener and its `IP:PORT`.
pub fn listen() -> (TcpListener, String) {
    let listener = RUNTIME.block_on(TcpListener::bind("127.0.0.1:0")).expect("a loopback port");
    let address = listener.local_addr().expect("its address").to_string();
    (listener, address)
}

/// A loopback address that was free a moment ago, for a program that cannot choose a port itself.
pub fn free_address() -> SocketAddr {
    let (listener, _) = listen();
    listener.local_addr().expect("its address")
}

/// An HTTP server on a free loopback port. It stops accepting connections when this is dropped.
pub struct HttpServer {
    /// The server's `IP:PORT`.
    pub address: String,
    _task: JoinSet<io::Result<()>>,
}

impl HttpServer {
    pub fn start(routes: Router) -> Self {
        let (listener, address) = listen();
        let mut task = JoinSet::new();
        task.spawn_on(async { axum::serve(listener, routes).await }, RUNTIME.handle());
        Self { address, _task: task }
    }
}

/// Sends `request` to the real server, and turns its response into a proxy's own.
pub async fn pass_on(request: reqwest::RequestBuilder) -> reqwest::Result<Response> {
    let response = request.send().await?;
    let status = response.status();
    let headers = response.headers().clone();
    let body = response.bytes().await?;
    Ok((status, headers, body).into_response())
}

/// A TCP proxy that a test can cut.
///
/// While the proxy is cut, it refuses no connection and loses no data. Everything arrives late, as after a real network
/// partition.
pub struct TcpProxy {
    /// The `IP:PORT` to connect to in place of the server's.
    pub address: String,
    is_connected: watch::Sender<bool>,
    _task: JoinSet<()>,
}

impl TcpProxy {
    /// Starts a proxy for the server at the address `upstream`.
    pub fn start(upstream: String) -> Self {
        let (listener, address) = listen();
        let (sender, receiver) = watch::channel(true);
        let mut task = JoinSet::new();
        task.spawn_on(accept_connections(listener, upstream, receiver), RUNTIME.handle());
        Self { address, is_connected: sender, _task: task }
    }

    /// Holds back all data, in both directions, until [`Self::reconnect`].
    pub fn cut(&self) {
        self.is_connected.send_replace(false);
    }

    pub fn reconnect(&self) {
        self.is_connected.send_replace(true);
    }
}

async fn accept_connections(listener: TcpListener, upstream: String, is_connected: watch::Receiver<bool>) {
    let mut connections = JoinSet::new();
    while let Ok((client, _)) = listener.accept().await {
        connections.spawn(proxy_connection(client, upstream.clone(), is_connected.clone()));
        // Forget the connections that have ended.
        while connections.try_join_next().is_some() {}
    }
}

/// Copies data both ways, except while the proxy is cut. Any error just closes the connection.
async fn proxy_connection(
    mut client: TcpStream,
    upstream: String,
    mut is_connected: watch::Receiver<bool>,
) -> io::Result<()> {
    let mut server = TcpStream::connect(upstream).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;

    let mut copy = std::pin::pin!(tokio::io::copy_bidirectional(&mut client, &mut server));
    loop {
        is_connected.wait_for(|is_connected| *is_connected).await.map_err(io::Error::other)?;
        tokio::select! {
            biased;
            _ = is_connected.changed() => {}
            result = &mut copy => {
                result?;
                return Ok(());
            }
        }
    }
}

/// How a [`Gateway`] answers queries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GatewayMode {
    /// It returns Prometheus's answer unchanged.
    Healthy,
    /// It answers after a long delay.
    Slow,
    /// It answers with a 502, as if Prometheus were down.
    Absent,
    /// It returns half the series, with a warning.
    Partial,
    /// It returns values that make no sense.
    Wrong,
}

/// Decides from a request's headers and body whether a [`Gateway`] accepts it.
pub type Authorizer = fn(&HeaderMap, &str) -> bool;

/// An HTTP proxy that passes queries on to a real Prometheus, and corrupts the answers when a test tells it to.
pub struct Gateway {
    /// The URL to give the controller in place of Prometheus's. It has the path prefix `/tenant`.
    pub url: String,
    mode: Arc<Mutex<GatewayMode>>,
    _server: HttpServer,
}

#[derive(Clone)]
struct GatewayState {
    client: reqwest::Client,
    query_url: String,
    is_authorized: Authorizer,
    mode: Arc<Mutex<GatewayMode>>,
}

impl Gateway {
    /// Starts a healthy gateway. It answers with a 401 to any request that `is_authorized` rejects.
    pub fn start(prometheus_url: &str, is_authorized: Authorizer) -> Self {
        let mode = Arc::new(Mutex::new(GatewayMode::Healthy));
        let state = GatewayState {
            client: gleaner_daemon::http::client_builder(Vec::new()).no_proxy().build().expect("a client"),
            query_url: format!("{prometheus_url}/api/v1/query"),
            is_authorized,
            mode: mode.clone(),
        };
        let server = HttpServer::start(Router::new().route("/tenant/api/v1/query", post(query)).with_state(state));
        Self { url: format!("http://{}/tenant", server.address), mode, _server: server }
    }

    pub fn set_mode(&self, mode: GatewayMode) {
        *self.mode.lock().expect("no panic") = mode;
    }
}

/// Handles one request to the gateway.
async fn query(State(gateway): State<GatewayState>, headers: HeaderMap, body: String) -> Result<String, StatusCode> {
    let mode = *gateway.mode.lock().expect("no panic");
    if !(gateway.is_authorized)(&headers, &body) {
        return Err(StatusCode::UNAUTHORIZED);
    }
    match mode {
        GatewayMode::Absent => return Err(StatusCode::BAD_GATEWAY),
        GatewayMode::Slow => tokio::time::sleep(SLOW_QUERY_DELAY).await,
        GatewayMode::Healthy | GatewayMode::Partial | GatewayMode::Wrong => {}
    }

    let request = gateway.client.post(&gateway.query_url).header("content-type", "application/x-www-form-urlencoded");
    let response = request.body(body).send().await.map_err(|_| StatusCode::BAD_GATEWAY)?;
    let mut reply: Value = response.json().await.map_err(|_| StatusCode::BAD_GATEWAY)?;
    corrupt_reply(&mut reply, mode);
    Ok(reply.to_string())
}

fn corrupt_reply(reply: &mut Value, mode: GatewayMode) {
    let Some(all_series) = reply["data"]["result"].as_array_mut() else { return };
    match mode {
        GatewayMode::Wrong => {
            let nonsense = ["NaN", "+Inf", "-1", "-Inf", "1e308", "0"].into_iter().cycle();
            for (series, value) in all_series.iter_mut().zip(nonsense) {
                series["value"][1] = json!(value);
            }
        }
        GatewayMode::Partial => {
            all_series.truncate(all_series.len() / 2);
            reply["warnings"] = json!(["a store did not answer"]);
        }
        GatewayMode::Healthy | GatewayMode::Slow | GatewayMode::Absent => {}
    }
}
