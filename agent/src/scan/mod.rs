//! `gleaner-agent scan`: finds the caches below a path, measures them, and prints a policy to start from.
//!
//! It creates, changes, locks and leases nothing. [`discovery`] finds the caches by the same signs that keep the layouts
//! `Files` and `Trees` out of them, and each is then measured by its own layout.

mod discovery;
mod policy;
mod report;
mod tops;

use std::collections::HashSet;
use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use gleaner_crds::conditions::Problem;
use gleaner_crds::shard::Directory;
use gleaner_daemon::output::OutputOptions;
use indicatif::{ProgressBar, ProgressState, ProgressStyle};

use crate::driver::directory::hides_reads;
use crate::driver::directory::inspection::inspect;
use crate::driver::directory::recognition::{KnownTree, Remedy};
use crate::driver::listing::escape_path;
use crate::host::{Host, ShardDir};
use discovery::Finding;
use report::{FoundCache, Report};

/// A cache of an unknown program that is smaller than this is not worth a line.
const MIN_UNKNOWN_CACHE_BYTES: u64 = 1 << 20;
const SPINNER_INTERVAL: Duration = Duration::from_millis(100);

/// The flags of `gleaner-agent scan`.
#[derive(clap::Args, Debug)]
pub struct Options {
    /// The directory to look in, such as ~ or /mnt/ssd
    path: PathBuf,
    /// Read the path below this directory
    #[arg(long, value_name = "DIR")]
    host_root: Option<PathBuf>,
    #[command(flatten)]
    output: OutputOptions,
}

/// Scans the path and prints what it found.
pub fn run(options: &Options) -> anyhow::Result<()> {
    let path = node_path(options)?;
    let scanner = Scanner::new(Host::unrestricted(options.host_root.as_deref().unwrap_or("/".as_ref())))?;
    let report = scanner.scan(&path);
    scanner.spinner.finish_and_clear();
    let report = report.map_err(|problem| anyhow!("{}", problem.message))?;
    Ok(options.output.print(&report, Report::to_text)?)
}

/// The path as a policy must give it: absolute, and with no symbolic link in it.
fn node_path(options: &Options) -> anyhow::Result<PathBuf> {
    if options.host_root.is_some() {
        ensure!(options.path.iter().all(|name| name != ".."), "with --host-root, give a path with no '..'");
        return Ok(Path::new("/").join(&options.path).components().collect());
    }
    options.path.canonicalize().with_context(|| format!("cannot scan {}", escape_path(&options.path)))
}

struct Scanner {
    host: Host,
    files_seen: Arc<AtomicU64>,
    spinner: ProgressBar,
}

impl Scanner {
    fn new(host: Host) -> anyhow::Result<Self> {
        let files_seen = Arc::new(AtomicU64::new(0));
        let counter = files_seen.clone();
        let write_count = move |_: &ProgressState, out: &mut dyn std::fmt::Write| {
            let _ = write!(out, "{}", counter.load(Ordering::Relaxed));
        };
        let spinner = if std::io::stderr().is_terminal() { ProgressBar::new_spinner() } else { ProgressBar::hidden() };
        let style = ProgressStyle::with_template("{spinner} {elapsed} looked at {files} files, {wide_msg}")?;
        spinner.set_style(style.with_key("files", write_count));
        spinner.enable_steady_tick(SPINNER_INTERVAL);
        Ok(Self { host, files_seen, spinner })
    }

    fn scan(&self, path: &Path) -> Result<Report, Problem> {
        self.spinner.set_message(format!("finding the caches in {}", escape_path(path)));
        let mut discovery = discovery::discover(&self.host, path, &self.files_seen)?;
        let found_dirs: Vec<PathBuf> = discovery.findings.keys().cloned().collect();
        let mut measured_dirs = HashSet::new();
        let mut caches: Vec<FoundCache> = Vec::new();
        for (dir, finding) in discovery.findings {
            self.spinner.set_message(format!("measuring {}", escape_path(&dir)));
            let Ok(shard_dir) = self.host.open_dir(&dir) else {
                discovery.unreadable_dirs.push(dir);
                continue;
            };
            // A bind mount can show one cache under two paths, and a policy may name it only once.
            if !measured_dirs.insert(shard_dir.root.stat.id) {
                continue;
            }
            let cache = self.measure(&shard_dir, finding, &found_dirs);
            let is_worth_a_line = match cache.finding {
                Finding::UnknownCache => cache.size.bytes >= MIN_UNKNOWN_CACHE_BYTES || dir == path,
                Finding::Cache(_) | Finding::PartOfCache(_) | Finding::NoCache(_) => true,
            };
            match caches.iter_mut().find(|earlier| earlier.is_part_of_same_kind(&cache)) {
                Some(earlier) => earlier.add_part(&cache),
                None if is_worth_a_line => caches.push(cache),
                None => {}
            }
        }
        Ok(Report::new(path, caches, &discovery.unreadable_dirs, &discovery.skipped_mounts))
    }

    /// Measures a finding by its layout, or else file by file. The other `found_dirs` within it are left out.
    fn measure(&self, dir: &ShardDir, finding: Finding, found_dirs: &[PathBuf]) -> FoundCache {
        let path = &dir.root.path;
        let others = found_dirs.iter().filter(|found| *found != path);
        let within: Vec<PathBuf> = others.filter_map(|found| Some(found.strip_prefix(path).ok()?.into())).collect();
        let measure_as = |finding, layout, spec: Directory| {
            let size = inspect(&spec, dir, &within, &self.host.clock.now(), &self.files_seen)?;
            let hides_reads = hides_reads(&spec, &dir.mount);
            Some(FoundCache {
                path: path.clone(),
                finding,
                layout,
                size,
                parts: 1,
                holds_other_caches: !within.is_empty(),
                hides_reads,
            })
        };

        let any_file =
            Directory { keep_known_trees: Some(false), keep_credentials: Some(false), ..Directory::default() };
        let measured = match finding {
            Finding::Cache(&KnownTree { remedy: Remedy::Layout(layout), .. }) => {
                let by_layout = measure_as(finding, Some(layout), Directory { layout, ..Directory::default() });
                // The directory has the names of such a cache, and not its contents.
                by_layout.or_else(|| measure_as(Finding::UnknownCache, None, any_file))
            }
            _ => measure_as(finding, None, any_file),
        };
        measured.expect("the layout Files fits any directory")
    }
}
