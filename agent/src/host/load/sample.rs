//! Reads the kernel's I/O counters, and computes the pressure between two readings.
//!
//! The pressure is the worst of latency, queue depth and I/O stall. These are the same three signals that the
//! controller asks Prometheus for, and `docs/signals.md` describes them.

use std::collections::HashMap;
use std::fs;
use std::time::Instant;

use gleaner_crds::shard::HotWhen;

/// Latency counts only on a disk that is in use for more than this share of the time.
/// On a quieter disk, one slow request would be mistaken for load.
const MIN_BUSY_SHARE_FOR_LATENCY: f64 = 0.2;
/// Block devices whose names start like this are not disks.
const VIRTUAL_DEVICE_PREFIXES: [&str; 3] = ["loop", "ram", "zram"];

/// The kernel's I/O counters at one instant.
#[derive(Clone, Debug)]
pub struct Sample {
    pub taken_at: Instant,
    disks: HashMap<String, DiskCounters>,
    /// The total time for which some task on the node has waited for I/O. A kernel without PSI does not give it.
    stall_us: Option<u64>,
}

/// One disk's running totals in `/proc/diskstats`.
#[derive(Clone, Copy, Debug)]
struct DiskCounters {
    /// Reads and writes completed.
    requests: u64,
    /// The time that those requests took.
    request_ms: u64,
    /// The time with at least one request in flight.
    busy_ms: u64,
    /// The same time, weighted by the number of requests in flight.
    queue_ms: u64,
}

impl Sample {
    /// Reads the counters of the `wanted` disks, or of every real disk if `wanted` is empty.
    pub fn take(wanted: &[String]) -> Self {
        let diskstats = fs::read_to_string("/proc/diskstats").unwrap_or_default();
        let psi = fs::read_to_string("/proc/pressure/io").unwrap_or_default();
        Self::parse(&diskstats, &psi, wanted, Instant::now())
    }

    fn parse(diskstats: &str, psi: &str, wanted: &[String], taken_at: Instant) -> Self {
        let mut disks = HashMap::new();
        for line in diskstats.lines() {
            // A line has the major and minor numbers, the name, and then the counters.
            let mut fields = line.split_whitespace().skip(2);
            if let Some(name) = fields.next()
                && is_wanted(name, wanted)
                && let Some(counters) = DiskCounters::parse(fields)
            {
                disks.insert(name.to_owned(), counters);
            }
        }
        Self { taken_at, disks, stall_us: parse_stall_us(psi) }
    }

    /// The pressure on the busiest disk since `earlier`, in percent.
    /// If no disk is in both samples, the node's I/O stall alone decides.
    pub fn pressure_since(&self, earlier: &Self, hot_when: HotWhen) -> Option<f64> {
        let window_ms = (self.taken_at - earlier.taken_at).as_secs_f64() * 1000.0;
        let stall_share = match (earlier.stall_us, self.stall_us) {
            (Some(before), Some(after)) => Some(increase(before, after) / 1000.0 / window_ms),
            _ => None,
        };

        let disk_pressures = self.disks.iter().filter_map(|(name, after)| {
            let before = earlier.disks.get(name)?;
            Some(after.pressure_since(before, window_ms, stall_share.unwrap_or(0.0), hot_when))
        });
        disk_pressures.reduce(f64::max).or(stall_share.map(|share| hot_when.pressure_from_stall(share)))
    }
}

impl DiskCounters {
    fn parse<'a>(fields: impl Iterator<Item = &'a str>) -> Option<Self> {
        let numbers: Vec<u64> = fields.map_while(|field| field.parse().ok()).collect();
        let [reads, _, _, read_ms, writes, _, _, write_ms, _, busy_ms, queue_ms, ..] = numbers[..] else {
            return None;
        };
        Some(Self { requests: reads + writes, request_ms: read_ms + write_ms, busy_ms, queue_ms })
    }

    fn pressure_since(&self, earlier: &Self, window_ms: f64, node_stall_share: f64, hot_when: HotWhen) -> f64 {
        let busy_share = (increase(earlier.busy_ms, self.busy_ms) / window_ms).min(1.0);
        let latency_seconds = if busy_share > MIN_BUSY_SHARE_FOR_LATENCY {
            let requests = increase(earlier.requests, self.requests).max(1.0);
            increase(earlier.request_ms, self.request_ms) / requests / 1000.0
        } else {
            0.0
        };
        let queue_depth = increase(earlier.queue_ms, self.queue_ms) / window_ms;
        // PSI is for the whole node, so it counts against a disk only as far as that disk was in use.
        let stall_share = node_stall_share * busy_share;

        hot_when
            .pressure_from_latency(latency_seconds)
            .max(hot_when.pressure_from_queue_depth(queue_depth))
            .max(hot_when.pressure_from_stall(stall_share))
    }
}

fn is_wanted(name: &str, wanted: &[String]) -> bool {
    if wanted.is_empty() {
        return !VIRTUAL_DEVICE_PREFIXES.iter().any(|prefix| name.starts_with(prefix));
    }
    wanted.iter().any(|disk| disk == name)
}

/// Reads the total from the first line of `/proc/pressure/io`, which is like `some avg10=0.00 … total=123`.
fn parse_stall_us(psi: &str) -> Option<u64> {
    let (_, total) = psi.lines().next()?.rsplit_once("total=")?;
    total.parse().ok()
}

/// How much a counter has grown. Some counters are 32 bits wide, and a window in which one wraps counts as idle.
fn increase(before: u64, after: u64) -> f64 {
    after.saturating_sub(before) as f64
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    const IDLE: DiskCounters = DiskCounters { requests: 0, request_ms: 0, busy_ms: 0, queue_ms: 0 };

    fn diskstats(sda: DiskCounters) -> String {
        let DiskCounters { requests, request_ms, busy_ms, queue_ms } = sda;
        format!("8 0 sda {requests} 0 0 {request_ms} 0 0 0 0 0 {busy_ms} {queue_ms}\n8 16 sdb 0 0 0 0 0 0 0 0 0 0 0")
    }

    fn psi(stall_ms: Option<u64>) -> String {
        stall_ms.map_or(String::new(), |ms| format!("some avg10=0.00 total={}\nfull total=0", ms * 1000))
    }

    /// The pressure on `disk` over one second in which the disk `sda` did this much, and `sdb` did nothing.
    fn pressure_on(disk: &str, sda: DiskCounters, stall_ms: Option<u64>) -> Option<f64> {
        let start = Instant::now();
        let wanted = [disk.to_string()];
        let before = Sample::parse(&diskstats(IDLE), &psi(stall_ms.and(Some(0))), &wanted, start);
        let after = Sample::parse(&diskstats(sda), &psi(stall_ms), &wanted, start + Duration::from_secs(1));
        after.pressure_since(&before, HotWhen::default())
    }

    #[test]
    fn each_signal_can_make_a_disk_hot() {
        let slow = DiskCounters { requests: 20, request_ms: 1000, busy_ms: 1000, queue_ms: 1000 };
        assert_eq!(pressure_on("sda", slow, None), Some(80.0));

        let deep_queue = DiskCounters { requests: 100_000, request_ms: 32_000, busy_ms: 1000, queue_ms: 32_000 };
        assert_eq!(pressure_on("sda", deep_queue, None), Some(80.0));

        let busy = DiskCounters { requests: 5000, request_ms: 1000, busy_ms: 1000, queue_ms: 1000 };
        assert_eq!(pressure_on("sda", busy, Some(500)), Some(80.0));
    }

    #[test]
    fn what_only_looks_like_load_is_cool() {
        let fast = DiskCounters { requests: 50_000, request_ms: 2000, busy_ms: 1000, queue_ms: 2000 };
        assert_eq!(pressure_on("sda", fast, Some(0)), Some(5.0), "an NVMe drive that is 100% busy");

        let nearly_idle = DiskCounters { requests: 1, request_ms: 150, busy_ms: 150, queue_ms: 150 };
        assert!(pressure_on("sda", nearly_idle, Some(0)) < Some(1.0), "one slow request");

        let overloaded = DiskCounters { requests: 20, request_ms: 9000, busy_ms: 1000, queue_ms: 90_000 };
        assert_eq!(pressure_on("sdb", overloaded, Some(1000)), Some(0.0), "a neighbour's load");
    }

    #[test]
    fn with_no_counters_the_pressure_is_unknown() {
        assert_eq!(pressure_on("gone", IDLE, None), None);
    }
}
