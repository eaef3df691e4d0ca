//! Each layout's rules, on trees that the tests build. The tests in `tools` use trees that the real programs built.

use std::fs::{self, File};
use std::os::unix::fs::symlink;

use gleaner_agent::driver::Progress;
use gleaner_e2e::files::{self, KIB, MIB, days_ago, names};
use rustix::fs::{FlockOperation, fcntl_lock, flock};
use serde_json::json;

use crate::support::{
    FakeTime, ScratchDir, Stepper, directory_shard, factory, one_week_max_age, sweep, warning_reasons, with_settings,
};

#[test]
fn a_tree_is_as_recent_as_its_newest_member_at_any_depth_asked_for() {
    let cache = ScratchDir::with_files(
        KIB,
        &[("go/1.20/a", 90), ("go/1.20/bin/b", 80), ("go/1.26/a", 90), ("go/1.26/bin/b", 1), ("go/1.20.complete", 90)],
    );
    let mut shard = directory_shard(cache.path(), "Trees", one_week_max_age());
    shard["directory"]["depth"] = json!(2);
    sweep(shard);
    assert_eq!(cache.files(), names(["go/1.20.complete", "go/1.26/a", "go/1.26/bin/b"]));
    assert!(!cache.join("go/1.20").exists());
}

#[test]
fn a_tree_that_does_not_match_its_layout_is_reported_and_left() {
    let cache = ScratchDir::with_files(
        64 * KIB,
        &[("m/r0/aa/1.bin", 30), ("m/r0/aa/2.safetensors", 30), ("m/config.json", 30)],
    );
    let summary = cache.sweep("KvBlocks", one_week_max_age());
    assert_eq!(cache.files(), names(["m/config.json", "m/r0/aa/2.safetensors"]));
    assert_eq!(
        (&summary["unrecognizedBytes"], warning_reasons(&summary)),
        (&json!(64 * KIB), vec!["UnrecognizedData"])
    );
}

#[test]
fn a_growing_download_protects_its_entry_and_an_abandoned_one_goes() {
    let cache = ScratchDir::with_files(
        KIB,
        &[
            ("models--a--fetching/blobs/1", 30),
            ("models--a--fetching/blobs/2.ab12.incomplete", 0),
            ("models--a--used/blobs/1", 1),
            ("models--a--used/blobs/2.incomplete", 2),
            ("models--a--stale/blobs/1", 30),
            ("models--a--stale/blobs/2.incomplete", 2),
            (".locks/models--a--stale/1.lock", 30),
        ],
    );
    cache.sweep("HuggingFace", one_week_max_age());
    let left = [
        ".locks/models--a--stale/1.lock",
        "models--a--fetching/blobs/1",
        "models--a--fetching/blobs/2.ab12.incomplete",
        "models--a--used/blobs/1",
    ];
    assert_eq!(cache.files(), names(left));

    let cache = ScratchDir::with_files(KIB, &[("a/fresh.tmp", 0), ("a/abandoned.tmp", 1), ("a/block.bin", 1)]);
    cache.sweep("KvBlocks", one_week_max_age());
    assert_eq!(cache.files(), names(["a/block.bin", "a/fresh.tmp"]));
}

#[test]
fn removing_an_abandoned_download_does_not_make_its_tree_look_open() {
    let cache = ScratchDir::new();
    for number in 0..2000 {
        files::write(cache.join(&format!("models--a--{}/blobs/{number}.incomplete", number / 200)), 1, 30);
        files::write(cache.join(&format!("models--a--{}/blobs/whole", number / 200)), 1, 30);
    }
    cache.sweep("HuggingFace", one_week_max_age());
    assert_eq!(cache.files(), names([]));
}

#[test]
fn bazel_s_actions_go_before_its_blobs_and_a_read_alone_is_no_use() {
    let entries = [
        ("cas/aa/aaaaaaaa01", 40),
        ("ac/bb/bbbbbbbb01", 30),
        ("blake3/ac/cc/cccccccc01", 30),
        ("tmp/upload", 40),
        ("0f8fad5b-d9cb-469f-a165-70867728950e", 40),
        ("gc/lock", 40),
    ];
    let cache = ScratchDir::with_files(KIB, &entries);
    files::set_timestamps(cache.join("cas/aa/aaaaaaaa01"), days_ago(1), days_ago(40));
    let mut stepper = Stepper::new(directory_shard(cache.path(), "BazelDisk", one_week_max_age()));
    stepper.survey();
    for checks in 1.. {
        let progress = stepper.step_with_checks(checks);
        assert!(cache.join("cas/aa/aaaaaaaa01").exists() || !cache.files().iter().any(|file| file.contains("ac/")));
        if progress == Progress::Done {
            break;
        }
    }
    assert_eq!(cache.files(), names(["gc/lock"]));
}

#[test]
fn nothing_goes_while_the_owner_holds_its_lock() {
    type LockFn = fn(&File, FlockOperation) -> rustix::io::Result<()>;
    let record_lock: LockFn = |file, how| fcntl_lock(file, how);
    let whole_file_lock: LockFn = |file, how| flock(file, how);
    for (layout, entry, lock, set_lock) in [
        ("BazelDisk", "ac/00/00000000", "gc/lock", record_lock),
        ("Cargo", "registry/cache/x/a.crate", ".package-cache-mutate", whole_file_lock),
        ("Cargo", "registry/cache/x/a.crate", ".package-cache", whole_file_lock),
    ] {
        let cache = ScratchDir::with_files(KIB, &[(entry, 30), (lock, 30)]);
        let mut stepper = Stepper::new(directory_shard(cache.path(), layout, one_week_max_age()));
        stepper.survey();
        let owner = File::open(cache.join(lock)).unwrap();
        set_lock(&owner, FlockOperation::LockShared).unwrap();
        assert_eq!(stepper.step_with_checks(u64::MAX), Progress::Locked);
        assert!(cache.join(entry).exists());
        set_lock(&owner, FlockOperation::Unlock).unwrap();
        stepper.finish_plan();
        assert_eq!(cache.files(), names([lock]));
    }
}

#[test]
fn go_s_timestamps_may_be_an_hour_late_and_its_own_files_stay() {
    let cache = ScratchDir::with_files(
        KIB,
        &[
            ("00/1-a", 30),
            ("00/2-d", 30),
            ("01/3-d/tool", 30),
            ("02/4-a", 0),
            ("README", 30),
            ("trim.txt", 30),
            ("fuzz/p/5-d", 30),
        ],
    );
    files::set_age(cache.join("01/3-d"), 30);
    let just_over_a_week_ago = days_ago(7) - std::time::Duration::from_secs(1800);
    files::set_timestamps(cache.join("02/4-a"), just_over_a_week_ago, just_over_a_week_ago);
    cache.sweep("GoBuild", one_week_max_age());
    assert_eq!(cache.files(), names(["02/4-a", "README", "fuzz/p/5-d", "trim.txt"]));
    assert!(cache.join("00").is_dir() && cache.join("01").is_dir() && !cache.join("01/3-d").exists());
}

#[test]
fn a_ccache_result_and_its_raw_files_are_one_entry() {
    let name = |key: char, suffix: &str| format!("a/b/{}{suffix}", key.to_string().repeat(31));
    let entries = [
        ('c', "R", 30),
        ('c', "0W", 1),
        ('d', "R", 30),
        ('d', "0W", 30),
        ('d', "1W", 30),
        ('e', "M", 30),
        ('f', "", 1),
        ('f', "_00", 30),
    ];
    let cache =
        ScratchDir::with_files(KIB, &[("a/stats", 30), ("a/b/stats", 30), ("ccache.conf", 30), ("a/CACHEDIR.TAG", 30)]);
    for (key, suffix, days) in entries {
        files::write(cache.join(&name(key, suffix)), KIB, days);
    }
    symlink("host:1:2", cache.join("a/stats.lock")).unwrap();
    let summary = cache.sweep("Ccache", one_week_max_age());
    assert_eq!((&summary["removedEntries"], &summary["unrecognizedBytes"]), (&json!(2), &json!(0)));
    let kept = [name('c', "R"), name('c', "0W"), name('f', ""), name('f', "_00")];
    assert!(kept.iter().all(|file| cache.join(file).exists()) && cache.files().len() == 9);
}

#[test]
fn a_shared_blob_goes_only_after_the_last_model_that_links_to_it_and_never_under_its_lock() {
    let cache = ScratchDir::new();
    // Writes a shared blob and the links to it, and returns its lock file.
    let write_blob = |hash: &str, users: &[&str], days| {
        files::write(cache.join(&format!("blobs/{}/{hash}", &hash[..2])), 64 * KIB, days);
        let links: Vec<String> = users.iter().map(|user| format!("models--o--{user}/blobs/{hash}")).collect();
        for link in &links {
            fs::create_dir_all(cache.join(link).parent().unwrap()).unwrap();
            symlink(format!("../../blobs/{}/{hash}", &hash[..2]), cache.join(link)).unwrap();
        }
        fs::write(cache.join(&format!("blobs/{}/{hash}.refs", &hash[..2])), links.join("\n")).unwrap();
        File::create(cache.join(&format!("blobs/{}/{hash}.lock", &hash[..2]))).unwrap()
    };
    write_blob("aa11", &["old", "used"], 30);
    write_blob("bb22", &["used"], 1);
    write_blob("cc33", &["old"], 30);
    let publishing = write_blob("dd44", &[], 30);
    files::write(cache.join("blobs/ee/ee55"), KIB, 30);
    fs::write(cache.join("blobs/.huggingface-shared-blobs"), "1\n").unwrap();
    flock(&publishing, FlockOperation::LockExclusive).unwrap();

    cache.sweep("HuggingFace", one_week_max_age());
    let paths = [
        "models--o--old",
        "models--o--used",
        "blobs/aa/aa11",
        "blobs/cc/cc33",
        "blobs/cc/cc33.lock",
        "blobs/dd/dd44",
        "blobs/ee/ee55",
    ];
    assert_eq!(paths.map(|path| cache.join(path).exists()), [false, true, true, false, true, true, true]);
}

#[test]
fn an_executable_that_go_run_has_hit_stays() {
    let cache = ScratchDir::with_files(KIB, &[("01/hit-d/tool", 30), ("01/idle-d/tool", 30)]);
    files::set_age(cache.join("01/hit-d"), 1);
    files::set_age(cache.join("01/idle-d"), 30);
    cache.sweep("GoBuild", one_week_max_age());
    assert_eq!(cache.files(), names(["01/hit-d/tool"]));
}

#[test]
fn bazel_s_leftover_uploads_go_before_any_live_blob() {
    let entries =
        [("tmp/a", 90), ("tmp/b", 90), ("tmp/growing", 0), ("cas/aa/aaaaaaaa01", 100), ("cas/aa/aaaaaaaa02", 1)];
    let cache = ScratchDir::with_files(64 * KIB, &entries);
    cache.sweep("BazelDisk", json!({"maxSize": "256Ki"}));
    assert_eq!(cache.files(), names(["cas/aa/aaaaaaaa01", "cas/aa/aaaaaaaa02", "tmp/growing"]));
}

#[test]
fn with_the_setting_a_new_copy_with_old_dates_has_max_age_from_its_arrival() {
    for layout in ["Files", "Trees"] {
        let cache = ScratchDir::with_files(KIB, &[("bottle/file", 400)]);
        let shard = directory_shard(cache.path(), layout, one_week_max_age());
        let time = FakeTime::default();
        let shard = with_settings(shard, json!({"arrivalCountsAsUse": true}));
        let mut stepper = Stepper::open(&factory(time.clock(), MIB), shard, None);
        for (days, files_left) in [(6, 1), (2, 0)] {
            time.advance(days);
            stepper.run_until_idle();
            assert_eq!(cache.files().len(), files_left);
        }
    }
}

#[test]
fn npm_s_content_stays_while_an_index_file_names_it() {
    let cache = ScratchDir::new();
    let index_file = |name: &str| cache.join(&format!("_cacache/index-v5/00/00/{name}"));
    let content = |hex: &str| cache.join(&format!("_cacache/content-v2/sha512/00/00/{hex}"));
    for (name, base64, hex, days) in
        [("used", "AAAB", "01", 1), ("used-since", "AAAC", "02", 30), ("idle", "AAAD", "03", 30)]
    {
        files::write(content(hex), KIB, 60);
        files::write(index_file(name), 0, 0);
        fs::write(index_file(name), format!("\nsum\t{}", json!({"integrity": format!("sha512-{base64}")}))).unwrap();
        files::set_age(index_file(name), days);
    }
    let mut stepper = Stepper::new(directory_shard(cache.path(), "Npm", one_week_max_age()));
    stepper.survey();
    files::set_age(index_file("used-since"), 1);
    stepper.finish_plan();
    assert_eq!(["01", "02", "03"].map(|hex| content(hex).exists()), [true, true, false]);
}
