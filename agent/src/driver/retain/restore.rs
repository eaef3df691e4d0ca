//! The command `gleaner-agent restore`, which puts back what retain has moved to a shard's trash. It needs no cluster.
//!
//! The command is not told what kind of shard it has. So it restores the path's files, and then opens the path as a
//! store and restores its blobs.

use std::collections::HashSet;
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
use super::restore_selection::Selection;
use super::state_dir::{STATE_DIR, has_bucket_marker};
use crate::host::{Host, ShardDir};

/// How long the command waits for the trash's lock. An agent holds that lock for only one step at a time.
const LOCK_TIMEOUT: Duration = Duration::from_secs(30);
const LOCK_RETRY_INTERVAL: Duration = Duration::from_millis(1);

// The arguments of `gleaner-agent restore`. This is not a doc comment, because clap would put that in the help.
#[derive(clap::Args, Debug)]
pub struct Options {
    /// The shard's path
    path: PathBuf,
    /// Restore only this path, or what matches this glob, written as for eviction.pinned; may be repeated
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
    /// In a dry run, the paths that restored files would take, and the folders above those.
    #[serde(skip)]
    taken_by_files: HashSet<PathBuf>,
    #[serde(skip)]
    taken_by_folders: HashSet<PathBuf>,
}

impl Summary {
    fn count_restored(&mut self, item: &Item) {
        self.restored_files += 1;
        self.restored_bytes += item.bytes;
    }

    /// Records that a dry run would restore a file to `path`. Returns false if an earlier file would be in its way.
    fn take_path(&mut self, path: &Path) -> bool {
        if self.taken_by_folders.contains(path) || path.ancestors().any(|above| self.taken_by_files.contains(above)) {
            return false;
        }
        self.taken_by_files.insert(path.into());
        self.taken_by_folders.extend(path.ancestors().skip(1).map(PathBuf::from));
        self.paths.push(path.display().to_string());
        true
    }
}

/// Runs the command. The exit code is a failure if anything that was asked for stays in the trash.
pub fn run(options: &Options) -> anyhow::Result<ExitCode> {
    let shard_dir = open_shard_dir(&options.path, &options.host_root)?;
    ensure!(
        shard_dir.root.open_dir(Path::new(STATE_DIR)).is_ok(),
        "{} has no {STATE_DIR}, so retain has never run there: give the shard's own path",
        shard_dir.root.path.display()
    );
    // A user may write a path as the node has it, or as this process sees it.
    let node_path = &shard_dir.root.path;
    let local_path = std::path::absolute(&options.host_root)?.join(node_path.strip_prefix("/")?);
    let mut only = Selection::new(&options.only, &[local_path, node_path.clone()])?;
    let mut summary = Summary { dry_run: options.dry_run, ..Summary::default() };

    let files = DirectoryFiles::new(shard_dir.clone(), Pins::new(&[])?);
    let _lock = wait_for_lock(&files)?;
    restore_all(&files, &mut only, &mut summary)?;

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
    restore_all(&StoreBlobs::unserved(Arc::new(DiskShard::new(store.clone()))), &mut only, &mut summary)?;
    store.close()?;
    for pattern in only.unmatched() {
        summary
            .failures
            .push(format!("nothing in the trash matches --only {pattern:?}: --dry-run alone lists what is there"));
    }

    options.output.print(&summary, render)?;
    Ok(if summary.failures.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// Opens the shard's path that a user has given on the command line.
pub(super) fn open_shard_dir(path: &Path, host_root: &Path) -> anyhow::Result<ShardDir> {
    let absolute_path = std::path::absolute(path)?;
    let path = absolute_path.to_str().context("the path is not UTF-8")?;
    let host = Host::unrestricted(host_root);
    let config = ShardConfig { path: Some(HostPath(path.into())), ..ShardConfig::default() };
    host.open_shard_dir(&config)?.context("the path is missing")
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

/// Restores the selected items, and then makes that durable.
fn restore_all(contents: &dyn ShardContents, only: &mut Selection, summary: &mut Summary) -> anyhow::Result<()> {
    let restored_before = summary.restored_files;
    for listed in contents.list(Zone::Trash) {
        match listed {
            Ok(Some(item)) if only.selects(item.live_path()) => {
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
    let result = if summary.dry_run {
        contents.can_restore(item).map(|is_free| is_free && summary.take_path(item.live_path()))
    } else {
        contents.restore(item)
    };
    match result {
        Ok(true) => summary.count_restored(item),
        Ok(false) => summary.failures.push(format!("{}: its path is taken, or it is open", item.path.display())),
        Err(problem) => summary.failures.push(problem.message),
    }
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
