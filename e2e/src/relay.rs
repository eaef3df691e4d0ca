//! Things that stand between Gleaner and a real server, so that a test can break the way.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::http::StatusCode;
use serde_json::{Value, json};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::RUNTIME;

pub fn listen() -> (TcpListener, String) {
    let listener = RUNTIME.block_on(TcpListener::bind("127.0.0.1:0")).expect("a loopback port");
    let address = listener.local_addr().expect("its address").to_string();
    (listener, address)
}

/// A TCP relay. While it is cut nothing is refused and nothing is lost: it all arrives late, as after a real partition.
pub struct Link {
    pub address: String,
    up: watch::Sender<bool>,
    _task: JoinSet<()>,
}

impl Link {
    pub fn to(server: String) -> Self {
        let ((listener, address), (up, state), mut task) = (listen(), watch::channel(true), JoinSet::new());
        let accept = async move {
            let mut connections = JoinSet::new();
            while let Ok((mut near, _)) = listener.accept().await {
                let (server, mut state) = (server.clone(), state.clone());
                connections.spawn(async move {
                    let mut far = TcpStream::connect(server).await.ok()?;
                    near.set_nodelay(true).and(far.set_nodelay(true)).ok()?;
                    let mut copy = std::pin::pin!(tokio::io::copy_bidirectional(&mut near, &mut far));
                    loop {
                        state.wait_for(|up| *up).await.ok()?;
                        tokio::select! {
                            biased;
                            _ = state.changed() => {}
                            result = &mut copy => return result.ok(),
                        }
                    }
                });
                while connections.try_join_next().is_some() {}
            }
        };
        task.spawn_on(accept, RUNTIME.handle());
        Self { address, up, _task: task }
    }

    pub fn set_up(&self, up: bool) {
        self.up.send_replace(up);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mood {
    Well,
    Slow,
    Absent,
    /// Half the series, with a warning.
    Partial,
    /// Values that make no sense.
    Wrong,
}

/// Passes queries on to a real Prometheus, and spoils the answers when told to.
pub struct Gateway {
    pub url: String,
    mood: Arc<Mutex<Mood>>,
    _task: JoinSet<std::io::Result<()>>,
}

impl Gateway {
    /// It answers below `/tenant`, and only to requests that `admits` passes.
    pub fn to(prometheus: &str, admits: fn(&axum::http::HeaderMap, &str) -> bool) -> Self {
        let ((listener, address), mood, mut task) = (listen(), Arc::new(Mutex::new(Mood::Well)), JoinSet::new());
        let client = gleaner_daemon::http::client(Vec::new()).no_proxy().build().expect("a client");
        let (upstream, shared) = (format!("{prometheus}/api/v1/query"), mood.clone());
        let forward = async move |headers, body: String| {
            let mood = *shared.lock().expect("no panic");
            match mood {
                _ if !admits(&headers, &body) => return Err(StatusCode::UNAUTHORIZED),
                Mood::Absent => return Err(StatusCode::BAD_GATEWAY),
                Mood::Slow => tokio::time::sleep(Duration::from_secs(20)).await,
                _ => {}
            }
            let request = client.post(&upstream).header("content-type", "application/x-www-form-urlencoded").body(body);
            let reply: Option<Value> = async { request.send().await.ok()?.json().await.ok() }.await;
            Ok(spoil(reply.ok_or(StatusCode::BAD_GATEWAY)?, mood).to_string())
        };
        let routes = axum::Router::new().route("/tenant/api/v1/query", axum::routing::post(forward));
        task.spawn_on(async { axum::serve(listener, routes).await }, RUNTIME.handle());
        Self { url: format!("http://{address}/tenant"), mood, _task: task }
    }

    pub fn set(&self, mood: Mood) {
        *self.mood.lock().expect("no panic") = mood;
    }
}

fn spoil(mut reply: Value, mood: Mood) -> Value {
    let Some(series) = reply["data"]["result"].as_array_mut() else { return reply };
    if mood == Mood::Wrong {
        let nonsense = ["NaN", "+Inf", "-1", "-Inf", "1e308", "0"].into_iter().cycle();
        series.iter_mut().zip(nonsense).for_each(|(series, value)| series["value"][1] = json!(value));
    } else if mood == Mood::Partial {
        series.truncate(series.len() / 2);
        reply["warnings"] = json!(["a store did not answer"]);
    }
    reply
}
