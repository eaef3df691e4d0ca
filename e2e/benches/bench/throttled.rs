//! Compares the `Targeted` mode with a `Uniform` one that ignores pressure, using real agents on throttled disks.
//!
//! fio plays each node's foreground work, and the hook `segments.sh` plays the engine whose garbage is reclaimed.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use gleaner_e2e::disk::Mounted;
use gleaner_e2e::fleet::{Fleet, never_hot, policy};
use gleaner_e2e::process::{self, Daemon};
use gleaner_e2e::prometheus::{Exporter, Prometheus, target};
use gleaner_e2e::{files, project_path, wait_until};
use serde_json::{Value, json};

use crate::figures::{at_least, at_most, mib};

const NODES: [&str; 8] = ["n0", "n1", "n2", "n3", "n4", "n5", "n6", "n7"];

/// The indexes of the nodes whose foreground work saturates the disk.
const HOT_NODES: [usize; 2] = [1, 5];

/// The mean percentage of garbage on each node. Each of the node's segments is within ten points of that.
type GarbagePercents = [u64; NODES.len()];
const SKEWED_GARBAGE: GarbagePercents = [80, 70, 55, 40, 30, 25, 20, 20];
const EVEN_GARBAGE: GarbagePercents = [42; 8];

const SEGMENTS_PER_NODE: usize = 40;
const SEGMENT_MIB: usize = 8;
const TRIAL_DURATION: Duration = Duration::from_secs(60);

/// Each disk's limits, by their names in the blkio controller.
const THROTTLE_LIMITS: [(&str, u64); 4] =
    [("read_bps", 12 << 20), ("write_bps", 12 << 20), ("read_iops", 300), ("write_iops", 300)];

pub fn run() {
    if !Path::new("/sys/fs/cgroup/blkio/blkio.throttle.read_bps_device").exists() {
        println!("skipped, as it needs the blkio controller of cgroups v1");
        return;
    }
    let baseline_p99_ms = run_trial(SKEWED_GARBAGE, "Observe").hot_p99_ms;
    println!("no GC: p99 on the hot nodes is {baseline_p99_ms:.0} ms");

    for (name, garbage) in [("skewed", SKEWED_GARBAGE), ("even", EVEN_GARBAGE)] {
        println!("-- {name}: mean garbage by node {garbage:?} percent; nodes {HOT_NODES:?} are hot");
        let uniform = run_trial(garbage, "Uniform");
        uniform.print("Uniform");
        let targeted = run_trial(garbage, "Targeted");
        targeted.print("Targeted");

        let catch_up_seconds = targeted.seconds_to_reclaim(uniform.reclaimed_bytes());
        at_least("times uniform's bytes an hour", targeted.reclaimed_bytes() / uniform.reclaimed_bytes(), 1.3);
        at_most("share of uniform's time to free as much", catch_up_seconds / TRIAL_DURATION.as_secs_f64(), 0.8);
        at_most("hot p99 over that with no GC", targeted.hot_p99_ms / baseline_p99_ms, 1.1);
    }
}

/// An ext4 filesystem on a loop device that sits on a second, throttled loop device. The upper device's counters then
/// show the waiting, as those of a slow disk would.
struct SlowDisk {
    mounted: Option<Mounted>,
    /// The loop devices that have been attached, lower one first. They are recorded one by one, so that a panic during
    /// the setup leaves none behind.
    devices: Vec<String>,
}

impl SlowDisk {
    /// Creates and mounts the disk, which is not throttled yet.
    fn new(image: &Path, mount_point: &Path) -> Self {
        File::create(image).unwrap().set_len(512 << 20).unwrap();
        let lower = attach_loop_device(image, "--direct-io=off");
        let mut disk = Self { mounted: None, devices: vec![lower.clone()] };
        let upper = attach_loop_device(Path::new(&lower), "--direct-io=on");
        disk.devices.push(upper.clone());

        process::run(Command::new("mkfs.ext4").args(["-q", "-E", "lazy_itable_init=0,lazy_journal_init=0", &upper]));
        disk.mounted = Some(Mounted::new(&[&upper], mount_point));
        disk
    }

    fn set_throttled(&self, is_throttled: bool) {
        let lower_name = self.devices[0].trim_start_matches("/dev/");
        let device_number = fs::read_to_string(format!("/sys/block/{lower_name}/dev")).unwrap();
        for (name, limit) in THROTTLE_LIMITS {
            // Writing zero removes a limit.
            let value = if is_throttled { limit } else { 0 };
            let file = format!("/sys/fs/cgroup/blkio/blkio.throttle.{name}_device");
            fs::write(file, format!("{} {value}", device_number.trim())).unwrap();
        }
    }
}

impl Drop for SlowDisk {
    fn drop(&mut self) {
        self.set_throttled(false);
        self.mounted = None;
        for device in self.devices.iter().rev() {
            let _ = Command::new("losetup").args(["--detach", device]).status();
        }
    }
}

/// Returns the new device's path.
fn attach_loop_device(backing_file: &Path, direct_io_flag: &str) -> String {
    let output = process::run(Command::new("losetup").args(["--find", "--show", direct_io_flag]).arg(backing_file));
    output.trim().to_string()
}

/// A running fio, which does one node's foreground work.
struct Foreground {
    fio: Daemon,
    report_file: PathBuf,
}

impl Foreground {
    /// Starts random reads on the node at index `node`. `phase` names the file of fio's report.
    fn start(fleet: &Fleet, node: usize, phase: &str, seconds: u64) -> Self {
        let report_file = fleet.dir().join(format!("{phase}-{node}.json"));
        let mut command = Command::new("fio");
        command.args(["--name", "foreground", "--thread", "--size", "16M", "--rw", "randread", "--direct", "1"]);
        command.args(["--ioengine", "libaio", "--time_based", "--output-format", "json"]);
        if HOT_NODES.contains(&node) {
            command.args(["--iodepth", "32"]);
        } else {
            command.args(["--rate_iops", "20"]);
        }
        command.args(["--runtime", &seconds.to_string()]);
        command.arg("--output").arg(&report_file);
        command.arg("--filename").arg(fleet.path(NODES[node], "cache/foreground"));
        Self { fio: Daemon::start(&mut command, fleet.dir(), "fio"), report_file }
    }

    /// Waits for fio to end, and returns the p99 latency of its reads.
    fn wait_for_p99_ms(&mut self) -> f64 {
        wait_until("fio to end", || self.fio.exited().is_some());
        let report: Value = serde_json::from_str(&fs::read_to_string(&self.report_file).unwrap()).unwrap();
        report["jobs"][0]["read"]["clat_ns"]["percentile"]["99.000000"].as_f64().unwrap() / 1e6
    }
}

/// The fleet's progress at one moment of a trial.
struct Sample {
    /// The time since the first grant.
    seconds: f64,
    reclaimed_bytes: f64,
}

/// What one trial measured.
struct Trial {
    timeline: Vec<Sample>,
    /// The p99 latency of the foreground work, on the hot node where it was worst.
    hot_p99_ms: f64,
    jobs: f64,
    status_writes: f64,
}

impl Trial {
    fn reclaimed_bytes(&self) -> f64 {
        self.timeline.last().unwrap().reclaimed_bytes
    }

    /// How long the fleet took to reclaim `bytes`. It is infinite if the fleet never did.
    fn seconds_to_reclaim(&self, bytes: f64) -> f64 {
        let sample = self.timeline.iter().find(|sample| sample.reclaimed_bytes >= bytes);
        sample.map_or(f64::INFINITY, |sample| sample.seconds)
    }

    fn print(&self, mode: &str) {
        let reclaimed_mib = mib(self.reclaimed_bytes() as u64);
        let writes_per_job = self.status_writes / self.jobs;
        println!(
            "{mode}: {reclaimed_mib:.0} MiB in {} jobs, {writes_per_job:.1} status writes a job; hot p99 {:.0} ms",
            self.jobs, self.hot_p99_ms
        );
    }
}

/// Runs a new fleet under the scheduling `mode`. Trials with the same `garbage` start from identical disks.
fn run_trial(garbage: GarbagePercents, mode: &str) -> Trial {
    let mut fleet = Fleet::new(&NODES);
    let mut random = fastrand::Rng::with_seed(1);
    let mut disks = Vec::new();
    for (node, garbage_percent) in NODES.into_iter().zip(garbage) {
        disks.push(create_disk(&fleet, node, garbage_percent, &mut random));
        start_agent(&mut fleet, node);
    }
    let mut foregrounds: Vec<Foreground> =
        (0..NODES.len()).map(|node| Foreground::start(&fleet, node, "warm-up", 300)).collect();

    let exporter = Exporter::start(fleet.dir(), "all", "127.0.0.1");
    let targets = NODES.map(|node| target(&exporter.address(), json!({"node": node})));
    let prometheus = Prometheus::start_with_interval(fleet.dir(), "5s", &targets);
    let _controller = fleet.start_controller(&["--prometheus-url", &prometheus.url()]);
    fleet.apply(&trial_policy(mode));
    wait_until("the first job", || {
        if mode == "Observe" { fleet.skips("p") == "Observing=8" } else { !fleet.jobs().is_empty() }
    });

    // Each hot node gets a new fio, whose report covers only the trial. The old ones stop once the new ones have
    // started.
    let began = Instant::now();
    let mut warm_ups = Vec::new();
    for node in HOT_NODES {
        let measured = Foreground::start(&fleet, node, "measured", TRIAL_DURATION.as_secs());
        warm_ups.push(std::mem::replace(&mut foregrounds[node], measured));
    }
    drop(warm_ups);

    let fleet_total = |metric: &str| fleet.agents.values().map(|agent| agent.wait_for_metric(metric, "")).sum::<f64>();
    let mut timeline = Vec::new();
    while began.elapsed() < TRIAL_DURATION {
        sleep(Duration::from_millis(500));
        timeline.push(Sample {
            seconds: began.elapsed().as_secs_f64(),
            reclaimed_bytes: fleet_total("gleaner_shard_reclaimed_bytes_total"),
        });
    }
    let jobs = fleet_total("gleaner_shard_jobs_total");
    let status_writes = fleet_total("gleaner_agent_api_writes_total");
    let hot_p99_ms = HOT_NODES.into_iter().map(|node| foregrounds[node].wait_for_p99_ms()).fold(0.0, f64::max);

    for disk in &disks {
        disk.set_throttled(false);
    }
    fleet.agents.clear();
    Trial { timeline, hot_p99_ms, jobs, status_writes }
}

/// Mounts a throttled disk as the node's cache, with a file for fio and the segments for the hook.
fn create_disk(fleet: &Fleet, node: &str, mean_garbage_percent: u64, random: &mut fastrand::Rng) -> SlowDisk {
    let cache = fleet.path(node, "cache");
    let disk = SlowDisk::new(&fleet.path(node, "image"), &cache);
    files::write(cache.join("foreground"), 16 << 20, 0);
    for number in 0..SEGMENTS_PER_NODE {
        let garbage_percent = random.u64(mean_garbage_percent - 10..=mean_garbage_percent + 10);
        files::write(cache.join(format!("dirty/{garbage_percent}-{number}")), SEGMENT_MIB << 20, 0);
    }
    rustix::fs::syncfs(File::open(&cache).unwrap()).unwrap();
    disk.set_throttled(true);
    disk
}

/// Starts the node's agent, with a hook that compacts the segments in that node's cache.
fn start_agent(fleet: &mut Fleet, node: &str) {
    let script = project_path("e2e/benches/bench/segments.sh");
    let cache = fleet.path(node, "cache");
    let action = |verb: &str| json!({"command": [script, verb, cache]});
    let hook = json!({"name": "compact", "run": action("run"), "survey": action("survey"), "interval": "0s"});
    fleet.define_hooks(&json!([hook]));
    fleet.start_agents(&[node]);
}

fn trial_policy(mode: &str) -> Value {
    let ignores_pressure = mode == "Uniform";
    // The stall signal is always off, because PSI is for a whole kernel and these nodes share one.
    let hot_when = if ignores_pressure { never_hot() } else { json!({"stallPercent": 0}) };
    let sensitivity_percent = if ignores_pressure { 0 } else { 100 };

    let shard = json!({"name": "s", "path": "/cache", "hook": {"name": "compact"}, "hotWhen": hot_when});
    let scheduling = json!({
        "mode": mode,
        "fleetTokens": 2,
        "rescoreInterval": "10s",
        "nodeTokens": {"sensitivityPercent": sensitivity_percent},
    });
    policy("p", &[shard], json!({"scheduling": scheduling}))
}
