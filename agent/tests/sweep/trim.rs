//! The trim driver. A trim shows as a shrinking of the loop device's backing file. These tests need root.

use std::fs;
use std::path::Path;
use std::process::Command;

use gleaner_agent::driver::Progress;
use gleaner_agent::host::clock::Clock;
use gleaner_crds::shard::CacheShardStatus;
use gleaner_e2e::disk::{Disk, Mounted};
use gleaner_e2e::files::{self, MIB};
use gleaner_e2e::process::run;
use gleaner_e2e::{needs_root, wait_until};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use serde_json::{Value, json};

use crate::support::{
    ScratchDir, Stepper, agent, agent_without_capabilities, directory_shard, factory, one_week_max_age, sweep_with,
};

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
        let before = disk.allocated();
        // The trim is listed first, and runs last.
        sweep_with(
            &mut agent(),
            &[trim_shard(disk.path(), json!({})), directory_shard(&disk.path().join("c"), "Files", one_week_max_age())],
            &[],
        )
        .ok();
        assert!(before > 300 << 20);
        // XFS returns before its discards have completed.
        wait_until(filesystem, || disk.allocated() < 100 << 20);
        assert_eq!(fs::read(disk.path().join("c/recent")).unwrap(), vec![0x5a; MIB]);
    }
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
