//! `gleaner-agent sweep` against the cron jobs that it replaces.

use std::fs::{self, File, FileTimes};
use std::io::Write;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use gleaner_e2e::disk::Disk;
use gleaner_e2e::fleet::policy;
use gleaner_e2e::process::run;
use gleaner_e2e::{binary, files};
use serde_json::json;

use crate::{at_least, at_most, mib, percentile};

const FOLDERS: usize = 256;
const ROUNDS: usize = 3;

/// An ext4 disk whose `cache` holds `count` one-block files with names like digests. A random half are over a week old.
pub fn stocked(count: usize, block: usize) -> Disk {
    let (inodes, size) = ((count + count / 8).to_string(), (count * (block + 512)) as u64 * 5 / 4);
    let disk =
        Disk::new(&["ext4", "-N", &inodes, "-b", &block.to_string(), "-E", "lazy_itable_init=0"], (size >> 20) + 256);
    let mut random = fastrand::Rng::with_seed(1);
    let mut old: Vec<bool> = (0..count).map(|n| n % 2 == 0).collect();
    random.shuffle(&mut old);
    (0..FOLDERS).for_each(|folder| fs::create_dir_all(disk.path().join(format!("cache/{folder:02x}"))).unwrap());
    for (n, old) in old.into_iter().enumerate() {
        let name = format!("cache/{:02x}/{:032x}{:032x}", n * FOLDERS / count, random.u128(..), random.u128(..));
        let used = files::days_ago(if old { 9 } else { 1 }) - Duration::from_micros(random.u64(..4 * 86_400_000_000));
        let mut file = File::create(disk.path().join(name)).unwrap();
        file.write_all(&[1; 100])
            .and_then(|()| file.set_times(FileTimes::new().set_accessed(used).set_modified(used)))
            .unwrap();
    }
    disk
}

/// A shell line, run in a directory that holds `cache`.
fn gleaner(eviction: serde_json::Value) -> String {
    let shard = json!({"name": "s", "path": "/cache", "directory": {}, "eviction": eviction});
    format!(
        "echo '{}' | '{}' sweep -f - --host-root .",
        policy("p", &[shard], json!({})),
        binary("gleaner-agent").display()
    )
}

fn by_age() -> String {
    gleaner(json!({"maxAge": "7d", "minAge": "0s"}))
}

fn by_size(keep: usize) -> String {
    gleaner(json!({"maxSize": keep, "headroomPercent": 0, "minAge": "0s"}))
}

/// Runs `line` on a fresh copy, checks that exactly the old half went, and returns the seconds and the peak memory.
fn time(original: &Disk, count: usize, line: &str, warm: bool) -> (f64, u64) {
    let (disk, scratch) = (original.copy(), tempfile::tempdir().unwrap());
    let shell = |line: &str, dir: &Path| run(Command::new("bash").args(["-c", line]).current_dir(dir));
    warm.then(|| shell("du -s cache", disk.path()));
    let (memory, began) = (scratch.path().join("memory"), Instant::now());
    run(Command::new("/usr/bin/time")
        .args(["-f", "%M", "-o"])
        .arg(&memory)
        .args(["bash", "-c", line])
        .current_dir(disk.path()));
    let seconds = began.elapsed().as_secs_f64();
    let left =
        shell("find cache -type f \\( -mtime +7 -printf 'old\\n' -o -printf 'new\\n' \\) | uniq -c", disk.path());
    assert_eq!(left.trim(), format!("{} new", count / 2), "after {line}");
    (seconds, fs::read_to_string(memory).unwrap().trim().parse::<u64>().unwrap() << 10)
}

pub fn against_cron() {
    const COUNT: usize = 400_000;
    let (original, keep) = (stocked(COUNT, 4096), COUNT / 2 * 4096);
    let sorted = format!(
        "find cache -type f -printf '%T@ %b %p\\n' | LC_ALL=C sort -rn | awk '(kept += $2 * 512) > {keep} {{ print $3 }}' | xargs rm"
    );
    let contenders = [
        ("gleaner by age", by_age()),
        ("find -delete", "find cache -type f -mtime +7 -delete".into()),
        ("systemd-tmpfiles", "echo \"e $PWD/cache - - - am:7d\" | systemd-tmpfiles --clean -".into()),
        ("gleaner by size", by_size(keep)),
        ("find | sort | xargs rm", sorted),
    ];
    for (warm, title) in [(false, "freshly mounted"), (true, "inodes already cached")] {
        let rounds: Vec<[(f64, u64); 5]> =
            (0..ROUNDS).map(|_| contenders.each_ref().map(|(_, line)| time(&original, COUNT, line, warm))).collect();
        let seconds = |index: usize| percentile(&mut rounds.iter().map(|round| round[index].0).collect::<Vec<_>>(), 50);
        let memory = |index: usize| mib(rounds.iter().map(|round| round[index].1).max().unwrap());
        println!("-- {title}; median of {ROUNDS}");
        for (index, (name, _)) in contenders.iter().enumerate() {
            println!("{name}: {:.2} s, {:.0} MiB", seconds(index), memory(index));
        }
        at_least("by age, times as fast as find", seconds(1) / seconds(0), 1.3);
        at_least("by age, times as fast as systemd-tmpfiles", seconds(2) / seconds(0), 1.3);
        at_least("by size, times as fast as find | sort | xargs rm", seconds(4) / seconds(3), 1.8);
        at_most("peak MiB", memory(0).max(memory(3)), 64.0);
    }
}

/// With 1 KiB blocks, so that four million files fit on a small machine.
pub fn growth() {
    let [small, large] = [400_000, 4_000_000].map(|count| {
        let original = stocked(count, 1024);
        let results = [by_age(), by_size(count / 2 * 1024)].map(|line| time(&original, count, &line, false));
        println!(
            "{count} files: by age {:.1} s, {:.0} MiB; by size {:.1} s, {:.0} MiB",
            results[0].0,
            mib(results[0].1),
            results[1].0,
            mib(results[1].1)
        );
        results
    });
    println!(
        "ten times the files take {:.1} times as long by age, and {:.1} by size",
        large[0].0 / small[0].0,
        large[1].0 / small[1].0
    );
    at_most("peak MiB at 4 million files", mib(large[0].1.max(large[1].1)), 64.0);
}
