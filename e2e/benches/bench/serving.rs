//! Measures the store's server: against nginx, with a million blobs, during compaction, and across a pool.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use gleaner_e2e::cache::{Client, StoreProcess, blob, cas, store};
use gleaner_e2e::disk::Disk;
use gleaner_e2e::pool::Pool;
use gleaner_e2e::process::{self, Daemon};
use gleaner_e2e::relay::free_address;
use gleaner_e2e::wait_until;
use gleaner_store::{Dir, Key, Kind, Limits, Store, system_clock};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::figures::{at_least, at_most, median, percentile};
use crate::wrk::Script;

const ROUNDS: u64 = 5;

/// The number of new blobs that are prepared for each round of PUTs. It is more than a server can take in that time.
const PUTS_PER_ROUND: u64 = 300_000;

/// The medians of a figure, of the figure that it is compared with, and of their ratio in each round.
struct Comparison {
    subject: f64,
    baseline: f64,
    ratio: f64,
}

/// Takes two measurements in turn, several times. Each closure is given the number of the round.
fn compare(mut measure_subject: impl FnMut(u64) -> f64, mut measure_baseline: impl FnMut(u64) -> f64) -> Comparison {
    let mut subjects = Vec::new();
    let mut baselines = Vec::new();
    let mut ratios = Vec::new();
    for round in 0..ROUNDS {
        let subject = measure_subject(round);
        let baseline = measure_baseline(round);
        subjects.push(subject);
        baselines.push(baseline);
        ratios.push(subject / baseline);
    }
    Comparison { subject: median(subjects), baseline: median(baselines), ratio: median(ratios) }
}

/// Compares the store's throughput with that of nginx serving files.
pub fn against_nginx() {
    let dir = tempfile::tempdir().unwrap();
    let (_nginx_daemon, nginx) = start_nginx(dir.path());
    let shard = store(json!({"eviction": {"maxSize": "32Gi"}, "store": {"memory": "1Gi"}}));
    let gleaner = StoreProcess::start(dir.path(), &shard, &[]);

    for (name, count, size, target) in [("4 KiB GET", 10_000, 4096, 1.0), ("1 MiB GET", 200, 1 << 20, 0.7)] {
        let paths = upload_blobs(&[&gleaner, &nginx], count, size);
        let script = Script::get(dir.path(), &paths);
        let get_rate = |url: &str| script.run(url, 4).per_second;
        let Comparison { subject, baseline, ratio } = compare(|_| get_rate(&gleaner.url), |_| get_rate(&nginx.url));
        at_least(&format!("{name}: {subject:.0} a second against {baseline:.0}"), ratio, target);
    }

    let put_rate = |url: &str, round: u64| {
        let seeds = (round + 1) * PUTS_PER_ROUND..(round + 2) * PUTS_PER_ROUND;
        Script::put(dir.path(), seeds, 4096).run(url, 3).per_second
    };
    let Comparison { subject, baseline, ratio } =
        compare(|round| put_rate(&gleaner.url, round), |round| put_rate(&nginx.url, round));
    at_least(&format!("4 KiB PUT: {subject:.0} a second against {baseline:.0}"), ratio, 2.0);
}

/// Starts nginx as a WebDAV server for the files in `dir`. Returns the process and a client for it.
fn start_nginx(dir: &Path) -> (Daemon, Client) {
    let address = free_address();
    let temp_paths =
        ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|kind| format!("{kind}_temp_path tmp;")).concat();
    let config = format!(
        "daemon off; user root; worker_processes auto; pid nginx.pid; events {{}} http {{ access_log off; sendfile on; \
         tcp_nopush on; keepalive_requests 1000000000; client_max_body_size 0; {temp_paths} \
         server {{ listen {address} reuseport; root files; dav_methods PUT; create_full_put_path on; }} }}"
    );
    fs::write(dir.join("nginx.conf"), config).unwrap();

    let mut command = Command::new("nginx");
    command.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(dir);
    let daemon = Daemon::start(&mut command, dir, "nginx");
    let client = Client::new(&format!("http://{address}"), None);
    wait_until("nginx", || client.status("GET", "/none") == 404);
    (daemon, client)
}

/// Uploads the same `count` blobs through each client, and returns their paths.
fn upload_blobs(clients: &[&Client], count: u64, size: usize) -> Vec<String> {
    let mut paths = Vec::new();
    for seed in 0..count {
        let content = blob(seed, size);
        let path = cas(&content);
        for client in clients {
            let (status, _) = client.try_put(&path, &content);
            assert!([200, 201].contains(&status));
        }
        paths.push(path);
    }
    paths
}

/// Writes `count` blobs straight into a store below `root`, and deletes each one whose seed `should_keep` rejects.
/// Returns the paths of the blobs that are left.
fn fill_store(root: &Path, count: u64, size: usize, should_keep: impl Fn(u64) -> bool) -> Vec<String> {
    let store_dir = root.join("cache/store");
    fs::create_dir_all(&store_dir).unwrap();
    let store = Store::open(Dir::at(&store_dir).unwrap(), Limits::new(8 << 30), system_clock()).unwrap();

    let mut paths = Vec::new();
    for seed in 0..count {
        let content = blob(seed, size);
        let path = cas(&content);
        let key = Key::new(Kind::Content, "", digest_of(&path)).unwrap();
        store.put(&key, 0, &content).unwrap();
        let is_removed = !should_keep(seed) && store.remove(&key).unwrap();
        if !is_removed {
            paths.push(path);
        }
    }
    store.close().unwrap();
    paths
}

fn digest_of(cas_path: &str) -> &str {
    cas_path.strip_prefix("/cas/").unwrap()
}

/// Measures how soon a store of a million blobs serves after a kill, against `du` over as many files. It also measures
/// the store's memory.
pub fn million() {
    const BLOBS: u64 = 1_000_000;
    const BLOB_BYTES: usize = 100;

    let disk = Disk::new(&["ext4", "-N", "1100000", "-b", "1024", "-E", "lazy_itable_init=0"], 3000);
    let paths = fill_store(disk.path(), BLOBS, BLOB_BYTES, |_| true);
    write_file_per_blob(&disk.path().join("files"), &paths, &[0; BLOB_BYTES]);
    disk.sync();

    let shard = store(json!({"eviction": {"maxSize": "1Gi"}, "store": {"memory": 0}}));
    let scratch = tempfile::tempdir().unwrap();
    let mut peak_bytes_per_blob = Vec::new();
    let mut time_restart = |root: &Path| {
        let began = Instant::now();
        let mut served = StoreProcess::spawn(&mut StoreProcess::command(root, &shard), scratch.path());
        assert!(served.get(&paths[0]).is_some());
        let seconds = began.elapsed().as_secs_f64();

        Script::get(scratch.path(), &paths[..100_000]).run(&served.url, 2);
        peak_bytes_per_blob.push(served.daemon.peak_memory_bytes() as f64 / BLOBS as f64);
        served.daemon.stop(Signal::KILL);
        seconds
    };

    let Comparison { subject, baseline, ratio } = compare(|_| time_restart(disk.path()), |_| time_du(disk.path()));
    at_most(&format!("serving after a kill, all cached: {subject:.2} s against {baseline:.2} s for du"), ratio, 1.0);

    let fresh_disk = disk.copy();
    let restart_seconds = time_restart(fresh_disk.path());
    let du_seconds = time_du(fresh_disk.path());
    let what = format!("the same, freshly mounted: {restart_seconds:.2} s against {du_seconds:.2} s");
    at_most(&what, restart_seconds / du_seconds, 1.0);

    let peak = percentile(&mut peak_bytes_per_blob, 100);
    let empty_peak = StoreProcess::start(scratch.path(), &shard, &[]).daemon.peak_memory_bytes() as f64 / BLOBS as f64;
    at_most("peak memory over that of an empty store, in bytes a blob", peak - empty_peak, 80.0);
    at_most("the whole process's, its code included", peak, 80.0);
}

/// Writes a file for each blob's path, in a folder that is named after the first byte of the digest.
fn write_file_per_blob(dir: &Path, paths: &[String], content: &[u8]) {
    for folder in 0..=u8::MAX {
        fs::create_dir_all(dir.join(format!("{folder:02x}"))).unwrap();
    }
    for path in paths {
        let digest = digest_of(path);
        fs::write(dir.join(&digest[..2]).join(digest), content).unwrap();
    }
}

fn time_du(root: &Path) -> f64 {
    let began = Instant::now();
    process::run(Command::new("du").arg("-s").arg(root.join("files")));
    began.elapsed().as_secs_f64()
}

/// Compares the latency of reads while a store is compacted with their latency while its policy is suspended.
pub fn during_compaction() {
    let Comparison { subject, baseline, ratio } = compare(|_| measure_get_p99(true), |_| measure_get_p99(false));
    at_most(&format!("GET p99: {subject:.0} µs during compaction against {baseline:.0} µs at rest"), ratio, 2.0);
}

/// Serves a new store of which three fifths is garbage, and returns the p99 of GET in microseconds.
fn measure_get_p99(is_compacting: bool) -> f64 {
    const LOAD_SECONDS: u32 = 3;

    let dir = tempfile::tempdir().unwrap();
    let paths = fill_store(dir.path(), 1_000_000, 4096, |seed| seed % 5 < 2);
    let script = Script::get(dir.path(), &paths.into_iter().step_by(8).collect::<Vec<_>>());

    let shard = store(json!({"eviction": {"maxSize": "8Gi"}, "store": {"memory": 0}}));
    let mut command = StoreProcess::command(dir.path(), &shard);
    let policy_file = dir.path().join("policy.yaml");
    let mut policy: Value = serde_json::from_slice(&fs::read(&policy_file).unwrap()).unwrap();
    policy["spec"]["suspend"] = json!(!is_compacting);
    fs::write(policy_file, policy.to_string()).unwrap();
    let served = StoreProcess::spawn(&mut command, dir.path());

    let copied_bytes = || served.daemon.wait_for_metric("gleaner_store_copied_bytes_total", "");
    let load = script.run(&served.url, LOAD_SECONDS);
    let copied_during_load = copied_bytes();
    std::thread::sleep(Duration::from_millis(500));
    assert_eq!(copied_bytes() > copied_during_load, is_compacting, "compaction must last as long as the load");

    println!("{load:.0?}, copying {:.0} MB a second", copied_during_load / (f64::from(LOAD_SECONDS) * 1e6));
    load.p99
}

/// Compares reads through a member that must fetch each blob from its peer with reads from the blobs' owner.
pub fn one_hop() {
    const BLOBS: u64 = 10_000;

    // The tenant is limited to one shard, so one member owns all of its blobs.
    let pool = Pool::with_members(&["a", "b"], json!({"store": {"tenants": [{"name": "t", "shards": 1}]}}));
    let mut paths = Vec::new();
    for seed in 0..BLOBS {
        let content = blob(seed, 4096);
        let path = format!("/t{}", cas(&content));
        pool.clients["a"].put(&path, &content);
        paths.push(path);
    }
    let script = Script::get(pool.dir(), &paths);

    let is_owned_by_a = pool.metric_by_member("store_blobs") == [BLOBS, 0];
    let owner = if is_owned_by_a { "a" } else { "b" };
    let peer = if is_owned_by_a { "b" } else { "a" };
    let get_rate = |node: &str| script.run(&pool.clients[node].url, 4).per_second;
    let Comparison { subject, baseline, ratio } = compare(|_| get_rate(peer), |_| get_rate(owner));
    at_least(&format!("4 KiB GET: {subject:.0} a second with one hop against {baseline:.0} with none"), ratio, 0.4);
}
