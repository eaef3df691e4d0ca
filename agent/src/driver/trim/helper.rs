//! The trim helper, and the call that the agent makes to it.
//!
//! FITRIM needs `CAP_SYS_ADMIN`. The helper is a separate process that holds this capability, so that the process that
//! deletes files does not have to. All that it can be asked for is a [`Request`]. It opens each path itself, below its
//! own `--allow-path`, so it can run with read-only mounts.
//!
//! A connection to the helper's Unix socket carries one line of JSON each way: a [`Call`], and then a [`Reply`].

use std::fs::{self, Permissions};
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use gleaner_crds::Bytes;
use gleaner_crds::conditions::{Problem, Reason};
use gleaner_daemon::logs::LogOptions;
use gleaner_daemon::process;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixListener;

use super::request::{NextOffset, Request};
use crate::host::{Host, HostOptions};

const MAX_CALL_BYTES: u64 = 16 << 10;
/// How long the helper waits for a client to send its call.
const READ_TIMEOUT: Duration = Duration::from_secs(10);
/// Only the socket's owner and group may connect.
const SOCKET_MODE: u32 = 0o660;
/// How the answer to a call of an unknown version starts. Released helpers send these words, so they cannot change.
const UNREADABLE_CALL: &str = "the helper cannot read the call";

/// The flags of `gleaner-agent trim-helper`.
#[derive(clap::Args, Debug)]
pub struct Options {
    /// Unix socket to listen on; give the agent the same as --trim-socket
    #[arg(long, value_name = "FILE")]
    socket: PathBuf,
    #[command(flatten)]
    host: HostOptions,
    #[command(flatten)]
    logs: LogOptions,
}

/// What the agent sends. The variant is the version of the protocol.
#[derive(Serialize, Deserialize)]
enum Call {
    V1 {
        path: PathBuf,
        request: Request,
    },
    /// This is sent only for a shard that sets `trim.minExtent`.
    V2 {
        path: PathBuf,
        request: Request,
        min_extent: Bytes,
    },
}

/// What the helper sends back. An error is a [`Problem`]'s reason and message, which the protocol sends as a pair.
type Reply = Result<NextOffset, (Reason, String)>;

/// The agent's end of the helper's socket.
pub(super) struct Client {
    socket: PathBuf,
    /// Whether the helper, at the last call, was of a release that does not know `trim.minExtent`.
    pub has_ignored_min_extent: bool,
}

impl Client {
    pub fn new(socket: PathBuf) -> Self {
        Self { socket, has_ignored_min_extent: false }
    }

    /// Asks the helper to perform `request` on the filesystem under `path`.
    ///
    /// The call has no deadline, because the token must not be returned while a slice may still be running.
    pub fn perform(&mut self, path: &Path, request: Request, min_extent: Option<Bytes>) -> Result<NextOffset, Problem> {
        if let Some(min_extent) = min_extent {
            let result = self.call(&Call::V2 { path: path.into(), request, min_extent });
            self.has_ignored_min_extent =
                result.as_ref().is_err_and(|problem| problem.message.starts_with(UNREADABLE_CALL));
            if !self.has_ignored_min_extent {
                return result;
            }
        }
        self.call(&Call::V1 { path: path.into(), request })
    }

    fn call(&self, call: &Call) -> Result<NextOffset, Problem> {
        let reply = exchange(&self.socket, call).map_err(|error| {
            let message = format!("no trim helper answers on {}: {error}", self.socket.display());
            Problem::new(Reason::TrimHelperAbsent, message)
        })?;
        reply.map_err(|(reason, message)| Problem::new(reason, message))
    }
}

fn exchange(socket: &Path, call: &Call) -> io::Result<Reply> {
    let mut stream = UnixStream::connect(socket)?;
    writeln!(stream, "{}", serde_json::to_string(call)?)?;

    let mut line = String::new();
    BufReader::new(stream).read_line(&mut line)?;
    Ok(serde_json::from_str(&line)?)
}

/// Runs the helper until the process is asked to stop.
pub async fn serve(options: Options) -> anyhow::Result<()> {
    options.logs.install();
    let mut stop_requested = std::pin::pin!(process::stop_requested()?);
    let listener = bind(&options.socket).with_context(|| format!("cannot listen on {}", options.socket.display()))?;
    let host = Arc::new(Host::new(options.host));
    tracing::info!(socket = %options.socket.display(), "serving trims");

    loop {
        tokio::select! {
            accepted = listener.accept() => {
                let (stream, _address) = accepted?;
                tokio::spawn(serve_connection(stream, host.clone()));
            }
            () = &mut stop_requested => {
                fs::remove_file(&options.socket)?;
                return Ok(());
            }
        }
    }
}

/// Listens on `socket`, replacing a socket file that a dead helper has left behind.
fn bind(socket: &Path) -> io::Result<UnixListener> {
    let is_socket = socket.symlink_metadata().is_ok_and(|metadata| metadata.file_type().is_socket());
    let is_stale = is_socket && UnixStream::connect(socket).is_err();
    if is_stale {
        fs::remove_file(socket)?;
    }

    let listener = UnixListener::bind(socket)?;
    fs::set_permissions(socket, Permissions::from_mode(SOCKET_MODE))?;
    Ok(listener)
}

async fn serve_connection(mut stream: tokio::net::UnixStream, host: Arc<Host>) -> anyhow::Result<()> {
    let mut line = String::new();
    let mut reader = tokio::io::BufReader::new((&mut stream).take(MAX_CALL_BYTES));
    tokio::time::timeout(READ_TIMEOUT, reader.read_line(&mut line)).await??;

    let result = tokio::task::spawn_blocking(move || perform_call(&line, &host)).await?;

    let reply: Reply = result.map_err(|problem| (problem.reason, problem.message));
    let reply_line = serde_json::to_string(&reply)? + "\n";
    stream.write_all(reply_line.as_bytes()).await?;
    Ok(())
}

fn perform_call(line: &str, host: &Host) -> Result<NextOffset, Problem> {
    let call = serde_json::from_str(line)
        .map_err(|error| Problem::new(Reason::TrimFailed, format!("{UNREADABLE_CALL}: {error}")))?;
    match call {
        Call::V1 { path, request } => request.perform(&host.open(&path)?, None),
        Call::V2 { path, request, min_extent } => request.perform(&host.open(&path)?, Some(min_extent)),
    }
}
