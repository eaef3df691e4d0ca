//! Runs a real scan and a real [`Remover`], and interferes in the moment between an entry's measurement and its removal.

use std::fs;
use std::sync::atomic::AtomicU64;
use std::time::{Duration, Instant};

use gleaner_crds::shard::ShardConfig;
use gleaner_e2e::files::{self, KIB, names};
use serde_json::json;

use super::*;
use crate::driver::StepLimits;
use crate::driver::directory::OpenFileProbe;
use crate::driver::directory::scan::Scan;
use crate::driver::directory::walk::Task;
use crate::host::Host;

/// A visitor that calls `interfere` on each measured entry before the remover gets it.
struct Interfering<'a, F> {
    remover: Remover<'a>,
    interfere: F,
}

impl<F: Fn(&mut Entry) + Sync> Visitor for Interfering<'_, F> {
    fn visit_entry(&self, mut scanned: ScannedEntry<'_>) {
        (self.interfere)(&mut scanned.entry);
        self.remover.visit_entry(scanned);
    }
}

/// Evicts what is a week old and not called `pinned` from `host_root/cache`.
fn evict(host_root: &Path, layout: &str, interfere: impl Fn(&mut Entry) + Sync) -> WorkDone {
    let directory = json!({"layout": layout});
    let eviction = json!({"maxAge": "7d", "minAge": "0s", "pinned": ["pinned"]});
    let config = json!({"path": "/cache", "directory": directory, "eviction": eviction});
    let config: ShardConfig = serde_json::from_value(config).unwrap();
    let eviction = config.eviction.clone().unwrap();

    let host = Host::unrestricted(host_root);
    let shard_dir = host.open_shard_dir(&config).unwrap().unwrap();
    let cache = CacheDir::new(
        &serde_json::from_value(directory).unwrap(),
        &shard_dir,
        eviction.compile_pins().unwrap(),
        OpenFileProbe::new(&shard_dir, false),
    );
    let rules = EvictionRules::new(&eviction, &host.clock.now());
    let walk = Walk::default();
    walk.push(Task::whole_shard());

    let outcome = Mutex::default();
    let remover = Remover {
        cache: &cache,
        walk: &walk,
        rules,
        filesystem: &shard_dir.filesystem,
        demand: Demand::default(),
        may_continue: &|| true,
        references: None,
        outcome: &outcome,
        dirs_with_removals: Mutex::default(),
    };
    let deadline = Instant::now() + Duration::from_secs(600);
    let limits = StepLimits { deadline, threads: 1, winding_down: false, may_continue: &|| true };
    Scan::new(&cache, &walk, rules, &AtomicU64::new(0), Interfering { remover, interfere }).run(&limits);
    outcome.into_inner().unwrap().done
}

#[test]
fn a_file_renamed_onto_an_expired_ones_name_is_not_removed_on_that_ones_verdict() {
    let group = ["a/b/0123456789abcdefghijR", "a/b/0123456789abcdefghij0W"];
    let cases: [(&str, &[&str], &str); 3] =
        [("Files", &["file"], "file"), ("Ccache", &group, group[0]), ("Ccache", &group, group[1])];
    for (layout, entry, replaced) in cases {
        let root = tempfile::tempdir().unwrap();
        let cache = root.path().join("cache");
        // The newcomer is created first, so that none of its timestamps is later than the entry's arrival.
        let newcomer = root.path().join("newcomer");
        files::write(&newcomer, KIB, 1);
        for name in entry {
            files::write(cache.join(name), KIB, 30);
        }

        let done = evict(root.path(), layout, |_| fs::rename(&newcomer, cache.join(replaced)).unwrap());
        assert_eq!((done.removed, files::list(&cache).len()), (0, entry.len()), "{replaced}");

        files::set_age(cache.join(replaced), 30);
        let done = evict(root.path(), layout, |_| {});
        assert_eq!((done.removed, files::list(&cache)), (1, names([])), "{replaced}");
    }
}

#[test]
fn the_audit_counts_a_pinned_file_that_a_faulty_scan_let_go() {
    let root = tempfile::tempdir().unwrap();
    for name in ["pinned", "plain"] {
        files::write(root.path().join("cache").join(name), KIB, 30);
    }
    let done = evict(root.path(), "Files", |entry| entry.keep_reason = None);
    assert_eq!((done.removed, done.evicted_while_protected), (2, 1));
}
