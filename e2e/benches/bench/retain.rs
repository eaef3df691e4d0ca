//! Measures retain cycles over 12,000 nodes, with the real controller, workers, API server and PostgreSQL.

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use futures::{StreamExt, stream};
use gleaner_crds::CacheShard;
use gleaner_crds::retain::{Cycle, CyclePhase};
use gleaner_e2e::cluster::NAMESPACE;
use gleaner_e2e::fleet::{Fleet, directory, policy};
use gleaner_e2e::postgres::Postgres;
use gleaner_e2e::process::Daemon;
use gleaner_e2e::retain::StaticServer;
use gleaner_e2e::{RUNTIME, binary, wait_for};
use kube::Api;
use rustix::process::Signal;
use serde_json::json;

use crate::figures::{at_most, mib};

const NODES: u64 = 12_000;
const SMALL_SOURCE_KEYS: u64 = 10_000_000;
const LARGE_SOURCE_KEYS: u64 = 100_000_000;
const QUERY: &str = "SELECT node, key FROM pieces";
const LOG_TIMEOUT: Duration = Duration::from_secs(3600);

pub fn run() {
    let fleet = Fleet::new(&[]);
    let postgres = Postgres::start();
    fleet.apply(&policy("p", &[directory("s", "/cache", json!({}))], json!({})));
    create_shards(&fleet);
    postgres.sql("CREATE UNLOGGED TABLE pieces (node text, key text)");

    let measure_database = |keys: u64, workers: usize, read_seconds: f64| {
        println!("{keys} keys from PostgreSQL, {workers} workers");
        let mut flags = fleet.database_source_flags(&postgres, QUERY).to_vec();
        // The table is unlogged so that it fills quickly, and such a table must say how old it is.
        flags.push("--retain-snapshot-query=catalog=SELECT now()".into());
        measure_cycle(&fleet, &flags, workers, read_seconds)
    };

    grow_table(&postgres, 0, SMALL_SOURCE_KEYS);
    let small_peak_mib = measure_database(SMALL_SOURCE_KEYS, 3, time_query(&postgres));
    measure_listing(&fleet, &postgres, SMALL_SOURCE_KEYS);

    grow_table(&postgres, SMALL_SOURCE_KEYS, LARGE_SOURCE_KEYS);
    let read_seconds = time_query(&postgres);
    let large_peak_mib = measure_database(LARGE_SOURCE_KEYS, 3, read_seconds);
    measure_database(LARGE_SOURCE_KEYS, 1, read_seconds);

    let what = "the controller's peak memory at 100 million keys, against that at 10 million";
    at_most(what, large_peak_mib / small_peak_mib, 1.1);
}

/// Creates a shard with retain for each node. Neither the Node objects nor their agents exist.
fn create_shards(fleet: &Fleet) {
    let api: Api<CacheShard> = Api::all(fleet.client.clone());
    RUNTIME.block_on(stream::iter(0..NODES).for_each_concurrent(16, async |node| {
        let manifest = json!({
            "metadata": {"name": format!("shard-{node}")},
            "spec": {
                "nodeName": format!("node-{node}"),
                "policy": "p",
                "path": "/pieces",
                "directory": {},
                "retain": {"source": "catalog", "interval": "1s"},
            },
        });
        let shard = serde_json::from_value(manifest).unwrap();
        api.create(&Default::default(), &shard).await.unwrap();
    }));
}

/// Adds rows to a table that has `current_keys`, until it has `keys`.
fn grow_table(postgres: &Postgres, current_keys: u64, keys: u64) {
    // Consecutive rows are for different nodes, which is the worst order for the workers' caches.
    postgres.sql(&format!(
        "INSERT INTO pieces \
         SELECT 'node-' || n * 7919 % {NODES}, to_hex(hashint8extended(n, 1)) || to_hex(hashint8extended(n, 2)) \
         FROM (SELECT generate_series({current_keys}::int8 + 1, {keys}) n) numbers; VACUUM pieces; CHECKPOINT"
    ));
}

/// The seconds that psql takes just to read the query's result.
fn time_query(postgres: &Postgres) -> f64 {
    time_command(postgres.psql().args(["-c", &format!("COPY ({QUERY}) TO STDOUT")]))
}

fn time_command(command: &mut Command) -> f64 {
    let began = Instant::now();
    assert!(command.stdout(Stdio::null()).status().unwrap().success());
    began.elapsed().as_secs_f64()
}

/// Measures a cycle that reads the table's `keys` rows from a web server.
fn measure_listing(fleet: &Fleet, postgres: &Postgres, keys: u64) {
    let lines = postgres.sql(&format!("COPY (SELECT row_to_json(live) FROM ({QUERY}) live) TO STDOUT"));
    let source = StaticServer::start(format!("{lines}\n{{\"count\": {keys}}}"));
    println!("{keys} keys from a listing in JSON Lines, 3 workers");
    let read_seconds = time_command(Command::new("curl").args(["-sf", "--noproxy", "*", &source.url]));
    measure_cycle(fleet, &[source.source_flag()], 3, read_seconds);
}

/// Runs one cycle with new processes, and prints its figures. `read_seconds` is the time that it takes only to read the
/// source. Returns the controller's peak memory in MiB.
fn measure_cycle(fleet: &Fleet, source_flags: &[String], worker_count: usize, read_seconds: f64) -> f64 {
    fleet.kubectl(&["delete", "pods", "--all", "-n", NAMESPACE]).ok();
    let workers: Vec<Daemon> = (0..worker_count).map(|_| fleet.start_worker()).collect();
    for (number, worker) in workers.iter().enumerate() {
        fleet.announce_worker(&format!("w{number}"), &worker.address());
    }
    let mut command = fleet.command(binary("gleaner"));
    command.args(["controller", "--namespace", NAMESPACE, &fleet.retain_secret_flag()]).args(source_flags);
    let mut controller = Daemon::start(&mut command, fleet.dir(), "controller");

    let began = wait_for_message(&controller, "retain cycle started");
    let ended = wait_for_message(&controller, "retain cycle ended");
    let controller_peak_mib = mib(controller.peak_memory_bytes());
    let session = controller.logged("session");
    let is_complete = |cycle: &Cycle| cycle.session == session && cycle.phase == CyclePhase::Complete;
    let cycle = wait_for("the status", || fleet.policy_status("p").retain.pop().filter(is_complete));
    controller.stop(Signal::TERM);
    assert_eq!(cycle.published as u64, NODES, "{cycle:?}");

    let build_seconds = cycle.build_milliseconds as f64 / 1000.0;
    let what = format!("  until all filters are built: {build_seconds:.1} s against {read_seconds:.1} s of reading");
    at_most(&what, build_seconds / read_seconds, 2.0);
    let total_seconds = (ended - began).as_secs_f64();
    at_most(&format!("  until all are published too: {total_seconds:.1} s"), total_seconds / read_seconds, 2.0);

    let filter_mib_per_worker = mib(cycle.filter_bytes as u64) / workers.len() as f64;
    let worker_peak_mib = workers.iter().map(|worker| mib(worker.peak_memory_bytes())).fold(0.0, f64::max);
    let what = format!("  a worker's peak MiB, with {filter_mib_per_worker:.1} MiB of filters");
    at_most(&what, worker_peak_mib, (filter_mib_per_worker * 1.2 + 64.0).round());
    let bits_per_key = cycle.filter_bytes as f64 * 8.0 / cycle.keys as f64;
    println!("  {bits_per_key:.2} bits a key, headers included; the controller's peak is {controller_peak_mib:.0} MiB");

    controller_peak_mib
}

/// Waits until the controller has logged `message`, and returns the time at which it was seen.
fn wait_for_message(controller: &Daemon, message: &str) -> Instant {
    let began = Instant::now();
    while !controller.log().contains(message) {
        assert!(began.elapsed() < LOG_TIMEOUT, "never logged: {message}");
        std::thread::sleep(Duration::from_millis(100));
    }
    Instant::now()
}
