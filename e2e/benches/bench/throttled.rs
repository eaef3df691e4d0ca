//! Real agents on throttled disks under fio, targeted against pressure-blind uniform.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use gleaner_e2e::disk::Mounted;
use gleaner_e2e::fleet::{Fleet, never_hot, policy};
use gleaner_e2e::process::{Daemon, run as run_command};
use gleaner_e2e::prometheus::{Exporter, Prometheus, target};
use gleaner_e2e::{files, project, wait_until};
use serde_json::{Value, json};

use crate::{at_least, at_most, mib};

const NODES: [&str; 8] = ["n0", "n1", "n2", "n3", "n4", "n5", "n6", "n7"];
const HOT: [usize; 2] = [1, 5];
/// The mean share of garbage on each node. Its segments lie within ten points of that.
const SKEWED: [u64; 8] = [80, 70, 55, 40, 30, 25, 20, 20];
const EVEN: [u64; 8] = [42; 8];
const SEGMENTS: usize = 40;
const SEGMENT_MIB: usize = 8;
const WINDOW: Duration = Duration::from_secs(60);
const LIMITS: [(&str, u64); 4] =
    [("read_bps", 12 << 20), ("write_bps", 12 << 20), ("read_iops", 300), ("write_iops", 300)];

/// ext4 on a loop device that sits on a second, throttled one. The upper device's
/// counters then show the waiting, as those of a slow disk would.
struct SlowDisk {
    mounted: Option<Mounted>,
    devices: Vec<String>,
}

impl SlowDisk {
    fn new(image: &Path, at: &Path) -> Self {
        File::create(image).unwrap().set_len(512 << 20).unwrap();
        let attach = |below: &Path, direct| {
            run_command(Command::new("losetup").args(["--find", "--show", direct]).arg(below)).trim().to_string()
        };
        let mut disk = Self { mounted: None, devices: vec![attach(image, "--direct-io=off")] };
        disk.devices.push(attach(disk.devices[0].as_ref(), "--direct-io=on"));
        run_command(Command::new("mkfs.ext4").args([
            "-q",
            "-E",
            "lazy_itable_init=0,lazy_journal_init=0",
            &disk.devices[1],
        ]));
        disk.mounted = Some(Mounted::new(&[&disk.devices[1]], at));
        disk
    }

    fn throttle(&self, on: bool) {
        let number = fs::read_to_string(format!("/sys/block/{}/dev", &self.devices[0]["/dev/".len()..])).unwrap();
        for (limit, value) in LIMITS {
            let file = format!("/sys/fs/cgroup/blkio/blkio.throttle.{limit}_device");
            fs::write(file, format!("{} {}", number.trim(), if on { value } else { 0 })).unwrap();
        }
    }
}

impl Drop for SlowDisk {
    fn drop(&mut self) {
        self.throttle(false);
        self.mounted = None;
        self.devices.iter().rev().for_each(|device| _ = Command::new("losetup").args(["--detach", device]).status());
    }
}

struct Outcome {
    /// Seconds since the first grant, and bytes reclaimed by then.
    timeline: Vec<(f64, f64)>,
    hot_p99_ms: f64,
    jobs: f64,
    status_writes: f64,
}

impl Outcome {
    fn bytes(&self) -> f64 {
        self.timeline.last().unwrap().1
    }
}

fn fio(fleet: &Fleet, node: usize, name: &str, seconds: u64) -> (Daemon, PathBuf) {
    let (mut fio, output) = (Command::new("fio"), fleet.dir().join(format!("{name}-{node}.json")));
    fio.args("--name foreground --thread --size 16M --rw randread --direct 1 --ioengine libaio --time_based --output-format json".split(' '));
    fio.args(if HOT.contains(&node) { ["--iodepth", "32"] } else { ["--rate_iops", "20"] });
    fio.args(["--runtime", &seconds.to_string(), "--output"])
        .arg(&output)
        .arg("--filename")
        .arg(fleet.path(NODES[node], "cache/foreground"));
    (Daemon::start(&mut fio, fleet.dir(), "fio"), output)
}

/// One minute under `mode`, from identical disks.
fn trial(garbage: [u64; 8], mode: &str) -> Outcome {
    let (mut fleet, mut random) = (Fleet::new(&NODES), fastrand::Rng::with_seed(1));
    let (engine, mut disks) = (project("e2e/benches/bench/segments.sh"), Vec::new());
    for (node, mean) in NODES.into_iter().zip(garbage) {
        let (cache, disk) =
            (fleet.path(node, "cache"), SlowDisk::new(&fleet.path(node, "image"), &fleet.path(node, "cache")));
        files::write(cache.join("foreground"), 16 << 20, 0);
        (0..SEGMENTS).for_each(|n| {
            files::write(cache.join(format!("dirty/{}-{n}", random.u64(mean - 10..=mean + 10))), SEGMENT_MIB << 20, 0)
        });
        rustix::fs::syncfs(File::open(&cache).unwrap()).unwrap();
        disk.throttle(true);
        disks.push(disk);
        let action = |verb: &str| json!({"command": [engine, verb, cache]});
        fleet.define_hooks(
            &json!([{"name": "clean", "run": action("run"), "survey": action("survey"), "interval": "0s"}]),
        );
        fleet.start_agents(&[node]);
    }
    let mut warm_up: Vec<_> = (0..NODES.len()).map(|node| fio(&fleet, node, "warm-up", 300)).collect();
    let exporter = Exporter::start(fleet.dir(), "all", "127.0.0.1");
    let targets = NODES.map(|node| target(&exporter.address(), json!({"node": node})));
    let prometheus = Prometheus::scraping(fleet.dir(), "5s", &targets);
    let _controller = fleet.controller(&["--prometheus-url", &prometheus.url()]);

    // PSI is for a whole kernel, and these nodes share one.
    let (hot_when, sensitivity) = if mode == "Uniform" { (never_hot(), 0) } else { (json!({"stallPercent": 0}), 100) };
    let shard = json!({"name": "s", "path": "/cache", "hook": {"name": "clean"}, "hotWhen": hot_when});
    let scheduling = json!({"mode": mode, "fleetTokens": 2, "rescoreInterval": "10s", "nodeTokens": {"sensitivityPercent": sensitivity}});
    fleet.apply(&policy("p", &[shard], json!({"scheduling": scheduling})));
    wait_until("the first job", || {
        if mode == "Observe" { fleet.skips("p") == "Observing=8" } else { !fleet.jobs().is_empty() }
    });

    let began = Instant::now();
    let measured: Vec<_> = HOT
        .iter()
        .map(|node| std::mem::replace(&mut warm_up[*node], fio(&fleet, *node, "measured", WINDOW.as_secs())))
        .collect();
    drop(measured);
    let sum = |metric: &str| fleet.agents.values().map(|agent| agent.metric(metric, "")).sum::<f64>();
    let mut timeline = Vec::new();
    while began.elapsed() < WINDOW {
        sleep(Duration::from_millis(500));
        timeline.push((began.elapsed().as_secs_f64(), sum("gleaner_shard_reclaimed_bytes_total")));
    }
    let (jobs, status_writes) = (sum("gleaner_shard_jobs_total"), sum("gleaner_agent_api_writes_total"));
    let p99s = HOT.map(|node| {
        let (fio, output) = &mut warm_up[node];
        wait_until("fio to end", || fio.exited().is_some());
        let report: Value = serde_json::from_str(&fs::read_to_string(output).unwrap()).unwrap();
        report["jobs"][0]["read"]["clat_ns"]["percentile"]["99.000000"].as_f64().unwrap() / 1e6
    });
    disks.iter().for_each(|disk| disk.throttle(false));
    fleet.agents.clear();
    Outcome { timeline, hot_p99_ms: p99s[0].max(p99s[1]), jobs, status_writes }
}

pub fn run() {
    if !Path::new("/sys/fs/cgroup/blkio/blkio.throttle.read_bps_device").exists() {
        return println!("skipped, as it needs the blkio controller of cgroups v1");
    }
    let quiet = trial(SKEWED, "Observe").hot_p99_ms;
    println!("no GC: p99 on the hot nodes is {quiet:.0} ms");
    for (name, garbage) in [("skewed", SKEWED), ("even", EVEN)] {
        println!("-- {name}: mean garbage by node {garbage:?} percent; nodes {HOT:?} are hot");
        let [uniform, targeted] = ["Uniform", "Targeted"].map(|mode| {
            let outcome = trial(garbage, mode);
            let (bytes, writes) = (mib(outcome.bytes() as u64), outcome.status_writes / outcome.jobs);
            println!(
                "{mode}: {bytes:.0} MiB in {} jobs, {writes:.1} status writes a job; hot p99 {:.0} ms",
                outcome.jobs, outcome.hot_p99_ms
            );
            outcome
        });
        let caught_up = targeted
            .timeline
            .iter()
            .find(|(_, bytes)| *bytes >= uniform.bytes())
            .map_or(f64::INFINITY, |(seconds, _)| *seconds);
        at_least("times uniform's bytes an hour", targeted.bytes() / uniform.bytes(), 1.3);
        at_most("share of uniform's time to free as much", caught_up / WINDOW.as_secs_f64(), 0.8);
        at_most("hot p99 over that with no GC", targeted.hot_p99_ms / quiet, 1.1);
    }
}
