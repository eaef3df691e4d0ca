//! How views are grouped, on readings that the tests script.

use std::fs::File;
use std::sync::Mutex;

use gleaner_crds::shard::Eviction;

use super::*;
use crate::host::lock;
use crate::host::stat::Stat;

/// A space whose use changes by each of `steps` in turn, once for every reading.
#[derive(Debug)]
struct ScriptedSpace {
    usage: Mutex<Usage>,
    steps: Mutex<Vec<i64>>,
}

impl ScriptedSpace {
    fn new(used_bytes: u64, capacity_bytes: u64) -> Arc<Self> {
        let usage = Usage {
            used: Amount { bytes: used_bytes, inodes: 900 },
            capacity: Amount { bytes: capacity_bytes, inodes: 1000 },
        };
        Arc::new(Self { usage: Mutex::new(usage), steps: Mutex::new(vec![0]) })
    }

    fn set_used_bytes(&self, bytes: u64) {
        lock(&self.usage).used.bytes = bytes;
    }
}

impl UsageSource for ScriptedSpace {
    fn read_usage(&self) -> Result<Usage, Errno> {
        let mut steps = lock(&self.steps);
        steps.rotate_left(1);
        let mut usage = lock(&self.usage);
        usage.used.bytes = usage.used.bytes.saturating_add_signed(steps[0]);
        Ok(*usage)
    }
}

/// `path` only gives the view an identity.
fn directory(path: &str) -> Directory {
    Directory { id: Stat::of(File::open(path).unwrap()).unwrap().id, is_top: path == "/" }
}

/// Opens a view whose shard has limits of 80% and could evict 500 bytes and 500 inodes, and takes its first reading.
fn open(device: &mut Device, path: &str, space: &Arc<ScriptedSpace>) -> ViewId {
    let id = device.open_view(directory(path), space.clone());
    let eviction = Eviction { max_filesystem_percent: Some(80), max_inode_percent: Some(80), ..Eviction::default() };
    let mut member = Member::new(&eviction, true);
    member.evictable = Amount { bytes: 500, inodes: 500 };
    *device.member_mut(id) = Some(member);
    refresh(device, id);
    id
}

fn refresh(device: &mut Device, id: ViewId) {
    device.refresh(id, Instant::now()).unwrap();
}

#[test]
fn quotas_on_bytes_alone_leave_the_need_for_inodes_shared() {
    let mut device = Device::default();
    let full = open(&mut device, "/proc", &ScriptedSpace::new(950, 1000));
    let empty = open(&mut device, "/dev", &ScriptedSpace::new(100, 1000));
    assert_eq!(device.demand(full).share, Amount { bytes: 200, inodes: 75 });
    assert_eq!(device.demand(empty).share, Amount { bytes: 0, inodes: 75 });
}

#[test]
fn a_space_that_changes_between_any_two_readings_stays_one_space() {
    for steps in [vec![1], vec![-1], vec![5, 5, -10], vec![3, -1, 4, -1, -5]] {
        let space = ScriptedSpace::new(900_000, 1_000_000);
        *lock(&space.steps) = steps.clone();
        let mut device = Device::default();
        let a = open(&mut device, "/proc", &space);
        let b = open(&mut device, "/dev", &space);
        for id in [a, b].repeat(50) {
            refresh(&mut device, id);
            assert_eq!(device.views[a].space, device.views[b].space, "{steps:?}");
        }
    }
}

#[test]
fn an_eviction_under_one_of_two_equally_full_quotas_does_not_count_for_the_other() {
    let first_quota = ScriptedSpace::new(1000, 1000);
    let mut device = Device::default();
    let first = open(&mut device, "/proc", &first_quota);
    let second = open(&mut device, "/dev", &ScriptedSpace::new(1000, 1000));

    device.record_evicted(first, Amount { bytes: 125, inodes: 0 });
    first_quota.set_used_bytes(875);
    for id in [second, first] {
        refresh(&mut device, id);
    }
    assert_eq!(device.demand(first).share.bytes, 125);
    assert_eq!(device.demand(second).share.bytes, 250);
    assert_eq!(device.pending_free(second), Amount::ZERO);
}

#[test]
fn space_that_has_not_come_back_is_remembered_when_a_shard_is_opened_again() {
    let space = ScriptedSpace::new(900, 1000);
    let mut device = Device::default();
    let before = open(&mut device, "/proc", &space);
    device.record_evicted(before, Amount { bytes: 150, inodes: 0 });
    device.close_view(before);

    let after = open(&mut device, "/proc", &space);
    assert_eq!(device.demand(after).share.bytes, 0);
}

#[test]
fn what_is_freed_under_a_quota_counts_once_for_the_device() {
    for top_path in ["/", "/sys"] {
        let quota = ScriptedSpace::new(500, 1000);
        let other = ScriptedSpace::new(5000, 9000);
        let mut device = Device::default();
        let ids = [open(&mut device, "/proc", &quota), open(&mut device, top_path, &other)];

        quota.set_used_bytes(200);
        if top_path == "/" {
            other.set_used_bytes(4700);
        }
        for id in ids {
            refresh(&mut device, id);
        }
        assert_eq!(device.free_counters.freed_bytes, 300, "{top_path}");
    }
}

#[test]
fn a_shard_that_takes_no_reading_changes_nothing_for_the_others() {
    let space = ScriptedSpace::new(900, 1000);
    let mut device = Device::default();
    let id = open(&mut device, "/proc", &space);
    device.record_evicted(id, Amount { bytes: 150, inodes: 0 });
    device.open_view(directory("/"), space.clone());

    space.set_used_bytes(800);
    device.refresh(id, Instant::now() + SEARCH_INTERVAL).unwrap();
    assert_eq!(device.pending_free(id).bytes, 50);
    assert_eq!(device.free_counters.freed_bytes, 100);
}

#[test]
fn a_quota_that_is_set_and_lifted_parts_two_shards_and_joins_them_again() {
    let mut device = Device::default();
    let quota = ScriptedSpace::new(900, 1000);
    let plain = open(&mut device, "/proc", &ScriptedSpace::new(900, 1000));
    let limited = open(&mut device, "/dev", &quota);
    let mut shares_with = |used_bytes, capacity_bytes| {
        quota.set_used_bytes(used_bytes);
        lock(&quota.usage).capacity.bytes = capacity_bytes;
        for id in [limited, plain] {
            refresh(&mut device, id);
        }
        [plain, limited].map(|id| device.demand(id).share.bytes)
    };
    assert_eq!(shares_with(900, 1000), [75, 75]);
    assert_eq!(shares_with(100, 500), [150, 0]);
    assert_eq!(shares_with(900, 1000), [75, 75]);
}

#[test]
fn the_first_shard_to_ask_keeps_the_trim_lock_of_all_spaces_until_it_is_dropped() {
    use crate::host::space::{Filesystem, TrimLock};

    let device = Arc::new(Mutex::new(Device::default()));
    let trim_lock = |shard, path, capacity| {
        let view = open(&mut lock(&device), path, &ScriptedSpace::new(0, capacity));
        TrimLock::new(Arc::new(Filesystem { device: device.clone(), view }), shard)
    };
    let second = trim_lock("second", "/proc", 1000);
    let first = trim_lock("first", "/dev", 2000);

    assert!(first.try_acquire().is_ok());
    assert_eq!(second.try_acquire().unwrap_err().shard, "first");
    assert!(first.try_acquire().is_ok());

    drop(first);
    assert!(second.try_acquire().is_ok());
}
