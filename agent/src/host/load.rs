//! How busy the disks under a shard are, from the kernel's own counters.

use std::collections::HashMap;
use std::fs;
use std::time::{Duration, Instant};

use gleaner_crds::shard::HotWhen;

use super::mounts::Mount;

/// Counters tick in milliseconds, so a shorter window is mostly noise.
const SHORTEST_WINDOW: Duration = Duration::from_millis(100);
/// On a disk that is in use less than this, one slow request would pass for load.
const LATENCY_COUNTS_FROM: f64 = 0.2;

#[derive(Clone, Copy, Debug, Default)]
struct Disk {
    requests: u64,
    request_ms: u64,
    busy_ms: u64,
    queue_ms: u64,
}

#[derive(Clone, Debug)]
struct Sample {
    at: Instant,
    disks: HashMap<String, Disk>,
    /// Absent on a kernel without PSI.
    stall_us: Option<u64>,
}

#[derive(Debug)]
pub struct Load {
    /// Where none is known, the node's busiest disk stands in.
    pub disks: Vec<String>,
    in_memory: bool,
    hot_when: HotWhen,
    last: Sample,
    foreground: (Option<f64>, Instant),
    /// What the shard's last job added to that.
    pub of_job: Option<f64>,
}

impl Load {
    pub fn new(mount: Option<&Mount>, hot_when: HotWhen) -> Self {
        let disks = mount.map(Mount::disks).unwrap_or_default();
        let in_memory = mount.is_some_and(|mount| matches!(&*mount.kind, "tmpfs" | "ramfs"));
        Self {
            last: Sample::take(&disks),
            disks,
            in_memory,
            hot_when,
            foreground: (None, Instant::now()),
            of_job: None,
        }
    }

    /// The latest reading that no job of this shard's had a part in. `None` where the kernel shows neither disks nor PSI.
    pub fn foreground(&self) -> Option<f64> {
        self.foreground.0
    }

    pub fn foreground_age(&self) -> Duration {
        self.foreground.1.elapsed()
    }

    /// Reads the pressure since the last reading, during which the shard ran no job.
    pub fn measure(&mut self) -> Option<f64> {
        self.foreground = (self.read(), Instant::now());
        self.foreground.0
    }

    /// Reads the pressure since the last reading, during which it ran one.
    pub fn measure_with_job(&mut self) -> Option<f64> {
        let total = self.read();
        self.of_job = total.zip(self.foreground.0).map(|(total, foreground)| (total - foreground).max(0.0));
        total
    }

    /// Closes the window that a job ended in, so that what the job did is no reason to refuse the next one.
    pub fn job_ended(&mut self) {
        if self.window() >= 2 * SHORTEST_WINDOW {
            self.measure_with_job();
        }
        self.restart();
    }

    /// It waits if the last reading was only just now.
    fn read(&mut self) -> Option<f64> {
        std::thread::sleep(SHORTEST_WINDOW.saturating_sub(self.window()));
        let before = std::mem::replace(&mut self.last, Sample::take(&self.disks));
        if self.in_memory { Some(0.0) } else { pressure(&before, &self.last, self.hot_when) }
    }

    /// Starts a new window, and drops what the last one held.
    pub fn restart(&mut self) {
        self.last = Sample::take(&self.disks);
    }

    pub fn window(&self) -> Duration {
        self.last.at.elapsed()
    }
}

impl Sample {
    fn take(wanted: &[String]) -> Self {
        let read = |path| fs::read_to_string(path).unwrap_or_default();
        Self::parse(&read("/proc/diskstats"), &read("/proc/pressure/io"), wanted, Instant::now())
    }

    fn parse(diskstats: &str, psi: &str, wanted: &[String], at: Instant) -> Self {
        let disk = |line: &str| {
            let mut fields = line.split_whitespace().skip(2);
            let name = fields.next()?;
            let real = !["loop", "ram", "zram"].iter().any(|prefix| name.starts_with(prefix));
            if !if wanted.is_empty() { real } else { wanted.iter().any(|disk| disk == name) } {
                return None;
            }
            let numbers: Vec<u64> = fields.map_while(|field| field.parse().ok()).collect();
            let [reads, _, _, read_ms, writes, _, _, write_ms, _, busy_ms, queue_ms, ..] = numbers[..] else {
                return None;
            };
            Some((
                name.to_string(),
                Disk { requests: reads + writes, request_ms: read_ms + write_ms, busy_ms, queue_ms },
            ))
        };
        let stall_us = psi.lines().next().and_then(|some| some.rsplit_once("total=")?.1.parse().ok());
        Self { at, disks: diskstats.lines().filter_map(disk).collect(), stall_us }
    }
}

/// The same three signals that the controller asks Prometheus for.
fn pressure(before: &Sample, after: &Sample, hot_when: HotWhen) -> Option<f64> {
    let window_ms = (after.at - before.at).as_secs_f64() * 1000.0;
    // Some counters are 32 bits wide. One reading across a wrap counts as idle.
    let since = |then: u64, now: u64| now.saturating_sub(then) as f64;
    let stall = before.stall_us.zip(after.stall_us).map(|(then, now)| since(then, now) / 1000.0 / window_ms);
    let by_disk = after.disks.iter().filter_map(|(name, now)| {
        let then = before.disks.get(name)?;
        let busy = (since(then.busy_ms, now.busy_ms) / window_ms).min(1.0);
        let latency = since(then.request_ms, now.request_ms) / since(then.requests, now.requests).max(1.0) / 1000.0;
        let signals = [
            hot_when.of_latency(if busy > LATENCY_COUNTS_FROM { latency } else { 0.0 }),
            hot_when.of_queue_depth(since(then.queue_ms, now.queue_ms) / window_ms),
            hot_when.of_stall(stall.unwrap_or(0.0) * busy),
        ];
        signals.into_iter().reduce(f64::max)
    });
    by_disk.reduce(f64::max).or(stall.map(|stall| hot_when.of_stall(stall)))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One second in which `sda` did this much, and `sdb` nothing.
    fn second(disk: &str, [requests, request_ms, busy_ms, queue_ms]: [u64; 4], stall_ms: Option<u64>) -> Option<f64> {
        let (start, wanted) = (Instant::now(), [disk.to_string()]);
        let idle = "0 0 0 0 0 0 0 0 0 0 0";
        let psi = |ms: Option<u64>| {
            ms.map_or(String::new(), |ms| format!("some avg10=0.00 total={}\nfull total=0", ms * 1000))
        };
        let before =
            Sample::parse(&format!("8 0 sda {idle}\n8 16 sdb {idle}"), &psi(stall_ms.map(|_| 0)), &wanted, start);
        let stats = format!("8 0 sda {requests} 0 0 {request_ms} 0 0 0 0 0 {busy_ms} {queue_ms}\n8 16 sdb {idle}");
        let after = Sample::parse(&stats, &psi(stall_ms), &wanted, start + Duration::from_secs(1));
        pressure(&before, &after, HotWhen::default())
    }

    #[test]
    fn each_signal_can_make_a_disk_hot() {
        assert_eq!(second("sda", [20, 1000, 1000, 1000], None), Some(80.0));
        assert_eq!(second("sda", [100_000, 32_000, 1000, 32_000], None), Some(80.0));
        assert_eq!(second("sda", [5000, 1000, 1000, 1000], Some(500)), Some(80.0));
    }

    #[test]
    fn what_only_looks_like_load_is_cool() {
        assert_eq!(second("sda", [50_000, 2000, 1000, 2000], Some(0)), Some(5.0), "an NVMe drive that is 100% busy");
        assert!(second("sda", [1, 150, 150, 150], Some(0)) < Some(1.0), "one slow request");
        assert_eq!(second("sdb", [20, 9000, 1000, 90_000], Some(1000)), Some(0.0), "a neighbour's load");
    }

    #[test]
    fn with_no_counters_the_pressure_is_unknown() {
        assert_eq!(second("gone", [0; 4], None), None);
    }
}
