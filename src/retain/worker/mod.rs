//! `gleaner retain-worker`: builds filters for the manager, and serves them to agents.
//!
//! One port carries both the manager's gRPC calls and the agents' downloads. A `session` writes the hashes that it
//! receives to a `spool`, and the finished filters go into the `filter_cache`. A worker needs no access to Kubernetes.

mod filter_cache;
mod session;
mod spool;

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Context;
use axum::routing::get;
use axum::serve::ListenerExt;
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use gleaner_daemon::logs::LogOptions;
use gleaner_daemon::{probes, process};
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tonic::service::Routes;
use tonic::{Request, Response, Status, Streaming};

use super::signing::{SharedSecret, SigningKeys};
use super::wire::retain_server::{Retain, RetainServer};
use super::wire::{Envelope, MAX_MESSAGE_BYTES, ManagerRequest, WorkerResponse};
use filter_cache::FilterCache;
use session::Session;
use spool::Spool;

/// How many of a session's responses may wait to be sent.
const RESPONSE_QUEUE_LENGTH: usize = 64;

// The flags of `gleaner retain-worker`. This is not a doc comment, because clap would put that in the help.
#[derive(clap::Args, Debug)]
pub struct Options {
    /// Address for the controller's calls, the agents' downloads, /healthz and /readyz
    #[arg(long, value_name = "ADDR", default_value = ":9479", value_parser = probes::parse_listen_address)]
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

/// Runs a worker until the process is asked to stop.
pub async fn run(options: Options) -> anyhow::Result<()> {
    options.logs.install();
    let stop = process::stop_requested()?;
    let scratch_dir = options.scratch_dir.unwrap_or_else(std::env::temp_dir);
    let worker = Worker::new(SharedSecret::File(options.token_file), scratch_dir);

    // A mistake in these flags should stop the worker now, and not fail a cycle days later.
    worker.secret.load_keys().context("--token-file")?;
    Spool::new(&worker.scratch_dir)?;

    let listener =
        TcpListener::bind(options.listen).await.with_context(|| format!("cannot listen on {}", options.listen))?;
    tokio::select! {
        result = worker.serve(listener) => Ok(result?),
        () = stop => Ok(()),
    }
}

/// The worker's server. Clones share the same filters.
#[derive(Clone)]
pub(super) struct Worker {
    secret: SharedSecret,
    scratch_dir: PathBuf,
    filters: Arc<FilterCache>,
}

impl Worker {
    pub fn new(secret: SharedSecret, scratch_dir: PathBuf) -> Self {
        Self { secret, scratch_dir, filters: Arc::default() }
    }

    /// Serves the manager, the agents and the probes until the future is dropped.
    pub async fn serve(self, listener: TcpListener) -> io::Result<()> {
        tracing::info!(address = %listener.local_addr()?, "building retain filters");
        let filters = self.filters.clone();
        let routes = Routes::new(RetainServer::new(self).max_decoding_message_size(MAX_MESSAGE_BYTES))
            .into_axum_router()
            .route("/filters/{digest}", get(filter_cache::download).with_state(filters.clone()))
            .route("/healthz", get("ok\n"))
            .route("/readyz", get("ok\n"));
        let listener = listener.tap_io(|socket| {
            // A socket that refuses the option is only slower.
            let _ = socket.set_nodelay(true);
        });
        tokio::select! {
            result = axum::serve(listener, routes) => result,
            () = filters.expire_periodically() => Ok(()),
        }
    }

    fn load_keys(&self) -> Result<SigningKeys, Status> {
        self.secret.load_keys().map_err(|error| Status::failed_precondition(error.to_string()))
    }
}

/// Decodes a request, if it is signed with the shared secret.
fn verify_request(keys: &SigningKeys, envelope: Envelope) -> Result<ManagerRequest, Status> {
    keys.verify(envelope).ok_or_else(|| {
        Status::unauthenticated("the call is not signed with this worker's token: give it and the controller the same")
    })
}

#[tonic::async_trait]
impl Retain for Worker {
    async fn ping(&self, request: Request<Envelope>) -> Result<Response<Envelope>, Status> {
        let keys = self.load_keys()?;
        let session_id = verify_request(&keys, request.into_inner())?.session_id;
        // A worker that cannot make a spool should be left out before it is given any filters to build.
        Spool::new(&self.scratch_dir).map_err(|error| Status::failed_precondition(error.to_string()))?;
        Ok(Response::new(keys.sign(&WorkerResponse { session_id, ..WorkerResponse::default() })))
    }

    type SessionStream = BoxStream<'static, Result<Envelope, Status>>;

    /// A session lasts as long as its stream, so one whose manager has died leaves nothing behind.
    async fn session(&self, request: Request<Streaming<Envelope>>) -> Result<Response<Self::SessionStream>, Status> {
        let keys = self.load_keys()?;
        let worker = self.clone();
        let (sender, mut responses) = mpsc::channel(RESPONSE_QUEUE_LENGTH);
        tokio::spawn(async move {
            let result = Session::new(&worker, &keys, &sender).run(request.into_inner()).await;
            if let Err(status) = result {
                tracing::warn!(why = status.message(), "a session ended early");
                // The manager may have gone already.
                let _ = sender.send(Err(status)).await;
            }
        });
        Ok(Response::new(stream::poll_fn(move |context| responses.poll_recv(context)).boxed()))
    }
}
