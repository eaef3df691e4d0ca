//! The loop that proves a layout with its real tool.
//!
//! The tool fills a cache with four items, ten days apart, and then uses a part of the oldest. Each sweep starts from a
//! fresh copy of that state, with another limit on age or size. The tool then uses every item again.
//!
//! Some limits part one item from the next, some are evenly spaced, and some take one more entry than the one before.
//! `GLEANER_CUT_OFFS` sets how many of the last two kinds are tried.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::{Value, json};

use super::registry::{PADDING_BYTES, write};
use super::snapshot::{Snapshot, file_bytes, pass_days, regular_files};
use crate::support::{ScratchDir, directory_shard, sweep, warning_reasons};

/// The items, from the most recently used to the least. `kept` was the first to be stored.
pub const ITEMS: [&str; 4] = ["kept", "recent", "idle", "stale"];

/// How many hours ago each of [`ITEMS`] was last used, at the time of a sweep.
const AGES_IN_HOURS: [u64; 4] = [2 * 24, 12 * 24, 22 * 24, 32 * 24];

/// A limit on age this close to an item's age may or may not evict it. Go marks a hit up to an hour late.
const AGE_MARGIN_HOURS: u64 = 2;

const DEFAULT_CUT_OFFS: u64 = 2;

/// A program that keeps a cache.
pub trait Tool {
    /// The value of `directory.layout` that is meant for the cache.
    fn layout(&self) -> &str;

    /// Words that a warning about a wrong layout must have.
    fn advice(&self) -> String {
        format!("layout {}", self.layout())
    }

    /// The cache's path, relative to the home directory.
    fn cache_dir(&self) -> &str;

    /// Has the tool use one of [`ITEMS`], with no state from earlier runs except what is in `home`.
    /// Panics if the tool fails or gives a wrong result.
    fn use_item(&self, home: &Path, item: &str, extent: Extent) -> Lookup;

    /// Ends the processes that [`Self::use_item`] has left working in the home directory.
    fn stop_daemons(&self) {}

    /// Credentials and configuration, as paths relative to the home directory with their contents.
    /// The loop writes them before the tool first runs, and no sweep may remove them.
    fn settings(&self) -> Vec<(&str, String)> {
        Vec::new()
    }

    /// Directories within the cache that a user might give as a shard's path, relative to the home directory.
    fn inner_dirs(&self) -> Vec<&str> {
        Vec::new()
    }

    /// The most that may be left in the cache when every entry has been evicted.
    fn max_permanent_bytes(&self) -> u64 {
        PADDING_BYTES
    }
}

/// How much of an item a run of the tool needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Extent {
    /// What an everyday run reads, such as one package of a module.
    Part,
    /// The rarely used files too.
    Whole,
}

/// Whether the cache had an item.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lookup {
    Hit,
    Miss,
}

impl Lookup {
    pub fn hit_if(is_hit: bool) -> Self {
        if is_hit { Self::Hit } else { Self::Miss }
    }
}

/// A command that sees none of this machine's settings, proxies or caches, and has `home` as its home directory.
pub fn isolated_command(program: impl AsRef<OsStr>, home: &Path) -> Command {
    let mut command = Command::new(program);
    command.env_clear().env("PATH", std::env::var_os("PATH").unwrap()).env("HOME", home);
    command
}

/// Checks that the tool's own layout evicts the items in order of last use, and never breaks the tool.
pub fn assert_layout_evicts_only_the_idle(tool: &dyn Tool) {
    let mut cache = FilledCache::new(tool);
    cache.assert_everything_can_go();

    // `sizes[n]` is the size of the shard when only the `n` most recently used items are left.
    let mut sizes = Vec::new();
    for days in [1, 7, 17, 27, 37] {
        sizes.push(cache.assert_evicts_by_age(days * 24));
    }
    assert!(sizes.is_sorted_by(|smaller, larger| smaller < larger), "an item frees no space: {sizes:?}");
    for hours in spread(AGES_IN_HOURS[ITEMS.len() - 1]) {
        cache.assert_evicts_by_age(hours);
    }

    let mut limits = spread(sizes[ITEMS.len()]);
    limits.push(sizes[1]);
    for limit in limits {
        cache.assert_evicts_by_size(limit, &sizes);
    }

    // Evenly spaced limits seldom fall beside a small entry, such as an index file. These fall beside every entry.
    let mut size = sizes[ITEMS.len()];
    for _ in 0..cut_off_count() {
        if size <= sizes[0] + 1 {
            break;
        }
        size = cache.assert_evicts_by_size(size - 1, &sizes);
    }
    cache.print_totals(tool.layout());
}

/// Checks that the default layout and `Trees` never break the tool, whether the shard's path is the cache, a directory
/// above it, or one of [`Tool::inner_dirs`]. Where they leave the cache alone, a warning must name the right layout.
pub fn assert_generic_layouts_do_no_harm(tool: &dyn Tool) {
    let mut cache = FilledCache::new(tool);
    let mut dirs: Vec<&Path> = Path::new(tool.cache_dir()).ancestors().collect();
    dirs.extend(tool.inner_dirs().into_iter().map(Path::new));

    let mut directories = vec![json!({})];
    directories.extend((1..=3).map(|depth| json!({"layout": "Trees", "depth": depth})));

    for dir in dirs {
        let path: PathBuf = cache.home.path().join(dir).components().collect();
        cache.restore();
        let mut evictions = vec![json!({"maxAge": "7d"})];
        evictions.extend(spread(file_bytes(&path)).into_iter().map(max_size));

        for directory in &directories {
            let shard = |eviction: &Value| {
                let mut shard = directory_shard(&path, "Files", eviction.clone());
                shard["directory"] = directory.clone();
                shard
            };
            let outcome = cache.sweep_and_use(&shard(&json!({"maxAge": "1d"})));
            if Path::new(tool.cache_dir()).starts_with(dir) {
                cache.assert_warns_of_what_is_left(&outcome, directory);
            }
            // Every entry had expired, so if none went, the layout finds none here and no other limit can differ.
            if outcome.removed.is_empty() {
                continue;
            }
            drop(outcome);
            for eviction in &evictions {
                cache.sweep_and_use(&shard(eviction));
            }
        }
    }
    cache.print_totals(&format!("Files and Trees on {}", tool.layout()));
}

/// Values that are evenly spaced between zero and `end`, without either.
pub fn spread(end: u64) -> Vec<u64> {
    let count = cut_off_count();
    (1..=count).map(|step| (end * step / (count + 1)).max(1)).collect()
}

fn cut_off_count() -> u64 {
    std::env::var("GLEANER_CUT_OFFS").map_or(DEFAULT_CUT_OFFS, |count| count.parse().unwrap())
}

pub fn max_size(bytes: u64) -> Value {
    json!({"maxSize": bytes.to_string(), "headroomPercent": 0})
}

/// A home directory in which the tool has stored every item.
struct FilledCache<'a> {
    tool: &'a dyn Tool,
    // The snapshot is dropped first, because it makes the home directory removable.
    snapshot: Snapshot,
    home: ScratchDir,
    /// Whether the home directory may differ from the snapshot.
    is_changed: bool,
    /// The files that the first use of each item added.
    files_by_item: BTreeMap<&'static str, BTreeSet<PathBuf>>,
    /// What the tool found after each set of paths was removed. Many sweeps remove the same set, and the tool is slow.
    lookups_by_removal: BTreeMap<BTreeSet<PathBuf>, [Lookup; 4]>,
    sweep_count: usize,
}

/// The result of one sweep.
struct Outcome {
    summary: Value,
    removed: BTreeSet<PathBuf>,
    /// The total length of the files that were left in the tool's cache.
    bytes_left: u64,
    /// Whether the cache still had each of [`ITEMS`].
    lookups: [Lookup; 4],
    _note: FailureNote,
}

impl<'a> FilledCache<'a> {
    fn new(tool: &'a dyn Tool) -> Self {
        let home = ScratchDir::new();
        for (name, content) in tool.settings() {
            write(home.join(name), content);
        }
        let mut files_by_item = BTreeMap::new();
        for item in ["kept", "stale", "idle", "recent"] {
            let earlier_files = regular_files(home.path());
            assert_eq!(tool.use_item(home.path(), item, Extent::Whole), Lookup::Miss, "the first use of {item}");
            tool.stop_daemons();
            files_by_item.insert(item, &regular_files(home.path()) - &earlier_files);
            pass_days(home.path(), 10);
        }
        // Only the trace that the tool itself leaves can save this item.
        assert_eq!(tool.use_item(home.path(), "kept", Extent::Part), Lookup::Hit, "the second use of kept");
        tool.stop_daemons();
        pass_days(home.path(), 2);

        let snapshot = Snapshot::take(home.path());
        Self {
            tool,
            snapshot,
            home,
            is_changed: false,
            files_by_item,
            lookups_by_removal: BTreeMap::new(),
            sweep_count: 0,
        }
    }

    fn path(&self) -> PathBuf {
        self.home.join(self.tool.cache_dir())
    }

    fn restore(&mut self) {
        if self.is_changed {
            self.snapshot.restore();
            self.is_changed = false;
        }
    }

    /// Evicts every entry, and checks that little is left. What is left, such as a lock, no longer counts as an item's.
    fn assert_everything_can_go(&mut self) {
        self.restore();
        self.is_changed = true;
        sweep(directory_shard(&self.path(), self.tool.layout(), json!({"maxAge": "1d"})));
        let left = file_bytes(&self.path());
        assert!(left <= self.tool.max_permanent_bytes(), "{left} bytes never go: {:#?}", regular_files(&self.path()));

        let removed = self.snapshot.missing_paths();
        for files in self.files_by_item.values_mut() {
            files.retain(|path| removed.contains(path));
        }
    }

    /// Returns the size of the shard after the sweep.
    fn assert_evicts_by_age(&mut self, max_hours: u64) -> u64 {
        let outcome = self.sweep_with_own_layout(json!({"maxAge": format!("{max_hours}h")}));
        for (index, age) in AGES_IN_HOURS.into_iter().enumerate() {
            let item = ITEMS[index];
            if age + AGE_MARGIN_HOURS < max_hours {
                assert_eq!(outcome.lookups[index], Lookup::Hit, "{item} was used within the limit");
            } else if age > max_hours + AGE_MARGIN_HOURS {
                assert_eq!(outcome.lookups[index], Lookup::Miss, "{item} has expired");
                let left = &self.files_by_item[item] - &outcome.removed;
                assert!(left.is_empty(), "{item} has expired, and these of its files are left: {left:#?}");
            }
        }
        outcome.summary["usedBytes"].as_u64().unwrap()
    }

    /// Returns the size of the shard after the sweep.
    fn assert_evicts_by_size(&mut self, limit: u64, sizes: &[u64]) -> u64 {
        let outcome = self.sweep_with_own_layout(max_size(limit));
        // A limit below what can never be evicted is out of reach, and the agent then applies it to the rest.
        let is_reachable = limit > sizes[0];
        for (index, item) in ITEMS.into_iter().enumerate() {
            if limit >= sizes[index + 1] {
                assert_eq!(outcome.lookups[index], Lookup::Hit, "{item} fits in {limit} bytes: {sizes:?}");
            } else if is_reachable && limit <= sizes[index] {
                assert_eq!(outcome.lookups[index], Lookup::Miss, "{item} does not fit in {limit} bytes: {sizes:?}");
            }
        }
        outcome.summary["usedBytes"].as_u64().unwrap()
    }

    /// Checks the warnings of a sweep by a generic layout, in which everything had expired.
    fn assert_warns_of_what_is_left(&self, outcome: &Outcome, directory: &Value) {
        let warnings = outcome.summary["warnings"].as_array().unwrap();
        let wrong_layout = warnings.iter().find(|warning| warning["reason"] == "WrongLayout");
        if let Some(warning) = wrong_layout {
            let advice = self.tool.advice();
            let message = warning["message"].as_str().unwrap();
            // `Trees` may keep an entry only for the settings in it, and then says so.
            let is_kept_for_settings = directory["layout"] == "Trees" && message.contains("keepCredentials");
            assert!(message.contains(&advice) || is_kept_for_settings, "the warning does not name the {advice}");
        } else if outcome.bytes_left > self.tool.max_permanent_bytes() {
            // `Trees` may be set to a depth at which the cache has only files.
            let is_too_deep = directory["layout"] == "Trees" && outcome.summary["unrecognizedBytes"] != 0;
            assert!(is_too_deep && !warnings.is_empty(), "{} bytes are left with no warning", outcome.bytes_left);
        }
    }

    fn sweep_with_own_layout(&mut self, eviction: Value) -> Outcome {
        let outcome = self.sweep_and_use(&directory_shard(&self.path(), self.tool.layout(), eviction));
        assert_eq!(outcome.summary["unrecognizedBytes"], 0);
        let mut warnings = warning_reasons(&outcome.summary);
        // The smallest limits rightly raise these two.
        warnings.retain(|reason| !["TargetUnreachable", "Undersized"].contains(reason));
        assert!(warnings.is_empty(), "{warnings:?}");
        outcome
    }

    /// Sweeps a fresh copy of the cache, and has the tool use all of every item.
    fn sweep_and_use(&mut self, shard: &Value) -> Outcome {
        self.restore();
        self.sweep_count += 1;
        let mut note = FailureNote(format!("The shard was {shard}"));
        let summary = sweep(shard.clone());
        let removed = self.snapshot.missing_paths();
        note.0 += &format!("\nIts summary was {summary}\nThe sweep removed {removed:#?}");

        for (name, _) in self.tool.settings() {
            assert!(self.home.join(name).exists(), "{name} was removed");
        }
        let bytes_left = if self.path().exists() { file_bytes(&self.path()) } else { 0 };
        self.is_changed = !removed.is_empty();
        let lookups = *self.lookups_by_removal.entry(removed.clone()).or_insert_with(|| {
            self.is_changed = true;
            let lookups = use_all(self.tool, self.home.path());
            self.tool.stop_daemons();
            lookups
        });
        Outcome { summary, removed, bytes_left, lookups, _note: note }
    }

    fn print_totals(&self, name: &str) {
        println!("{name}: {} sweeps, with {} different results", self.sweep_count, self.lookups_by_removal.len());
    }
}

fn use_all(tool: &dyn Tool, home: &Path) -> [Lookup; 4] {
    ITEMS.map(|item| {
        if item != "kept" {
            return tool.use_item(home, item, Extent::Whole);
        }
        // The part that was not used may have gone, if the tool can do without it or make it again.
        let lookup = tool.use_item(home, item, Extent::Part);
        tool.use_item(home, item, Extent::Whole);
        lookup
    })
}

/// Text that is printed if the test fails while this exists. It says which of the many sweeps was at fault.
struct FailureNote(String);

impl Drop for FailureNote {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.0);
        }
    }
}
