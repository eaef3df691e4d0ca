//! The trim helper: the one process that holds `CAP_SYS_ADMIN`, and all that it can be asked.
//!
//! It opens each path itself, below its own `--allow-path`, so it can run with read-only mounts.
//! A connection carries one line of JSON each way.

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use gleaner_crds::conditions::{Problem, Reason};
use gleaner_daemon::logs::LogOptions;
use gleaner_daemon::process;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixListener;

use super::slice::{self, Request};
use crate::host::{Host, HostOptions};

const MAX_LINE: u64 = 16 << 10;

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

#[derive(Serialize, Deserialize)]
enum Call {
    V1 { path: PathBuf, request: Request },
}

/// On failure, the reason and the message.
type Reply = Result<Option<u64>, (Reason, String)>;

/// Asks the helper at `socket`. There is no deadline: the token must not go back while a slice may still be running.
pub fn call(socket: &Path, path: &Path, request: Request) -> Result<Option<u64>, Problem> {
    let exchange = || -> io::Result<Reply> {
        let mut stream = UnixStream::connect(socket)?;
        writeln!(stream, "{}", serde_json::to_string(&Call::V1 { path: path.into(), request })?)?;
        let mut line = String::new();
        BufReader::new(stream).read_line(&mut line)?;
        Ok(serde_json::from_str(&line)?)
    };
    let absent = |error| {
        Problem::new(Reason::TrimHelperAbsent, format!("no trim helper answers on {}: {error}", socket.display()))
    };
    exchange().map_err(absent)?.map_err(|(reason, message)| Problem::new(reason, message))
}

pub async fn serve(options: Options) -> anyhow::Result<()> {
    options.logs.install();
    let mut stop = std::pin::pin!(process::stop_requested()?);
    let listener = bind(&options.socket).with_context(|| format!("cannot listen on {}", options.socket.display()))?;
    let host = Arc::new(Host::new(options.host));
    tracing::info!(socket = %options.socket.display(), "serving trims");
    loop {
        tokio::select! {
            accepted = listener.accept() => drop(tokio::spawn(answer(accepted?.0, host.clone()))),
            () = &mut stop => return Ok(std::fs::remove_file(&options.socket)?),
        }
    }
}

fn bind(socket: &Path) -> io::Result<UnixListener> {
    let left_over = socket.symlink_metadata().is_ok_and(|found| found.file_type().is_socket())
        && UnixStream::connect(socket).is_err();
    if left_over {
        std::fs::remove_file(socket)?;
    }
    let listener = UnixListener::bind(socket)?;
    std::fs::set_permissions(socket, std::fs::Permissions::from_mode(0o660))?;
    Ok(listener)
}

async fn answer(mut stream: tokio::net::UnixStream, host: Arc<Host>) -> anyhow::Result<()> {
    let mut line = String::new();
    let mut reader = tokio::io::BufReader::new((&mut stream).take(MAX_LINE));
    tokio::time::timeout(Duration::from_secs(10), reader.read_line(&mut line)).await??;
    let perform = move || {
        let Call::V1 { path, request } = serde_json::from_str(&line)
            .map_err(|error| Problem::new(Reason::TrimFailed, format!("the helper cannot read the call: {error}")))?;
        slice::perform(&host.open(&path)?, request)
    };
    let reply: Reply = tokio::task::spawn_blocking(perform).await?.map_err(|note| (note.reason, note.message));
    Ok(stream.write_all(format!("{}\n", serde_json::to_string(&reply)?).as_bytes()).await?)
}
