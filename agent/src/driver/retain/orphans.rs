//! The command `gleaner-agent orphans`, which names every file or blob that retain's current filter would sweep.
//!
//! Only the running agent has the filter during a dry run, and only it can read a store. So the command asks the agent,
//! over an abstract Unix socket that is named after the shard's directory. Each end talks only to its own user or to root.

use std::io::{self, BufRead, BufReader, BufWriter, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use gleaner_crds::Bytes;
use gleaner_crds::conditions::escape_control_chars;
use gleaner_daemon::output::{Format, OutputOptions};
use serde::{Deserialize, Serialize};
use tokio::net::UnixListener;
use tokio::runtime::Handle;
use tokio::task::JoinHandle;

use super::contents::{ShardContents, Zone};
use super::restore::open_shard_dir;
use super::rules::{CountedFilter, SweepRules};
use crate::host::{Host, ShardDir, lock};

/// The driver that had the socket before this one may not have released it yet.
const BIND_RETRY_INTERVAL: Duration = Duration::from_millis(500);
/// A client that reads nothing for this long is dropped, so that it cannot hold the shard's directory open.
const WRITE_TIMEOUT: Duration = Duration::from_secs(300);

// The arguments of `gleaner-agent orphans`. This is not a doc comment, because clap would put that in the help.
#[derive(clap::Args, Debug)]
pub struct Options {
    /// The shard's path
    path: PathBuf,
    /// Read the path below this directory
    #[arg(long, value_name = "DIR", default_value = "/")]
    host_root: PathBuf,
    #[command(flatten)]
    output: OutputOptions,
}

/// One line of the agent's answer, in JSON. An answer that lacks its `End` was cut short.
#[derive(Serialize, Deserialize)]
enum Line {
    Orphan(Orphan),
    End { session: String },
    Error(String),
}

#[derive(Serialize, Deserialize)]
struct Orphan {
    path: String,
    key: String,
    bytes: u64,
}

fn socket_name(shard_dir: &ShardDir) -> String {
    let id = shard_dir.root.stat.id;
    format!("\0gleaner/orphans-v1/{}/{}", id.device(), id.inode)
}

/// Turns a connection into a blocking one, unless the other end belongs to another user than this one or root.
fn accept_peer(stream: tokio::net::UnixStream) -> io::Result<UnixStream> {
    let peer_uid = stream.peer_cred()?.uid();
    let own_uid = rustix::process::geteuid().as_raw();
    if peer_uid != own_uid && peer_uid != 0 {
        return Err(io::Error::new(io::ErrorKind::PermissionDenied, "the other end is another user's process"));
    }
    let stream = stream.into_std()?;
    stream.set_nonblocking(false)?;
    Ok(stream)
}

/// The agent's end. It answers for one shard until it is dropped.
pub struct OrphanServer {
    lister: Arc<Lister>,
    task: JoinHandle<()>,
}

struct Lister {
    contents: Arc<dyn ShardContents>,
    rules: Arc<SweepRules>,
    host: Arc<Host>,
    filter: Mutex<Option<Arc<CountedFilter>>>,
}

impl OrphanServer {
    pub fn start(
        shard_dir: &ShardDir,
        contents: Arc<dyn ShardContents>,
        rules: Arc<SweepRules>,
        host: Arc<Host>,
        runtime: &Handle,
    ) -> Self {
        let lister = Arc::new(Lister { contents, rules, host, filter: Mutex::default() });
        // The task holds no strong reference, so that the shard's directory is closed as soon as the driver is dropped.
        let task = runtime.spawn(serve(socket_name(shard_dir), Arc::downgrade(&lister)));
        Self { lister, task }
    }

    pub fn set_filter(&self, filter: Option<Arc<CountedFilter>>) {
        *lock(&self.lister.filter) = filter;
    }
}

impl Drop for OrphanServer {
    fn drop(&mut self) {
        self.set_filter(None);
        self.task.abort();
    }
}

/// Answers one client at a time, since each answer is a pass over the whole shard.
async fn serve(socket_name: String, lister: std::sync::Weak<Lister>) {
    let listener = loop {
        match UnixListener::bind(&socket_name) {
            Ok(listener) => break listener,
            Err(_) => tokio::time::sleep(BIND_RETRY_INTERVAL).await,
        }
    };
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(BIND_RETRY_INTERVAL).await;
            continue;
        };
        let Ok(stream) = accept_peer(stream) else { continue };
        let Some(lister) = lister.upgrade() else { return };
        // A failure here means that the client has gone.
        let _ = tokio::task::spawn_blocking(move || lister.answer(stream)).await;
    }
}

impl Lister {
    fn answer(&self, stream: UnixStream) -> io::Result<()> {
        stream.set_write_timeout(Some(WRITE_TIMEOUT))?;
        let mut out = BufWriter::new(stream);
        let last_line = self.write_orphans(&mut out)?;
        write_line(&mut out, &last_line)?;
        out.flush()
    }

    /// Returns the line that ends the answer.
    fn write_orphans(&self, out: &mut impl Write) -> io::Result<Line> {
        let Some(filter) = lock(&self.filter).clone() else {
            let message = "the shard has no filter yet, or is still being counted: see its status.retain.state";
            return Ok(Line::Error(message.into()));
        };
        let classifier = self.rules.classifier(&filter.accepted, &self.host.clock.now());
        for listed in self.contents.list(Zone::Live) {
            if !lock(&self.filter).as_ref().is_some_and(|current| Arc::ptr_eq(current, &filter)) {
                return Ok(Line::Error("the shard's filter or its settings have just changed: try again".into()));
            }
            match listed {
                Ok(Some(item)) if filter.is_orphan(&classifier, &item) => {
                    let key = classifier.key(&item).unwrap_or_default();
                    let orphan = Orphan { path: item.path.to_string_lossy().into(), key, bytes: item.bytes };
                    write_line(out, &Line::Orphan(orphan))?;
                }
                Ok(_) => {}
                Err(problem) => return Ok(Line::Error(problem.message)),
            }
        }
        Ok(Line::End { session: filter.accepted.publication.session.clone() })
    }
}

fn write_line(out: &mut impl Write, line: &Line) -> io::Result<()> {
    serde_json::to_writer(&mut *out, line)?;
    out.write_all(b"\n")
}

/// Runs the command. It prints the orphans as they come, because there may be millions.
pub fn run(options: &Options, runtime: &Handle) -> anyhow::Result<()> {
    let shard_dir = open_shard_dir(&options.path, &options.host_root)?;
    let connection = runtime.block_on(tokio::net::UnixStream::connect(socket_name(&shard_dir)));
    let stream = connection.and_then(accept_peer).with_context(|| {
        format!(
            "no agent runs retain on {} here: give the shard's own path, and run this in the agent's pod",
            options.path.display()
        )
    })?;

    let is_json = options.output.output == Format::Json;
    let mut out = BufWriter::new(io::stdout());
    let mut count: u64 = 0;
    let mut bytes: u64 = 0;
    let mut session = None;
    for line in BufReader::new(stream).lines() {
        let orphan = match serde_json::from_str(&line?)? {
            Line::Orphan(orphan) => orphan,
            Line::End { session: name } => {
                session = Some(name);
                break;
            }
            Line::Error(message) => bail!("{}", escape_control_chars(&message)),
        };
        if is_json {
            let before = if count == 0 { "{\"orphans\": [" } else { "," };
            write!(out, "{before}\n  {}", serde_json::to_string(&orphan)?)?;
        } else {
            writeln!(out, "{}", escape_control_chars(&orphan.path))?;
        }
        count += 1;
        bytes += orphan.bytes;
    }
    ensure!(session.is_some(), "the agent did not finish its answer: run this as the agent's user, and try again");

    if is_json {
        let before = if count == 0 { "{\"orphans\": [" } else { "\n" };
        let session = serde_json::to_string(&session)?;
        writeln!(out, "{before}], \"count\": {count}, \"bytes\": {bytes}, \"session\": {session}}}")?;
    }
    out.flush()?;
    eprintln!("{count} orphans, {}", Bytes(bytes));
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use gleaner_e2e::disk::Disk;
    use gleaner_e2e::{needs_root, process};

    use super::*;

    #[test]
    fn two_subvolumes_of_one_btrfs_have_two_sockets() {
        needs_root!();
        let disk = Disk::new(&["btrfs"], 128);
        let [first, second] = ["a", "b"].map(|name| {
            let path = disk.path().join(name);
            process::run(Command::new("btrfs").args(["subvolume", "create"]).arg(&path));
            open_shard_dir(&path, "/".as_ref()).unwrap()
        });
        assert_eq!(first.root.stat.id.inode, second.root.stat.id.inode);
        assert_ne!(socket_name(&first), socket_name(&second));
    }
}
