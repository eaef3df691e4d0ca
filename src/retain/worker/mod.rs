//! `gleaner retain-worker`: builds filters for the manager, and hands them to agents. It needs no access to Kubernetes.

mod session;
mod shelf;
mod spool;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Context;
use axum::routing::get;
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use gleaner_daemon::logs::LogOptions;
use gleaner_daemon::{probes, process};
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tonic::service::Routes;
use tonic::{Request, Response, Status, Streaming};

use super::wire::retain_server::{Retain, RetainServer};
use super::wire::{Answer, Envelope, Keys, LARGEST_MESSAGE, Order, Token};
use shelf::Shelf;
use spool::Spool;

const STRANGER: &str = "the call is not signed with this worker's token: give it and the controller the same";

#[derive(clap::Args, Debug)]
pub struct Options {
    /// Address for the controller's calls, the agents' downloads, /healthz and /readyz
    #[arg(long, value_name = "ADDR", default_value = ":9479", value_parser = probes::address)]
    listen: SocketAddr,
    /// File with the token that the controller has as --retain-token-file
    #[arg(long, value_name = "FILE")]
    token_file: PathBuf,
    /// Where a cycle's keys wait until they have been counted, at 12 bytes each [default: $TMPDIR, or /tmp]
    #[arg(long, value_name = "DIR")]
    scratch_dir: Option<PathBuf>,
    #[command(flatten)]
    logs: LogOptions,
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    options.logs.install();
    let stop = process::stop_requested()?;
    let worker = Worker::new(Token::File(options.token_file), options.scratch_dir.unwrap_or_else(std::env::temp_dir));
    worker.token.keys().map_err(anyhow::Error::msg).context("--token-file")?;
    Spool::new(&worker.scratch).map_err(anyhow::Error::msg)?;
    let listener =
        TcpListener::bind(options.listen).await.with_context(|| format!("cannot listen on {}", options.listen))?;
    tokio::select! {
        result = worker.serve(listener) => Ok(result?),
        () = stop => Ok(()),
    }
}

#[derive(Clone)]
pub struct Worker {
    token: Token,
    scratch: PathBuf,
    shelf: Arc<Shelf>,
}

impl Worker {
    pub fn new(token: Token, scratch: PathBuf) -> Self {
        Self { token, scratch, shelf: Arc::default() }
    }

    pub async fn serve(self, listener: TcpListener) -> std::io::Result<()> {
        tracing::info!(address = %listener.local_addr()?, "building retain filters");
        let shelf = self.shelf.clone();
        let routes = Routes::new(RetainServer::new(self).max_decoding_message_size(LARGEST_MESSAGE))
            .into_axum_router()
            .route("/filters/{digest}", get(shelf::fetch).with_state(shelf.clone()))
            .route("/healthz", get("ok\n"))
            .route("/readyz", get("ok\n"));
        let listener = axum::serve::ListenerExt::tap_io(listener, |socket| _ = socket.set_nodelay(true));
        tokio::select! {
            result = axum::serve(listener, routes) => result,
            () = shelf.expire() => Ok(()),
        }
    }

    fn keys(&self) -> Result<Keys, Status> {
        self.token.keys().map_err(Status::failed_precondition)
    }
}

#[tonic::async_trait]
impl Retain for Worker {
    async fn ping(&self, request: Request<Envelope>) -> Result<Response<Envelope>, Status> {
        let keys = self.keys()?;
        let Order { session, .. } = keys.open(request.into_inner()).ok_or_else(|| Status::unauthenticated(STRANGER))?;
        Spool::new(&self.scratch).map_err(Status::failed_precondition)?;
        Ok(Response::new(keys.seal(&Answer { session, ..Answer::default() })))
    }

    type SessionStream = BoxStream<'static, Result<Envelope, Status>>;

    /// A session lasts as long as its stream, so one whose manager has died leaves nothing behind.
    async fn session(&self, request: Request<Streaming<Envelope>>) -> Result<Response<Self::SessionStream>, Status> {
        let (keys, worker, (answers, mut outbox)) = (self.keys()?, self.clone(), mpsc::channel(64));
        tokio::spawn(async move {
            if let Err(status) = session::run(&worker, &keys, request.into_inner(), &answers).await {
                tracing::warn!(why = status.message(), "a session ended early");
                let _ = answers.send(Err(status)).await;
            }
        });
        Ok(Response::new(stream::poll_fn(move |context| outbox.poll_recv(context)).boxed()))
    }
}
