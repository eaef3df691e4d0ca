//! The command `gleaner-agent restore`, which puts back what retain has moved to a shard's trash. It needs no cluster.
//!
//! The command is not told what kind of shard it has. So it restores the path's files, and then opens the path as a
//! store and restores its blobs.

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use gleaner_cache::DiskShard;
use gleaner_crds::conditions::escape_control_chars;
use gleaner_crds::shard::{HostPath, Pins, ShardConfig};
use gleaner_crds::{Bytes, names};
use gleaner_daemon::output::OutputOptions;
use gleaner_store::{Dir, Error, Limits, Store, system_clock};
use serde::Serialize;

use super::blobs::StoreBlobs;
use super::contents::{Item, ShardContents, TrashLock, Zone};
use super::files::DirectoryFiles;
use super::state_dir::{STATE_DIR, TrashPath, has_bucket_marker};
use crate::host::{Host, HostOptions, ShardDir};

/// How long the command waits for the trash's lock. An agent holds that lock for only one step at a time.
const LOCK_TIMEOUT: Duration = Duration::from_secs(30);
const LOCK_RETRY_INTERVAL: Duration = Duration::from_millis(1);

// The arguments of `gleaner-agent restore`. This is not a doc comment, because clap would put that in the help.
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

/// What the command prints.
#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
struct Summary {
    dry_run: bool,
    restored_files: u64,
    restored_bytes: u64,
    /// In a dry run, the paths that would be restored.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    paths: Vec<String>,
    /// One message for each thing that stays in the trash, with the cause.
    failures: Vec<String>,
}

impl Summary {
    fn count_restored(&mut self, item: &Item) {
        self.restored_files += 1;
        self.restored_bytes += item.bytes;
    }
}

/// Runs the command. The exit code is a failure if anything that was asked for stays in the trash.
pub fn run(options: &Options) -> anyhow::Result<ExitCode> {
    let shard_dir = open_shard_dir(options)?;
    let only = Pins::new(&options.only).context("--only")?;
    let mut summary = Summary { dry_run: options.dry_run, ..Summary::default() };

    let files = DirectoryFiles::new(shard_dir.clone(), Pins::new(&[])?);
    let _lock = wait_for_lock(&files)?;
    restore_all(&files, &only, &mut summary)?;

    let ask_the_agent = format!("kubectl annotate --overwrite cacheshard NAME {}=$(date +%s)", names::RESTORE);
    if has_bucket_marker(&shard_dir.root) {
        let failure = format!("this shard's blobs are in a bucket, which only its agent can reach: {ask_the_agent}");
        summary.failures.push(failure);
    }

    // A directory that is not a store opens as an empty one, and nothing is written to it.
    let store_dir = match Dir::new(shard_dir.root.open_dir(Path::new(""))?) {
        Err(Error::Held) => bail!("an agent is serving this store: {ask_the_agent}"),
        result => result?,
    };
    let store = Store::open(store_dir, Limits::new(u64::MAX), system_clock())?;
    restore_all(&StoreBlobs(Arc::new(DiskShard::new(store.clone()))), &only, &mut summary)?;
    store.close()?;

    options.output.print(&summary, render)?;
    Ok(if summary.failures.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// Opens the path that the user gave, and checks that retain has run there.
fn open_shard_dir(options: &Options) -> anyhow::Result<ShardDir> {
    let absolute_path = std::path::absolute(&options.path)?;
    let path = absolute_path.to_str().context("the path is not UTF-8")?;
    let host = Host::new(HostOptions { allowed: vec!["/".into()], host_root: options.host_root.clone() });
    let config = ShardConfig { path: Some(HostPath(path.into())), ..ShardConfig::default() };
    let shard_dir = host.open_shard_dir(&config)?.context("the path is missing")?;
    ensure!(
        shard_dir.root.open_dir(Path::new(STATE_DIR)).is_ok(),
        "{path} has no {STATE_DIR}, so retain has never run there: give the shard's own path"
    );
    Ok(shard_dir)
}

fn wait_for_lock(files: &DirectoryFiles) -> anyhow::Result<TrashLock> {
    let started = Instant::now();
    loop {
        if let Some(lock) = files.try_lock_trash()? {
            return Ok(lock);
        }
        ensure!(started.elapsed() < LOCK_TIMEOUT, "another process is at work in the trash: try again");
        std::thread::sleep(LOCK_RETRY_INTERVAL);
    }
}

/// Restores the items that match `only`, or every item if `only` is empty, and then makes that durable.
fn restore_all(contents: &dyn ShardContents, only: &Pins, summary: &mut Summary) -> anyhow::Result<()> {
    let restored_before = summary.restored_files;
    for listed in contents.list(Zone::Trash) {
        match listed {
            Ok(Some(item)) if only.is_empty() || only.matches(original_path(&item)) => {
                restore_item(contents, &item, summary);
            }
            Ok(_) => {}
            Err(problem) => summary.failures.push(problem.message),
        }
    }
    if !summary.dry_run && summary.restored_files > restored_before {
        contents.sync_restored()?;
    }
    Ok(())
}

fn restore_item(contents: &dyn ShardContents, item: &Item, summary: &mut Summary) {
    if summary.dry_run {
        summary.paths.push(original_path(item).display().to_string());
        summary.count_restored(item);
        return;
    }
    match contents.restore(item) {
        Ok(true) => summary.count_restored(item),
        Ok(false) => summary.failures.push(format!("{}: its path is taken, or it is open", item.path.display())),
        Err(problem) => summary.failures.push(problem.message),
    }
}

/// Where a file in the trash came from. A blob keeps its path while it is in the trash.
fn original_path(item: &Item) -> &Path {
    TrashPath::parse(&item.path).map_or(&item.path, |trash_path| trash_path.original)
}

fn render(summary: &Summary) -> String {
    let mut text = String::new();
    for path in &summary.paths {
        text += &format!("{}\n", escape_control_chars(path));
    }
    for failure in &summary.failures {
        text += &format!("not restored: {}\n", escape_control_chars(failure));
    }
    let verb = if summary.dry_run { "would restore" } else { "restored" };
    text += &format!("{verb} {} files, {}\n", summary.restored_files, Bytes(summary.restored_bytes));
    text
}
