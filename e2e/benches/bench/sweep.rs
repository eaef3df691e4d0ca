//! Measures `gleaner-agent sweep` against the cron jobs that it replaces.

use std::fs::{self, File, FileTimes};
use std::io::Write;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use gleaner_e2e::disk::Disk;
use gleaner_e2e::fleet::policy;
use gleaner_e2e::process::run;
use gleaner_e2e::{binary, files};
use serde_json::{Value, json};

use crate::figures::{at_least, at_most, median, mib};

const FOLDERS: usize = 256;
const ROUNDS: usize = 3;

/// Each file's age is raised by a random time up to this, which is four days.
const AGE_SPREAD_MICROS: u64 = 4 * 86_400_000_000;

/// Creates an ext4 disk whose `cache` holds `count` files of one block each, with names like digests. A random half of
/// them are over a week old.
pub fn disk_with_files(count: usize, block_bytes: usize) -> Disk {
    let inodes = (count + count / 8).to_string();
    let needed_bytes = (count * (block_bytes + 512)) as u64 * 5 / 4;
    let mkfs = ["ext4", "-N", &inodes, "-b", &block_bytes.to_string(), "-E", "lazy_itable_init=0"];
    let disk = Disk::new(&mkfs, (needed_bytes >> 20) + 256);
    for folder in 0..FOLDERS {
        fs::create_dir_all(disk.path().join(format!("cache/{folder:02x}"))).unwrap();
    }

    let mut random = fastrand::Rng::with_seed(1);
    let mut is_old_by_file: Vec<bool> = (0..count).map(|number| number % 2 == 0).collect();
    random.shuffle(&mut is_old_by_file);
    for (number, is_old) in is_old_by_file.into_iter().enumerate() {
        let folder = number * FOLDERS / count;
        let name = format!("cache/{folder:02x}/{:032x}{:032x}", random.u128(..), random.u128(..));
        let min_age_days = if is_old { 9 } else { 1 };
        let last_used = files::days_ago(min_age_days) - Duration::from_micros(random.u64(..AGE_SPREAD_MICROS));

        let mut file = File::create(disk.path().join(name)).unwrap();
        file.write_all(&[1; 100]).unwrap();
        file.set_times(FileTimes::new().set_accessed(last_used).set_modified(last_used)).unwrap();
    }
    disk
}

/// A shell script that sweeps `cache`, in the current directory, with these `eviction` limits.
fn sweep_script(agent: &Path, eviction: Value) -> String {
    let shard = json!({"name": "s", "path": "/cache", "directory": {}, "eviction": eviction});
    let manifest = policy("p", &[shard], json!({}));
    format!("echo '{manifest}' | '{}' sweep -f - --host-root .", agent.display())
}

fn sweep_by_age(agent: &Path) -> String {
    sweep_script(agent, json!({"maxAge": "7d", "minAge": "0s"}))
}

fn sweep_by_size(agent: &Path, keep_bytes: usize) -> String {
    sweep_script(agent, json!({"maxSize": keep_bytes, "headroomPercent": 0, "minAge": "0s"}))
}

/// Whether the disk's inodes are in the kernel's cache when a script starts.
#[derive(Clone, Copy, PartialEq, Eq)]
enum InodeCache {
    Cold,
    Warm,
}

/// What it cost to run a script.
pub struct Cost {
    pub seconds: f64,
    pub peak_mib: f64,
}

impl Cost {
    /// The median time and the highest peak of several runs.
    fn summarize(runs: &[Self]) -> Self {
        Self {
            seconds: median(runs.iter().map(|cost| cost.seconds)),
            peak_mib: runs.iter().map(|cost| cost.peak_mib).fold(0.0, f64::max),
        }
    }
}

/// Runs `script` on a fresh copy of a disk with `count` files, and checks that it removed exactly the old half.
fn measure(original: &Disk, count: usize, script: &str, inode_cache: InodeCache) -> Cost {
    let disk = original.copy();
    if inode_cache == InodeCache::Warm {
        run_shell("du -s cache", disk.path());
    }
    let cost = run_measured(script, disk.path());

    let count_by_age = "find cache -type f \\( -mtime +7 -printf 'old\\n' -o -printf 'new\\n' \\) | uniq -c";
    assert_eq!(run_shell(count_by_age, disk.path()).trim(), format!("{} new", count / 2), "after {script}");
    cost
}

/// Runs a shell script in `dir`.
pub fn run_measured(script: &str, dir: &Path) -> Cost {
    let scratch = tempfile::tempdir().unwrap();
    let memory_file = scratch.path().join("memory");
    let mut command = Command::new("/usr/bin/time");
    command.args(["-f", "%M", "-o"]).arg(&memory_file).args(["bash", "-c", script]).current_dir(dir);
    let began = Instant::now();
    run(&mut command);
    let seconds = began.elapsed().as_secs_f64();

    let peak_kib: u64 = fs::read_to_string(memory_file).unwrap().trim().parse().unwrap();
    Cost { seconds, peak_mib: mib(peak_kib << 10) }
}

fn run_shell(script: &str, dir: &Path) -> String {
    run(Command::new("bash").args(["-c", script]).current_dir(dir))
}

/// Compares sweeping by age and by size with the usual shell commands for each.
pub fn against_cron() {
    const FILES: usize = 400_000;
    const BLOCK_BYTES: usize = 4096;

    let agent = binary("gleaner-agent");
    let original = disk_with_files(FILES, BLOCK_BYTES);
    let keep_bytes = FILES / 2 * BLOCK_BYTES;
    let find_and_sort = format!(
        "find cache -type f -printf '%T@ %b %p\\n' | LC_ALL=C sort -rn \
         | awk '(kept += $2 * 512) > {keep_bytes} {{ print $3 }}' | xargs rm"
    );
    let scripts = [
        ("gleaner by age", sweep_by_age(&agent)),
        ("find -delete", "find cache -type f -mtime +7 -delete".into()),
        ("systemd-tmpfiles", "echo \"e $PWD/cache - - - am:7d\" | systemd-tmpfiles --clean -".into()),
        ("gleaner by size", sweep_by_size(&agent, keep_bytes)),
        ("find | sort | xargs rm", find_and_sort),
    ];

    for (inode_cache, title) in [(InodeCache::Cold, "freshly mounted"), (InodeCache::Warm, "inodes already cached")] {
        let mut runs_by_script: [Vec<Cost>; 5] = Default::default();
        for _ in 0..ROUNDS {
            for ((_, script), runs) in scripts.iter().zip(&mut runs_by_script) {
                runs.push(measure(&original, FILES, script, inode_cache));
            }
        }
        let costs = runs_by_script.map(|runs| Cost::summarize(&runs));

        println!("-- {title}; median of {ROUNDS}");
        for ((name, _), cost) in scripts.iter().zip(&costs) {
            println!("{name}: {:.2} s, {:.0} MiB", cost.seconds, cost.peak_mib);
        }
        let [by_age, find, tmpfiles, by_size, sort] = costs;
        at_least("by age, times as fast as find", find.seconds / by_age.seconds, 1.3);
        at_least("by age, times as fast as systemd-tmpfiles", tmpfiles.seconds / by_age.seconds, 1.3);
        at_least("by size, times as fast as find | sort | xargs rm", sort.seconds / by_size.seconds, 1.8);
        at_most("peak MiB", by_age.peak_mib.max(by_size.peak_mib), 64.0);
    }
}

/// Compares this build with the `gleaner-agent` that `BASELINE` names, such as the last release's.
pub fn against_baseline() {
    const FILES: usize = 400_000;
    const BLOCK_BYTES: usize = 4096;
    const PAIRS: usize = 8;

    let Some(baseline) = std::env::var_os("BASELINE") else {
        return println!("skipped: set BASELINE to the absolute path of another gleaner-agent");
    };
    let agents = [baseline.into(), binary("gleaner-agent")];
    let original = disk_with_files(FILES, BLOCK_BYTES);
    let by_age = agents.each_ref().map(|agent| sweep_by_age(agent));
    let by_size = agents.each_ref().map(|agent| sweep_by_size(agent, FILES / 2 * BLOCK_BYTES));

    for (title, scripts) in [("by age", by_age), ("by size", by_size)] {
        let mut runs_by_agent: [Vec<Cost>; 2] = Default::default();
        for pair in 0..PAIRS {
            // The two take turns at going first. Cached inodes leave the agent's own work as most of the time.
            for index in [pair % 2, 1 - pair % 2] {
                runs_by_agent[index].push(measure(&original, FILES, &scripts[index], InodeCache::Warm));
            }
        }
        let [old, new] = runs_by_agent.map(|runs| Cost::summarize(&runs));
        println!(
            "{title}: baseline {:.2} s, {:.0} MiB; this build {:.2} s, {:.0} MiB",
            old.seconds, old.peak_mib, new.seconds, new.peak_mib
        );
        at_least(&format!("{title}, times as fast as the baseline"), old.seconds / new.seconds, 0.95);
    }
}

/// Measures how a sweep's time and memory grow with ten times the files.
pub fn growth() {
    let small = measure_both_sweeps(400_000);
    let large = measure_both_sweeps(4_000_000);
    println!(
        "ten times the files take {:.1} times as long by age, and {:.1} by size",
        large.by_age.seconds / small.by_age.seconds,
        large.by_size.seconds / small.by_size.seconds
    );
    at_most("peak MiB at 4 million files", large.by_age.peak_mib.max(large.by_size.peak_mib), 64.0);
}

struct SweepCosts {
    by_age: Cost,
    by_size: Cost,
}

fn measure_both_sweeps(count: usize) -> SweepCosts {
    /// Blocks are small, so that four million files fit on a small machine.
    const BLOCK_BYTES: usize = 1024;

    let agent = binary("gleaner-agent");
    let original = disk_with_files(count, BLOCK_BYTES);
    let by_age = measure(&original, count, &sweep_by_age(&agent), InodeCache::Cold);
    let by_size = measure(&original, count, &sweep_by_size(&agent, count / 2 * BLOCK_BYTES), InodeCache::Cold);
    println!(
        "{count} files: by age {:.1} s, {:.0} MiB; by size {:.1} s, {:.0} MiB",
        by_age.seconds, by_age.peak_mib, by_size.seconds, by_size.peak_mib
    );
    SweepCosts { by_age, by_size }
}
