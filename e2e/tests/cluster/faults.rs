//! Injects one fault of each kind, and shows that the checks can fail. `make bench BENCH=faults` injects hundreds.

use std::cmp::Reverse;
use std::fs;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use gleaner_e2e::faults::{self, Cache, FAULTS, FLEET_TOKENS, Testbed, Violation, Work};
use gleaner_e2e::fleet::{Fleet, directory, policy};
use gleaner_e2e::jobs::Job;
use gleaner_e2e::{files, needs_root, wait_eq, wait_for};
use serde_json::json;

const LEASE_DURATION: Duration = Duration::from_secs(6);

#[test]
fn through_every_kind_of_fault_during_real_work_nothing_is_lost_and_no_budget_is_passed() {
    needs_root!();
    let summary = faults::run(1, FAULTS.len(), LEASE_DURATION);
    println!("{summary:#?}");
    assert_eq!(summary.violations, []);
    assert_eq!(summary.faults_during_jobs.values().sum::<usize>(), FAULTS.len());
    assert_eq!(summary.faults_during_jobs.into_keys().collect::<Vec<_>>(), Work::ALL);
    for (what, count) in summary.work_done.figures() {
        assert!(count > 0, "no {what}");
    }
    assert_eq!(summary.peak_tokens, FLEET_TOKENS, "the budget must have been reached for its check to mean anything");
}

#[test]
fn the_checker_names_each_protected_file_and_acknowledged_blob_that_is_taken_away_or_changed() {
    needs_root!();
    let mut testbed = Testbed::start(LEASE_DURATION, &mut fastrand::Rng::with_seed(1));
    let caches = [Cache::Local("a"), Cache::Pool];
    let blobs = caches.map(|cache| wait_for("enough writes", || BlobsToSpoil::find(&testbed, cache)));
    // A later write would mend a spoilt key.
    testbed.stop_blob_writers();
    assert_eq!(testbed.check(), []);

    let mut expected = Vec::new();
    let mut kept_files: Vec<_> = testbed.record.lock().kept_files.clone().into_iter().collect();
    let (damaged, _) = kept_files.pop().unwrap();
    fs::write(&damaged, "other bytes").unwrap();
    expected.push(Violation::FileDamaged { path: damaged });

    // The newest file of each kind is taken, because the writer soon closes the oldest open one.
    kept_files.sort_by_key(|(_, kept)| (kept.protection, Reverse(kept.serial)));
    kept_files.dedup_by_key(|(_, kept)| kept.protection);
    assert_eq!(kept_files.len(), 7, "one file for each kind of protection");
    for (path, kept) in kept_files {
        fs::remove_file(&path).unwrap();
        expected.push(Violation::FileLost { path, protection: kept.protection });
    }

    for (cache, blobs) in caches.into_iter().zip(blobs) {
        let client = testbed.endpoints.clients(cache).remove(0);
        wait_eq(|| client.status("DELETE", &blobs.lost) / 100, 2);
        expected.push(Violation::BlobLost { cache, path: blobs.lost });
        wait_eq(|| client.try_put(&blobs.damaged, b"other bytes").0, 200);
        expected.push(Violation::BlobDamaged { cache, path: blobs.damaged });
        wait_eq(|| client.try_put(&blobs.stale, &blobs.older_value).0, 200);
        expected.push(Violation::BlobStale { cache, path: blobs.stale });
    }

    let mut found = testbed.check();
    found.sort();
    expected.sort();
    assert_eq!(found, expected);
}

/// Three keys of one cache that have acknowledged writes.
struct BlobsToSpoil {
    lost: String,
    damaged: String,
    stale: String,
    /// A value of `stale` that an acknowledged write has replaced.
    older_value: Vec<u8>,
}

impl BlobsToSpoil {
    fn find(testbed: &Testbed, cache: Cache) -> Option<Self> {
        let record = testbed.record.lock();
        let mut overwritten = record.blobs.iter().filter_map(|((of, path), history)| {
            let (first, _) = history.writes.iter().find(|(_, is_acknowledged)| **is_acknowledged)?;
            let was_overwritten = *of == cache && history.last_acknowledged() > Some(*first);
            was_overwritten.then(|| (path.clone(), faults::contents(*first, history.size)))
        });
        let (lost, _) = overwritten.next()?;
        let (damaged, _) = overwritten.next()?;
        let (stale, older_value) = overwritten.next()?;
        Some(Self { lost, damaged, stale, older_value })
    }
}

#[test]
fn the_checker_names_each_budget_that_is_passed() {
    let running = |node: &str, tokens| Job {
        node: node.into(),
        shard: "s".into(),
        policy: "p".into(),
        tokens,
        started: 1.0,
        ended: None,
    };
    assert_eq!(faults::check_budgets(&[running("a", 2), running("b", 1)]), []);
    assert_eq!(
        faults::check_budgets(&[running("a", 2), running("a", 1), running("b", 1), running("c", 0)]),
        [
            Violation::FleetBudgetPassed { tokens: 4 },
            Violation::NodeBudgetPassed { node: "a", tokens: 3 },
            Violation::JobWithoutToken { shard: "s".into() },
        ]
    );
}

/// A tree that a job has renamed is out of its owner's view, so a young file in it counts as evicted.
#[test]
fn the_removal_of_a_young_file_raises_the_metric_and_an_event() {
    const METRIC: &str = "gleaner_shard_evicted_while_protected_total";
    let mut fleet = Fleet::new(&["a"]);
    fleet.start_agents(&["a"]);
    let _controller = fleet.start_controller(&[]);
    let shard = directory("s", "/cache", json!({"directory": {"layout": "Trees"}, "eviction": {"minAge": "3h"}}));
    fleet.apply(&policy("p", &[shard], json!({})));
    let agent = &fleet.agents["a"];
    assert_eq!(agent.wait_for_metric(METRIC, ""), 0.0);

    files::write(fleet.path("a", "staging/young"), 4096, 0);
    fs::rename(fleet.path("a", "staging"), fleet.path("a", "cache/.gleaner-trash-1")).unwrap();
    wait_eq(|| agent.metric(METRIC, ""), 1.0);
    wait_eq(|| fleet.events("EvictedWhileProtected"), ["a file was removed although it was protected"]);

    let misspelt = catch_unwind(AssertUnwindSafe(|| agent.metric("gleaner_shard_evicted_while_protected", "")));
    assert!(misspelt.is_err(), "a missing series must not read as zero");
}
