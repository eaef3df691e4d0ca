//! What the check for open files touches, what it sees, and what happens when it cannot be made.

use std::collections::BTreeSet;
use std::fs::{self, File, Permissions};
use std::mem::MaybeUninit;
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::net::{UnixDatagram, UnixListener};
use std::process::{Command, Stdio};

use gleaner_e2e::disk::{Disk, Mounted};
use gleaner_e2e::files::{self, KIB, names};
use gleaner_e2e::{needs_root, wait_until};
use rustix::fs::{FlockOperation, flock, inotify};
use serde_json::json;

use crate::support::{
    ScratchDir, Stepper, agent, agent_without_capabilities, directory_shard, dry_run_removals, one_week_max_age, sweep,
    sweep_summary, sweep_with, warning_reasons, with_settings,
};

/// The names of the files that `action` opens in these directories. No file can be leased without being opened.
fn files_opened_by(cache: &ScratchDir, dirs: &[&str], action: impl FnOnce()) -> BTreeSet<String> {
    let watcher = inotify::init(inotify::CreateFlags::NONBLOCK | inotify::CreateFlags::CLOEXEC).unwrap();
    for dir in dirs {
        inotify::add_watch(&watcher, cache.join(dir), inotify::WatchFlags::OPEN).unwrap();
    }
    action();

    let mut buffer = [MaybeUninit::uninit(); 4096];
    let mut events = inotify::Reader::new(&watcher, &mut buffer);
    let mut opened = BTreeSet::new();
    while let Ok(event) = events.next() {
        if !event.events().contains(inotify::ReadFlags::ISDIR) {
            opened.extend(event.file_name().map(|name| name.to_string_lossy().into_owned()));
        }
    }
    opened
}

#[test]
fn only_what_is_about_to_go_is_ever_opened() {
    for layout in ["Files", "Trees"] {
        let entries = [("a/open", 40), ("b/idle", 30), ("c/kept", 3), ("d/used-since", 30)];
        let cache = ScratchDir::with_files(KIB, &entries);
        let dirs = ["a", "b", "c", "d"];
        let _open = File::open(cache.join("a/open")).unwrap();
        let shard = directory_shard(cache.path(), layout, one_week_max_age());
        let mut stepper = Stepper::new(shard.clone());

        let looked = files_opened_by(&cache, &dirs, || {
            assert_eq!(dry_run_removals(&shard).len(), 2, "a dry run sees the open file");
            assert_eq!(agent().arg("scan").arg(cache.path()).output().unwrap().status.code(), Some(0));
            stepper.survey();
        });
        assert_eq!(looked, names([]));

        files::set_age(cache.join("d/used-since"), 1);
        let leased = files_opened_by(&cache, &dirs, || stepper.finish_plan());
        assert_eq!(leased, names(["idle", "open"]));
        assert_eq!(files_opened_by(&cache, &["a", "c", "d"], || drop(stepper.run_until_idle())), names([]));
        assert_eq!(cache.files(), names(["a/open", "c/kept", "d/used-since"]));
    }
}

#[test]
fn a_file_that_cannot_be_checked_is_kept_and_counted_unless_a_setting_says_otherwise() {
    needs_root!();
    for layout in ["Files", "Trees"] {
        let cache = ScratchDir::with_files(KIB, &[("a/theirs", 30), ("b/theirs", 30), ("c/ours", 30)]);
        for name in ["a/theirs", "b/theirs"] {
            chown(cache.join(name), Some(12345), None).unwrap();
        }
        let shard = directory_shard(cache.path(), layout, one_week_max_age());

        let dry_run =
            sweep_with(&mut agent_without_capabilities("-lease"), std::slice::from_ref(&shard), &["--dry-run"]).ok();
        assert_eq!(dry_run.matches("keep   Unchecked").count(), 2, "{dry_run}");
        let summary = sweep_summary(&mut agent_without_capabilities("-lease"), shard.clone());
        assert_eq!(
            (cache.files(), warning_reasons(&summary)),
            (names(["a/theirs", "b/theirs"]), vec!["OpenCheckRefused"])
        );
        assert!(summary["warnings"][0]["message"].as_str().unwrap().starts_with("2 entries are kept"));
        assert!(summary["guarantee"].as_str().unwrap().contains("without CAP_LEASE"));

        let shard = with_settings(shard, json!({"evictUnchecked": true}));
        let summary = sweep_summary(&mut agent_without_capabilities("-lease"), shard);
        assert_eq!(cache.files(), names([]));
        assert!(summary["guarantee"].as_str().unwrap().contains("can be evicted"));
    }
}

#[test]
fn a_tree_is_kept_for_a_socket_a_lock_or_a_process_in_it() {
    let trees = ["listening", "datagram", "locked", "working", "dead-socket"];
    let cache = ScratchDir::new();
    for tree in trees {
        files::write(cache.join(&format!("{tree}/in/file")), KIB, 30);
    }
    let listener = UnixListener::bind(cache.join("listening/in/socket")).unwrap();
    let _datagram = UnixDatagram::bind(cache.join("datagram/in/socket")).unwrap();
    // Binding in a child keeps another test's fork from holding the socket open.
    let bind = "use Socket; socket(S, AF_UNIX, SOCK_STREAM, 0); bind(S, pack_sockaddr_un('socket')) or die";
    assert!(
        Command::new("perl").args(["-e", bind]).current_dir(cache.join("dead-socket/in")).status().unwrap().success()
    );
    let locked = File::open(cache.join("locked/in")).unwrap();
    flock(&locked, FlockOperation::LockShared).unwrap();
    let mut worker = Command::new("cat").current_dir(cache.join("working/in")).stdin(Stdio::piped()).spawn().unwrap();

    let planned = dry_run_removals(&directory_shard(cache.path(), "Trees", one_week_max_age()));
    // The driver runs in this process, so it cannot learn of the lock or the sockets from this process's descriptors.
    Stepper::new(directory_shard(cache.path(), "Trees", one_week_max_age())).run_until_idle();
    worker.kill().unwrap();
    worker.wait().unwrap();
    assert_eq!(planned, names(["dead-socket"]));
    assert_eq!(trees.map(|tree| cache.join(tree).exists()), [true, true, true, true, false]);
    listener.set_nonblocking(true).unwrap();
    assert!(listener.accept().is_err(), "the check makes no connection");
}

#[test]
fn a_closed_directory_goes_with_its_tree_unless_something_in_it_is_in_use() {
    let owner = || {
        let is_root = rustix::process::geteuid().is_root();
        if is_root { agent_without_capabilities("-dac_override,-dac_read_search") } else { agent() }
    };
    for mode in [0o200, 0o000, 0o100, 0o400] {
        let entries = [("idle/f", 30), ("idle/in/deeper/f", 30), ("top/f", 30), ("used/f", 30), ("used/in/f", 1)];
        let cache = ScratchDir::with_files(KIB, &entries);
        files::set_age(cache.join("top"), 30);
        for dir in ["idle/in/deeper", "idle/in", "top", "used/in"] {
            fs::set_permissions(cache.join(dir), Permissions::from_mode(mode)).unwrap();
        }
        let mode_of = |dir: &str| fs::metadata(cache.join(dir)).unwrap().permissions().mode() & 0o777;
        let shard = directory_shard(cache.path(), "Trees", one_week_max_age());

        sweep_with(&mut owner(), std::slice::from_ref(&shard), &["--dry-run"]).ok();
        assert_eq!(mode_of("idle/in"), mode);
        // Only the agent's own check can see this lock, since no process that it can see has the directory open.
        if gleaner_e2e::is_root() {
            let locked = File::open(cache.join("idle/in")).unwrap();
            flock(&locked, FlockOperation::LockShared).unwrap();
            let limited = owner();
            let mut in_pod = Command::new("unshare");
            in_pod.args(["--pid", "--fork", "--mount-proc"]).arg(limited.get_program()).args(limited.get_args());
            sweep_summary(&mut in_pod, shard.clone());
            assert!(cache.join("idle/f").exists(), "{mode:o}");
        }
        sweep_summary(&mut owner(), shard);
        assert_eq!(mode_of("used/in"), mode);
        fs::set_permissions(cache.join("used/in"), Permissions::from_mode(0o700)).unwrap();
        assert_eq!((cache.files(), fs::read_dir(cache.path()).unwrap().count()), (names(["used/f", "used/in/f"]), 1));
    }
}

#[test]
fn a_job_goes_on_past_open_files_that_its_survey_could_not_see() {
    let cache = ScratchDir::new();
    for number in 0..60 {
        files::write(cache.join(&number.to_string()), 4 * KIB, 100 - number);
    }
    // The driver runs in this process, and passes over this process in `/proc`, as it must over another pod's.
    let _open: Vec<File> = (0..50).map(|number| File::open(cache.join(&number.to_string())).unwrap()).collect();
    let mut stepper =
        Stepper::new(directory_shard(cache.path(), "Files", json!({"maxSize": 58 * 4096, "headroomPercent": 0})));
    stepper.survey();
    stepper.finish_plan();
    assert_eq!((cache.files().len(), cache.join("51").exists(), cache.join("52").exists()), (58, false, true));
}

#[test]
fn one_large_open_file_does_not_empty_the_cache() {
    let cache = ScratchDir::with_files(64 * KIB, &[("a", 30), ("b", 20)]);
    files::write(cache.join("large"), 2048 * KIB, 1);
    let _open = File::open(cache.join("large")).unwrap();
    let summary = cache.sweep("Files", json!({"maxSize": "1Mi"}));
    assert_eq!((cache.files().len(), warning_reasons(&summary)[0]), (3, "TargetUnreachable"));
}

#[test]
fn another_users_dry_run_does_not_make_an_index_look_used() {
    needs_root!();
    let cache = ScratchDir::with_files(KIB, &[("_cacache/index-v5/00/00/0000", 60)]);
    let index = cache.join("_cacache/index-v5/00/00/0000");
    chown(&index, Some(12345), None).unwrap();
    let shard = directory_shard(cache.path(), "Npm", one_week_max_age());
    sweep_with(&mut agent_without_capabilities("-fowner"), &[shard], &["--dry-run"]).ok();
    assert!(fs::metadata(index).unwrap().accessed().unwrap() < files::days_ago(59));
}

#[test]
fn a_tree_with_a_part_that_cannot_be_listed_stays_whole() {
    needs_root!();
    let cache = ScratchDir::with_files(KIB, &[("tree/f", 30), ("tree/theirs/f", 30)]);
    chown(cache.join("tree/theirs"), Some(12345), Some(12345)).unwrap();
    fs::set_permissions(cache.join("tree/theirs"), Permissions::from_mode(0o733)).unwrap();
    let shard = directory_shard(cache.path(), "Trees", one_week_max_age());
    let summary = sweep_summary(&mut agent_without_capabilities("-dac_override,-dac_read_search"), shard);
    assert_eq!(
        (cache.files(), warning_reasons(&summary)),
        (names(["tree/f", "tree/theirs/f"]), vec!["EntriesSkipped"])
    );
}

/// Few kernels that run tests have an NFS client, so FUSE stands in for a filesystem that is not local.
#[test]
fn on_a_filesystem_that_is_not_local_eviction_works_and_promises_nothing_about_reads() {
    needs_root!();
    let dir = ScratchDir::with_files(KIB, &[("server/registry/cache/x/a.crate", 30), ("server/.package-cache", 30)]);
    let source = dir.join("server");
    let _client = Mounted::new(&["-t", "fuse.bindfs", source.to_str().unwrap()], &dir.join("client"));
    let watcher = inotify::init(inotify::CreateFlags::NONBLOCK | inotify::CreateFlags::CLOEXEC).unwrap();
    inotify::add_watch(&watcher, dir.join("client/.package-cache"), inotify::WatchFlags::CLOSE_WRITE).unwrap();

    let summary = sweep(directory_shard(&dir.join("client"), "Cargo", one_week_max_age()));
    assert_eq!(files::list(source), names([".package-cache"]));
    let guarantee = summary["guarantee"].as_str().unwrap();
    assert!(
        guarantee.contains("minAge covers only writes") && guarantee.contains("Open files cannot be seen"),
        "{guarantee}"
    );
    let was_open_for_writing = inotify::Reader::new(&watcher, &mut [MaybeUninit::uninit(); 256]).next().is_ok();
    assert!(was_open_for_writing, "NFS grants an exclusive flock only on a file that is open for writing");
}

#[test]
fn a_frozen_filesystem_is_still_measured_and_is_tried_once_it_thaws() {
    needs_root!();
    let disk = Disk::new(&["ext4"], 16);
    files::write(disk.path().join("idle"), 64 * KIB, 30);
    let frozen = disk.freeze();
    let mut stepper = Stepper::new(directory_shard(disk.path(), "Files", one_week_max_age()));
    let report = stepper.survey();
    assert!(report.reclaimable.0 >= 64 << 10 && report.guarantee.unwrap().contains("could not be tried"));
    drop(frozen);
    wait_until("the trial's result", || stepper.survey().guarantee.unwrap().contains("Open and mapped"));
}
