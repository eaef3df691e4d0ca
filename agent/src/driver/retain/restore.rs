//! `gleaner-agent restore`: puts back what retain has moved to a trash, with no cluster.

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use gleaner_cache::DiskShard;
use gleaner_crds::conditions::printable;
use gleaner_crds::shard::{HostPath, Pins, ShardConfig};
use gleaner_crds::{Bytes, names};
use gleaner_daemon::output::OutputOptions;
use gleaner_store::{Dir, Error, Limits, Store, system_clock};
use rustix::fs::{AtFlags, Mode, unlinkat};
use serde::Serialize;

use super::contents::{ShardContents, Zone};
use super::files::{make_dirs, origin};
use super::{Blobs, Files, HOME};
use crate::host::root::Root;
use crate::host::{Host, HostOptions};

/// An agent holds the trash for one step at a time.
const LOCK_WAIT: Duration = Duration::from_secs(30);
/// An empty directory.
const IN_BUCKET: &str = ".gleaner-retain/in-bucket";

#[derive(clap::Args, Debug)]
pub struct Options {
    /// The shard's path
    path: PathBuf,
    /// Restore only what matches this glob, written as for eviction.pinned; may be repeated
    #[arg(long, value_name = "GLOB")]
    only: Vec<String>,
    /// List what would be restored, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Read the path below this directory
    #[arg(long, value_name = "DIR", default_value = "/")]
    host_root: PathBuf,
    #[command(flatten)]
    output: OutputOptions,
}

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
struct Summary {
    dry_run: bool,
    restored_files: u64,
    restored_bytes: u64,
    /// In a dry run, what would be restored.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    paths: Vec<String>,
    /// What stays in the trash, and why.
    failures: Vec<String>,
}

/// Leaves word for this command of whether the shard's trash is out of its reach.
pub(super) fn mark(root: &Root, in_bucket: bool) {
    let _ = match Path::new(IN_BUCKET).file_name().filter(|_| !in_bucket) {
        Some(name) => root.dir(HOME.as_ref()).and_then(|home| unlinkat(home, name, AtFlags::REMOVEDIR)),
        None => make_dirs(root, IN_BUCKET.as_ref(), Mode::RWXU).map(drop),
    };
}

pub fn run(options: &Options) -> anyhow::Result<ExitCode> {
    let path = HostPath(std::path::absolute(&options.path)?.to_str().context("the path is not UTF-8")?.into());
    let host = Host::new(HostOptions { allowed: vec!["/".into()], host_root: options.host_root.clone() });
    let shard_dir = host
        .open_shard_dir(&ShardConfig { path: Some(path.clone()), ..ShardConfig::default() })?
        .context("the path is missing")?;
    ensure!(
        shard_dir.root.dir(HOME.as_ref()).is_ok(),
        "{} has no {HOME}, so retain has never run there: give the shard's own path",
        path.0
    );
    let only = Pins::new(&options.only).context("--only")?;
    let mut summary = Summary { dry_run: options.dry_run, ..Summary::default() };

    let files = Files::new(shard_dir.clone(), Pins::new(&[])?);
    let began = Instant::now();
    let _lock = loop {
        match files.lock()? {
            Some(lock) => break lock,
            None => ensure!(began.elapsed() < LOCK_WAIT, "another process is at work in the trash: try again"),
        }
        std::thread::sleep(Duration::from_millis(1));
    };
    restore(&files, &only, &mut summary)?;

    let annotate = format!("kubectl annotate --overwrite cacheshard NAME {}=$(date +%s)", names::RESTORE);
    if shard_dir.root.dir(IN_BUCKET.as_ref()).is_ok() {
        summary
            .failures
            .push(format!("this shard's blobs are in a bucket, which only its agent can reach: {annotate}"));
    }
    // A directory that is no store opens as an empty one, and nothing is written to it.
    let store = match Dir::new(shard_dir.root.dir(Path::new(""))?) {
        Err(Error::Held) => bail!("an agent is serving this store: {annotate}"),
        dir => Store::open(dir?, Limits::new(u64::MAX), system_clock())?,
    };
    restore(&Blobs(Arc::new(DiskShard::new(store.clone()))), &only, &mut summary)?;
    store.close()?;
    options.output.print(&summary, render)?;
    Ok(if summary.failures.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn restore(contents: &dyn ShardContents, only: &Pins, summary: &mut Summary) -> anyhow::Result<()> {
    let before = summary.restored_files;
    for item in contents.list(Zone::Trash).filter_map(Result::transpose) {
        let item = match item {
            Ok(item) => item,
            Err(unreadable) => {
                summary.failures.push(unreadable.message);
                continue;
            }
        };
        let home = origin(&item.path).map_or(&*item.path, |(_, home)| home);
        if !only.is_empty() && !only.hold(home) {
            continue;
        }
        match if summary.dry_run { Ok(true) } else { contents.restore(&item) } {
            Ok(true) => {
                summary.paths.extend(summary.dry_run.then(|| home.display().to_string()));
                (summary.restored_files, summary.restored_bytes) =
                    (summary.restored_files + 1, summary.restored_bytes + item.bytes);
            }
            Ok(false) => summary.failures.push(format!("{}: its path is taken, or it is open", item.path.display())),
            Err(note) => summary.failures.push(note.message),
        }
    }
    if !summary.dry_run && summary.restored_files > before {
        contents.keep_restored()?;
    }
    Ok(())
}

fn render(summary: &Summary) -> String {
    let lines =
        summary.paths.iter().cloned().chain(summary.failures.iter().map(|failure| format!("not restored: {failure}")));
    let verb = if summary.dry_run { "would restore" } else { "restored" };
    lines.map(|line| printable(&line) + "\n").collect::<String>()
        + &format!("{verb} {} files, {}\n", summary.restored_files, Bytes(summary.restored_bytes))
}
