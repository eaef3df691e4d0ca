//! Shards under directory quotas, for which `statfs` gives each directory of one device its own figures.
//!
//! Many kernels are built without project quotas. So each quota here is a disk of its own, and bindfs shows all the
//! disks as one mount of one device. These tests need root.

use std::os::unix::fs::MetadataExt;

use gleaner_agent::driver::Progress;
use gleaner_agent::host::clock::Clock;
use gleaner_e2e::disk::{Disk, Mounted};
use gleaner_e2e::files::{self, KIB, MIB};
use gleaner_e2e::needs_root;
use serde_json::{Value, json};

use crate::support::{ScratchDir, Stepper, agent, directory_shard, factory, sweep_with, with_name};

const ENTRY_COUNT: usize = 80;

/// One device with a directory for each quota. The fields are in the order in which they must be dropped.
struct Quotas {
    _device: Mounted,
    disks: Vec<Disk>,
    scratch: ScratchDir,
}

impl Quotas {
    /// Each quota has a size in MiB and a percentage that is in use. 10 MiB of that is a cache.
    fn new(quotas: &[(u64, f64)]) -> Self {
        let scratch = ScratchDir::new();
        let mut disks = Vec::new();
        for (index, &(mib, used_percent)) in quotas.iter().enumerate() {
            let disk = Disk::mounted(&["ext4"], mib, "relatime", Some(&scratch.join(&format!("disks/{index}"))));
            for n in 0..ENTRY_COUNT {
                files::write(disk.path().join(format!("cache/{n}")), 128 * KIB, 2 + n as u64);
            }
            disk.sync();
            disk.fill_to(used_percent);
            disk.sync();
            disks.push(disk);
        }

        let source = scratch.join("disks");
        let device = Mounted::new(&["-t", "fuse.bindfs", source.to_str().unwrap()], &scratch.join("device"));
        let device_of = |path: &str| scratch.join(path).metadata().unwrap().dev();
        assert_eq!(device_of("device/0"), device_of("device/1"));
        Self { _device: device, disks, scratch }
    }

    /// A shard for each quota, with a limit of 85% and so a target of 80%.
    fn shards(&self) -> Vec<Value> {
        let shard = |index| {
            let path = self.scratch.join(&format!("device/{index}/cache"));
            with_name(&format!("q{index}"), directory_shard(&path, "Files", json!({"maxFilesystemPercent": 85})))
        };
        (0..self.disks.len()).map(shard).collect()
    }

    #[track_caller]
    fn assert_at_target(&self, index: usize) {
        let used_percent = self.disks[index].used_percent();
        assert!((79.0..=80.0).contains(&used_percent), "quota {index} is {used_percent}% full");
    }

    #[track_caller]
    fn assert_untouched(&self, index: usize) {
        assert_eq!(files::list(self.disks[index].path().join("cache")).len(), ENTRY_COUNT);
    }
}

#[test]
fn a_sweep_judges_each_shard_by_its_own_quota() {
    needs_root!();
    let quotas = Quotas::new(&[(32, 60.0), (32, 97.0), (48, 90.0), (64, 30.0)]);
    sweep_with(&mut agent(), &quotas.shards(), &[]).ok();
    quotas.assert_untouched(0);
    quotas.assert_at_target(1);
    quotas.assert_at_target(2);
    quotas.assert_untouched(3);
}

#[test]
fn a_sweep_brings_equal_quotas_that_are_equally_full_each_to_its_target() {
    needs_root!();
    let quotas = Quotas::new(&[(32, 95.0); 3]);
    sweep_with(&mut agent(), &quotas.shards(), &[]).ok();
    for index in 0..3 {
        quotas.assert_at_target(index);
    }
}

#[test]
fn a_shard_reports_and_drains_its_own_quota_whichever_shard_took_the_last_reading() {
    needs_root!();
    let quotas = Quotas::new(&[(32, 97.0), (64, 30.0)]);
    let factory = factory(Clock::system(), MIB);
    let shards = quotas.shards();
    let [mut full, mut roomy] = [0, 1].map(|index| Stepper::open(&factory, shards[index].clone(), None));

    full.survey();
    roomy.survey();
    assert!(full.driver.report().emergency);
    full.driver.needs_survey().unwrap();
    assert!(!roomy.driver.report().emergency);

    while full.step_with_checks(20) != Progress::Done {
        assert!(!roomy.driver.needs_survey().unwrap());
    }
    roomy.run_until_idle();
    quotas.assert_at_target(0);
    quotas.assert_untouched(1);
}
