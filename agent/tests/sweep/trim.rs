//! The trim driver. A trim shows as a shrinking of the loop device's backing file. These tests need root.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::fs::FileExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::process::Command;

use gleaner_agent::driver::Progress;
use gleaner_agent::factory::DriverFactory;
use gleaner_agent::host::clock::Clock;
use gleaner_crds::conditions::Reason;
use gleaner_crds::shard::CacheShardStatus;
use gleaner_e2e::disk::{Disk, Mounted};
use gleaner_e2e::files::{self, KIB, MIB};
use gleaner_e2e::process::{Daemon, run};
use gleaner_e2e::{needs_root, wait_until};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use serde_json::{Value, json};

use crate::support::{
    ScratchDir, Stepper, agent, agent_without_capabilities, directory_shard, factory, one_week_max_age, sweep,
    sweep_with,
};

/// The position of the number of discards in a block device's `stat` file.
const DISCARDS_FIELD: usize = 11;

fn trim_shard(path: &Path, settings: Value) -> Value {
    json!({"name": "ssd", "path": path, "trim": settings})
}

#[test]
fn evicted_space_goes_back_to_the_device_on_ext4_xfs_and_btrfs() {
    needs_root!();
    for filesystem in ["ext4", "xfs", "btrfs"] {
        let disk = Disk::new(&[filesystem], 1024);
        for n in 0..30 {
            files::write(disk.path().join(format!("c/{n}")), 10 * MIB, 30);
        }
        files::write(disk.path().join("c/recent"), MIB, 1);
        if filesystem == "btrfs" {
            // After balances, every chunk's address is past the size of the device.
            for _ in 0..3 {
                run(Command::new("btrfs").args(["balance", "start", "--full-balance"]).arg(disk.path()));
            }
        }
        disk.sync();
        let before = fstrim(&disk);
        // The trim is listed first, and runs last.
        sweep_with(
            &mut agent(),
            &[trim_shard(disk.path(), json!({})), directory_shard(&disk.path().join("c"), "Files", one_week_max_age())],
            &[],
        )
        .ok();
        // XFS returns before its discards have completed.
        wait_until(filesystem, || disk.allocated() + (290 << 20) < before);
        assert_eq!(fs::read(disk.path().join("c/recent")).unwrap(), vec![0x5a; MIB]);
    }
}

/// A disk with 30 MiB of expired files in `c`. Each is 64 KiB, and lies between two files that are in use.
fn disk_with_small_expired_files(filesystem: &str) -> Disk {
    let disk = Disk::new(&[filesystem], 1024);
    for n in 0..960 {
        files::write(disk.path().join(format!("c/{n}")), 64 * KIB, if n % 2 == 0 { 30 } else { 0 });
    }
    disk.sync();
    fstrim(&disk);
    disk
}

/// Returns what the disk's image occupies afterwards.
fn fstrim(disk: &Disk) -> u64 {
    run(Command::new("fstrim").arg(disk.path()));
    allocated_when_idle(disk)
}

/// XFS returns before its discards have completed.
fn allocated_when_idle(disk: &Disk) -> u64 {
    wait_until("the discards to complete", || disk.in_flight() == 0);
    disk.allocated()
}

fn evicting_shard(disk: &Disk) -> Value {
    directory_shard(&disk.path().join("c"), "Files", one_week_max_age())
}

#[test]
fn small_extents_go_back_to_the_device_as_with_fstrim() {
    needs_root!();
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    let version: Vec<u32> = release.split(['.', '-']).take(2).map(|part| part.parse().unwrap()).collect();
    for filesystem in ["ext4", "xfs", "btrfs"] {
        let needs_setting = filesystem == "xfs" && version < vec![6, 6];
        let settings = if needs_setting { json!({"minExtent": 0}) } else { json!({}) };
        let disk = disk_with_small_expired_files(filesystem);
        let before = disk.allocated();
        sweep_with(&mut agent(), &[evicting_shard(&disk), trim_shard(disk.path(), settings)], &[]).ok();

        let after = allocated_when_idle(&disk);
        let left_for_fstrim = after.saturating_sub(fstrim(&disk));
        assert!(before.saturating_sub(after) > 28 << 20, "{filesystem}: from {before} to {after}");
        assert!(left_for_fstrim < 1 << 20, "{filesystem}: {left_for_fstrim}");
    }
}

#[test]
fn a_pass_waits_for_xfs_to_free_the_blocks_of_a_deleted_file() {
    needs_root!();
    let disk = Disk::new(&["xfs"], 1024);
    let scratch = ScratchDir::new();
    // The chart gives the helper a read-only mount.
    let read_only = scratch.join("read-only");
    let _mounted = Mounted::new(&["--bind", "-o", "ro", disk.path().to_str().unwrap()], &read_only);
    let mut stepper = Stepper::new(trim_shard(&read_only, json!({"minExtent": 0})));

    // Written and unwritten blocks alternate, so each is an extent, and freeing them all takes a while.
    let path = disk.path().join("fragmented");
    let file = fs::File::create(&path).unwrap();
    rustix::fs::fallocate(&file, rustix::fs::FallocateFlags::empty(), 0, 32 << 20).unwrap();
    for block in (0..8192).step_by(2) {
        file.write_all_at(&[1; 4 * KIB], block * 4096).unwrap();
    }
    drop(file);
    disk.sync();
    let before = fstrim(&disk);

    fs::remove_file(path).unwrap();
    stepper.run_until_idle();
    let after = allocated_when_idle(&disk);
    assert!(before.saturating_sub(after) > 14 << 20, "from {before} to {after}");
}

/// A trim helper for `disk`, and a factory whose drivers call it.
fn start_helper(disk: &Disk, scratch: &ScratchDir) -> (Daemon, DriverFactory) {
    let socket = scratch.join("helper.sock");
    let mut command = agent();
    command.args(["trim-helper", "--socket"]).arg(&socket).arg("--allow-path").arg(disk.path());
    let helper = Daemon::start(&mut command, scratch.path(), "helper");
    wait_until("the helper to listen", || UnixStream::connect(&socket).is_ok());
    (helper, DriverFactory { trim_socket: Some(socket), ..factory(Clock::system(), 0) })
}

#[test]
fn extents_below_min_extent_are_skipped_with_or_without_the_helper() {
    needs_root!();
    for filesystem in ["ext4", "xfs", "btrfs"] {
        for uses_helper in [false, true] {
            let disk = disk_with_small_expired_files(filesystem);
            let scratch = ScratchDir::new();
            let (_helper, mut factory) = start_helper(&disk, &scratch);
            if !uses_helper {
                factory.trim_socket = None;
            }
            let before = disk.allocated();
            sweep(evicting_shard(&disk));

            let returned_mib_with = |min_extent: &str| {
                let shard = trim_shard(disk.path(), json!({"minExtent": min_extent}));
                assert!(Stepper::open(&factory, shard, None).run_until_idle().warnings.is_empty());
                before.saturating_sub(allocated_when_idle(&disk)) >> 20
            };
            assert!(returned_mib_with("1Mi") < 3, "{filesystem}");
            assert!(returned_mib_with("32Ki") >= 28, "{filesystem}");
        }
    }
}

#[test]
fn a_pass_on_ext4_takes_what_an_earlier_fstrim_skipped_and_the_next_pass_skips_unchanged_groups() {
    needs_root!();
    let disk = disk_with_small_expired_files("ext4");
    let last_min_blocks = Path::new("/sys/fs/ext4").join(disk.device()).join("last_trim_minblks");
    if !last_min_blocks.exists() {
        return eprintln!("skipped, as this kernel has no {}", last_min_blocks.display());
    }
    sweep(evicting_shard(&disk));
    disk.sync();
    run(Command::new("fstrim").args(["--minimum", "1M"]).arg(disk.path()));
    let before = disk.allocated();

    let discards_in_pass = || {
        let discards = || -> u64 {
            let counters = fs::read_to_string(format!("/sys/block/{}/stat", disk.device())).unwrap();
            counters.split_whitespace().nth(DISCARDS_FIELD).unwrap().parse().unwrap()
        };
        let before = discards();
        sweep_with(&mut agent(), &[trim_shard(disk.path(), json!({}))], &[]).ok();
        discards() - before
    };
    assert!(discards_in_pass() > 400);
    assert!(before - disk.allocated() > 28 << 20);
    assert_eq!(discards_in_pass(), 0);
}

#[test]
fn a_min_extent_that_the_kernel_would_refuse_is_an_error_and_not_an_empty_pass() {
    needs_root!();
    // The last has groups of 4 MiB, which its block size does not reveal.
    for (mkfs, min_extent) in [(&["ext4"][..], "1Gi"), (&["xfs"], "1Gi"), (&["ext4", "-b4096", "-g1024"], "8Mi")] {
        let disk = Disk::new(mkfs, 320);
        let output = sweep_with(&mut agent(), &[trim_shard(disk.path(), json!({"minExtent": min_extent}))], &[]);
        assert!(output.code == Some(1) && output.stdout.contains("trim.minExtent"), "{mkfs:?}: {output:?}");
    }
}

/// Sends one line to the helper at `socket`, and returns its answer.
fn call_helper(socket: &Path, call: &str) -> String {
    let mut stream = UnixStream::connect(socket).unwrap();
    writeln!(stream, "{call}").unwrap();
    let mut reply = String::new();
    stream.read_to_string(&mut reply).unwrap();
    reply
}

#[test]
fn the_helper_answers_the_calls_of_an_agent_that_knows_only_version_1() {
    needs_root!();
    let disk = Disk::new(&["ext4", "-b4096"], 320);
    let scratch = ScratchDir::new();
    let (_helper, factory) = start_helper(&disk, &scratch);
    for (request, reply) in [
        (json!("Check"), "{\"Ok\":null}\n"),
        (json!("Sync"), "{\"Ok\":null}\n"),
        (json!({"Slice": 0}), "{\"Ok\":134217728}\n"),
    ] {
        let call = json!({"V1": {"path": disk.path(), "request": request}});
        assert_eq!(call_helper(factory.trim_socket.as_ref().unwrap(), &call.to_string()), reply);
    }
}

/// Listens on `socket` as a helper that knows only version 1. It passes those calls on to the helper at `real_socket`.
fn serve_version_1_only(socket: &Path, real_socket: PathBuf) {
    const REFUSAL: &str = r#"{"Err":["TrimFailed","the helper cannot read the call: unknown variant `V2`, expected `V1` at line 1 column 5"]}"#;
    let listener = UnixListener::bind(socket).unwrap();
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let call = BufReader::new(&stream).lines().next().unwrap().unwrap();
            let reply = if call.starts_with(r#"{"V1":"#) { call_helper(&real_socket, &call) } else { REFUSAL.into() };
            writeln!(stream, "{}", reply.trim_end()).unwrap();
        }
    });
}

#[test]
fn an_older_helper_still_trims_and_the_shard_says_that_min_extent_is_ignored() {
    needs_root!();
    let disk = disk_with_small_expired_files("ext4");
    let before = disk.allocated();
    sweep(evicting_shard(&disk));
    let scratch = ScratchDir::new();
    let (_helper, mut factory) = start_helper(&disk, &scratch);
    let real_socket = factory.trim_socket.replace(scratch.join("old.sock")).unwrap();
    serve_version_1_only(&scratch.join("old.sock"), real_socket);

    let warnings_with = |settings: Value| -> Vec<Reason> {
        let report = Stepper::open(&factory, trim_shard(disk.path(), settings), None).run_until_idle();
        report.warnings.into_iter().map(|warning| warning.reason).collect()
    };
    assert_eq!(warnings_with(json!({"minExtent": "1Mi"})), [Reason::TrimHelperOutdated]);
    assert!(before - allocated_when_idle(&disk) > 28 << 20);
    assert!(warnings_with(json!({})).is_empty());
}

#[test]
fn a_pass_goes_slice_by_slice_and_resumes_in_a_new_process() {
    needs_root!();
    for filesystem in ["ext4", "xfs", "btrfs"] {
        let disk = Disk::new(&[filesystem], 1024);
        for n in 0..7 {
            files::write(disk.path().join(format!("{n}/f")), 100 * MIB, 0);
        }
        disk.sync();
        for n in 0..7 {
            fs::remove_file(disk.path().join(format!("{n}/f"))).unwrap();
        }
        let mut status = CacheShardStatus { held_path: disk.path().to_str().map(Into::into), ..Default::default() };
        let mut offsets = Vec::new();
        loop {
            let mut stepper =
                Stepper::open(&factory(Clock::system(), 0), trim_shard(disk.path(), json!({})), Some(&status));
            if stepper.step_with_checks(1) == Progress::Done {
                break;
            }
            status.details.trim = stepper.driver.report().details.trim;
            offsets.push(status.details.trim.unwrap().offset_bytes.unwrap());
        }
        assert!(offsets.len() >= 4 && offsets.is_sorted_by(|a, b| a < b), "{filesystem}: {offsets:?}");
        assert!(filesystem != "ext4" || offsets[..2] == [128 << 20, 256 << 20]);
        wait_until(filesystem, || disk.allocated() < 100 << 20);
    }
}

#[test]
fn a_pass_is_due_for_freed_space_or_the_longest_interval_and_not_otherwise() {
    needs_root!();
    let disk = Disk::new(&["ext4"], 128);
    files::write(disk.path().join("small"), 5 * MIB, 0);
    files::write(disk.path().join("large"), 30 * MIB, 0);
    disk.sync();
    let last_pass = |days: u64, settings: Value| {
        let last_completion_time = Some(Time(files::days_ago(days).try_into().unwrap()));
        let status = CacheShardStatus {
            held_path: disk.path().to_str().map(Into::into),
            last_completion_time,
            ..Default::default()
        };
        Stepper::open(&factory(Clock::system(), 0), trim_shard(disk.path(), settings), Some(&status))
    };
    assert!(last_pass(8, json!({})).survey().next_job.is_some());
    let mut eager = last_pass(1, json!({"minFreed": "20Mi"}));
    let mut patient = last_pass(1, json!({"minFreed": "20Mi", "minInterval": "2d"}));
    fs::remove_file(disk.path().join("small")).unwrap();
    assert!(eager.survey().next_job.is_none());
    fs::remove_file(disk.path().join("large")).unwrap();
    assert_eq!(eager.survey().next_job.map(|job| job.free_bytes >> 20), Some(35));
    assert!(patient.survey().next_job.is_none());
    eager.finish_plan();
    assert!(eager.survey().next_job.is_none());
}

#[test]
fn what_cannot_be_trimmed_says_why() {
    needs_root!();
    let mount_point = ScratchDir::new();
    let disk = Disk::new(&["ext4"], 16);
    let _tmpfs = Mounted::new(&["-t", "tmpfs", "tmpfs"], mount_point.path());
    assert!(
        sweep_with(&mut agent(), &[trim_shard(mount_point.path(), json!({}))], &["-o", "json"])
            .stdout
            .contains("TrimUnsupported")
    );
    let mut unprivileged = agent_without_capabilities("-sys_admin");
    assert!(
        sweep_with(&mut unprivileged, &[trim_shard(disk.path(), json!({}))], &[])
            .stdout
            .contains("needs CAP_SYS_ADMIN")
    );
}
