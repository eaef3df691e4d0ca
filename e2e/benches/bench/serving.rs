//! The store's server: against nginx, with a million blobs, during compaction, and across a pool.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use gleaner_e2e::cache::{Client, Served, blob, cas, store};
use gleaner_e2e::disk::Disk;
use gleaner_e2e::pool::Pool;
use gleaner_e2e::process::{self, Daemon};
use gleaner_e2e::wait_until;
use gleaner_store::{Dir, Key, Kind, Limits, Store, system_clock};
use rustix::process::Signal;
use serde_json::json;

use crate::wrk::Script;
use crate::{at_least, at_most, percentile};

const ROUNDS: u64 = 5;

/// The medians of two figures that are taken in turn, and of their ratio.
fn compare(mut first: impl FnMut(u64) -> f64, mut second: impl FnMut(u64) -> f64) -> [f64; 3] {
    let pairs: Vec<(f64, f64)> = (0..ROUNDS).map(|round| (first(round), second(round))).collect();
    let median = |pick: fn(&(f64, f64)) -> f64| percentile(&mut pairs.iter().map(pick).collect::<Vec<_>>(), 50);
    [median(|pair| pair.0), median(|pair| pair.1), median(|pair| pair.0 / pair.1)]
}

fn nginx(dir: &Path) -> (Daemon, Client) {
    let address = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let temporary: String =
        ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|kind| format!("{kind}_temp_path tmp;")).concat();
    let config = format!(
        "daemon off; user root; worker_processes auto; pid nginx.pid; events {{}} http {{ access_log off; sendfile on; \
         tcp_nopush on; keepalive_requests 1000000000; client_max_body_size 0; {temporary} \
         server {{ listen {address} reuseport; root files; dav_methods PUT; create_full_put_path on; }} }}"
    );
    fs::write(dir.join("nginx.conf"), config).unwrap();
    let daemon =
        Daemon::start(Command::new("nginx").args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(dir), dir, "nginx");
    let client = Client::new(&format!("http://{address}"), None);
    wait_until("nginx", || client.status("GET", "/none") == 404);
    (daemon, client)
}

fn stock(clients: &[&Client], count: u64, size: usize) -> Vec<String> {
    let add = |seed| {
        let content = blob(seed, size);
        clients.iter().for_each(|client| assert!([200, 201].contains(&client.try_put(&cas(&content), &content).0)));
        cas(&content)
    };
    (0..count).map(add).collect()
}

pub fn against_nginx() {
    let dir = tempfile::tempdir().unwrap();
    let (_nginx, theirs) = nginx(dir.path());
    let ours =
        Served::start(dir.path(), &store(json!({"eviction": {"maxSize": "32Gi"}, "store": {"memory": "1Gi"}})), &[]);
    for (name, count, size, target) in [("4 KiB GET", 10_000, 4096, 1.0), ("1 MiB GET", 200, 1 << 20, 0.7)] {
        let script = Script::get(dir.path(), "get", &stock(&[&ours, &theirs], count, size));
        let [ours, theirs, ratio] =
            compare(|_| script.run(&ours.url, 4).per_second, |_| script.run(&theirs.url, 4).per_second);
        at_least(&format!("{name}: {ours:.0} a second against {theirs:.0}"), ratio, target);
    }
    let put = |url: &str, round: u64| {
        Script::put(dir.path(), (round + 1) * 300_000..(round + 2) * 300_000, 4096).run(url, 3).per_second
    };
    let [ours, theirs, ratio] = compare(|round| put(&ours.url, round), |round| put(&theirs.url, round));
    at_least(&format!("4 KiB PUT: {ours:.0} a second against {theirs:.0}"), ratio, 2.0);
}

/// Writes `count` blobs straight into a store below `root`, and deletes those that `keep` turns down. Returns the others' paths.
fn fill(root: &Path, count: u64, size: usize, keep: impl Fn(u64) -> bool) -> Vec<String> {
    fs::create_dir_all(root.join("cache/store")).unwrap();
    let store = Store::open(Dir::at(&root.join("cache/store")).unwrap(), Limits::new(8 << 30), system_clock()).unwrap();
    let add = |seed| {
        let (content, path) = (blob(seed, size), cas(&blob(seed, size)));
        let key = Key::new(Kind::Content, "", &path[5..]).unwrap();
        store.put(&key, 0, &content).unwrap();
        (keep(seed) || !store.remove(&key).unwrap()).then_some(path)
    };
    let paths = (0..count).filter_map(add).collect();
    store.close().unwrap();
    paths
}

pub fn million() {
    const BLOBS: u64 = 1_000_000;
    let disk = Disk::new(&["ext4", "-N", "1100000", "-b", "1024", "-E", "lazy_itable_init=0"], 3000);
    let paths = fill(disk.path(), BLOBS, 100, |_| true);
    (0..256).for_each(|folder| fs::create_dir_all(disk.path().join(format!("files/{folder:02x}"))).unwrap());
    paths
        .iter()
        .for_each(|path| fs::write(disk.path().join("files").join(&path[5..7]).join(&path[5..]), [0; 100]).unwrap());
    disk.sync();

    let (shard, logs) =
        (store(json!({"eviction": {"maxSize": "1Gi"}, "store": {"memory": 0}})), tempfile::tempdir().unwrap());
    let mut peaks = Vec::new();
    let mut restart = |root: &Path| {
        let began = Instant::now();
        let mut served = Served::spawn(&mut Served::command(root, &shard), logs.path());
        assert!(served.get(&paths[0]).is_some());
        let took = began.elapsed().as_secs_f64();
        Script::get(logs.path(), "get", &paths[..100_000]).run(&served.url, 2);
        peaks.push(served.daemon.memory("VmHWM") as f64 / BLOBS as f64);
        served.daemon.stop(Signal::KILL);
        took
    };
    let du = |root: &Path| {
        let began = Instant::now();
        process::run(Command::new("du").arg("-s").arg(root.join("files")));
        began.elapsed().as_secs_f64()
    };
    let [ours, theirs, ratio] = compare(|_| restart(disk.path()), |_| du(disk.path()));
    at_most(&format!("serving after a kill, all cached: {ours:.2} s against {theirs:.2} s for du"), ratio, 1.0);
    let fresh = disk.copy();
    let (ours, theirs) = (restart(fresh.path()), du(fresh.path()));
    at_most(&format!("the same, freshly mounted: {ours:.2} s against {theirs:.2} s"), ours / theirs, 1.0);

    let peak = percentile(&mut peaks, 100);
    let empty = Served::start(logs.path(), &shard, &[]).daemon.memory("VmHWM") as f64 / BLOBS as f64;
    at_most("peak memory over that of an empty store, in bytes a blob", peak - empty, 80.0);
    at_most("the whole process's, its code included", peak, 80.0);
}

/// A store of which three fifths is garbage is served once with its policy suspended, and once while it is compacted.
pub fn during_compaction() {
    let p99 = |compacting: bool| {
        let dir = tempfile::tempdir().unwrap();
        let paths = fill(dir.path(), 1_000_000, 4096, |seed| seed % 5 < 2);
        let script = Script::get(dir.path(), "get", &paths.into_iter().step_by(8).collect::<Vec<_>>());
        let mut command =
            Served::command(dir.path(), &store(json!({"eviction": {"maxSize": "8Gi"}, "store": {"memory": 0}})));
        let mut policy: serde_json::Value =
            serde_json::from_slice(&fs::read(dir.path().join("policy.yaml")).unwrap()).unwrap();
        policy["spec"]["suspend"] = json!(!compacting);
        fs::write(dir.path().join("policy.yaml"), policy.to_string()).unwrap();
        let served = Served::spawn(&mut command, dir.path());
        let copied = || served.daemon.metric("gleaner_store_copied_bytes_total", "");
        let (load, by_the_end) = (script.run(&served.url, 3), copied());
        std::thread::sleep(Duration::from_millis(500));
        assert_eq!(copied() > by_the_end, compacting, "compaction must last as long as the load");
        println!("{load:.0?}, copying {:.0} MB a second", by_the_end / 3e6);
        load.p99
    };
    let [during, at_rest, ratio] = compare(|_| p99(true), |_| p99(false));
    at_most(&format!("GET p99: {during:.0} µs during compaction against {at_rest:.0} µs at rest"), ratio, 2.0);
}

pub fn one_hop() {
    let pool = Pool::of(&["a", "b"], json!({"store": {"tenants": [{"name": "t", "shards": 1}]}}));
    let add = |seed| {
        let content = blob(seed, 4096);
        pool.clients["a"].put(&format!("/t{}", cas(&content)), &content);
        format!("/t{}", cas(&content))
    };
    let script = Script::get(pool.dir(), "get", &(0..10_000).map(add).collect::<Vec<_>>());
    let [owner, other] = if pool.each("store_blobs") == [10_000, 0] { ["a", "b"] } else { ["b", "a"] };
    let rate = |node: &str| script.run(&pool.clients[node].url, 4).per_second;
    let [hop, local, ratio] = compare(|_| rate(other), |_| rate(owner));
    at_least(&format!("4 KiB GET: {hop:.0} a second with one hop against {local:.0} with none"), ratio, 0.4);
}
