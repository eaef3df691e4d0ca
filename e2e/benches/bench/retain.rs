//! Retain cycles over 12,000 nodes, with the real controller, workers, API server and PostgreSQL.

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use futures::{StreamExt, stream};
use gleaner_crds::CacheShard;
use gleaner_crds::retain::CyclePhase;
use gleaner_e2e::RUNTIME;
use gleaner_e2e::cluster::NAMESPACE;
use gleaner_e2e::fleet::{Fleet, directory, policy};
use gleaner_e2e::postgres::Postgres;
use gleaner_e2e::process::Daemon;
use gleaner_e2e::retain::Page;
use kube::Api;
use serde_json::json;

use crate::{at_most, mib};

const NODES: u64 = 12_000;
const QUERY: &str = "SELECT node, key FROM pieces";

pub fn run() {
    let (fleet, postgres) = (Fleet::new(&[]), Postgres::start());
    fleet.apply(&policy("p", &[directory("s", "/cache", json!({}))], json!({})));
    let api: Api<CacheShard> = Api::all(fleet.client.clone());
    RUNTIME.block_on(stream::iter(0..NODES).for_each_concurrent(16, async |node| {
        let spec = json!({"nodeName": format!("node-{node}"), "policy": "p", "path": "/pieces", "directory": {}, "retain": {"source": "catalog", "interval": "1s"}});
        let shard = serde_json::from_value(json!({"metadata": {"name": format!("shard-{node}")}, "spec": spec})).unwrap();
        api.create(&Default::default(), &shard).await.unwrap();
    }));
    postgres.sql("CREATE UNLOGGED TABLE pieces (node text, key text)");
    let (mut loaded, mut managers) = (0, Vec::new());
    for (keys, crews) in [(10_000_000, &[3][..]), (100_000_000, &[3, 1])] {
        // Each row is for another node than the last, which is the worst order for the workers' caches.
        postgres.sql(&format!(
            "INSERT INTO pieces SELECT 'node-' || n * 7919 % {NODES}, to_hex(hashint8extended(n, 1)) || to_hex(hashint8extended(n, 2)) \
             FROM (SELECT generate_series({loaded}::int8 + 1, {keys}) n) numbers; VACUUM pieces; CHECKPOINT"
        ));
        loaded = keys;
        let reading = timed(postgres.psql().args(["-c", &format!("COPY ({QUERY}) TO STDOUT")]));
        for workers in crews {
            println!("{keys} keys from PostgreSQL, {workers} workers");
            managers.push(cycle(&fleet, &fleet.database_source(&postgres, QUERY), *workers, reading));
        }
        if keys == 10_000_000 {
            let lines = postgres.sql(&format!("COPY (SELECT row_to_json(live) FROM ({QUERY}) live) TO STDOUT"));
            let page = Page::new(format!("{lines}\n{{\"count\": {keys}}}"));
            println!("{keys} keys from a listing in JSON Lines, 3 workers");
            cycle(&fleet, &[page.source()], 3, timed(Command::new("curl").args(["-sf", "--noproxy", "*", &page.url])));
        }
    }
    at_most(
        "the controller's peak memory at 100 million keys, against that at 10 million",
        managers[1] / managers[0],
        1.1,
    );
}

fn timed(command: &mut Command) -> f64 {
    let began = Instant::now();
    assert!(command.stdout(Stdio::null()).status().unwrap().success());
    began.elapsed().as_secs_f64()
}

/// Runs one cycle with new processes, and returns the controller's peak memory.
fn cycle(fleet: &Fleet, source: &[String], workers: usize, reading: f64) -> f64 {
    fleet.kubectl(&["delete", "pods", "--all", "-n", NAMESPACE]).ok();
    let workers: Vec<Daemon> = (0..workers).map(|_| fleet.start_worker()).collect();
    workers
        .iter()
        .enumerate()
        .for_each(|(number, worker)| fleet.announce_worker(&format!("w{number}"), &worker.address()));
    let mut command = fleet.command(gleaner_e2e::binary("gleaner"));
    command.args(["controller", "--namespace", NAMESPACE, &fleet.retain_token()]).args(source);
    let mut controller = Daemon::start(&mut command, fleet.dir(), "controller");
    let when = |words: &str| {
        let began = Instant::now();
        while !controller.log().contains(words) {
            assert!(began.elapsed() < Duration::from_secs(3600), "never logged: {words}");
            std::thread::sleep(Duration::from_millis(100));
        }
        Instant::now()
    };
    let (began, ended) = (when("retain cycle started"), when("retain cycle ended"));
    let peak = mib(controller.memory("VmHWM"));
    let session = controller.logged("session");
    let done = gleaner_e2e::wait_for("the status", || {
        fleet.policy("p").retain.pop().filter(|cycle| cycle.session == session && cycle.phase == CyclePhase::Complete)
    });
    controller.stop(rustix::process::Signal::TERM);
    assert_eq!(done.published as u64, NODES, "{done:?}");

    let (building, whole) = (done.build_milliseconds as f64 / 1000.0, (ended - began).as_secs_f64());
    at_most(
        &format!("  until all filters are built: {building:.1} s against {reading:.1} s of reading"),
        building / reading,
        2.0,
    );
    at_most(&format!("  until all are published too: {whole:.1} s"), whole / reading, 2.0);
    let share = mib(done.filter_bytes as u64) / workers.len() as f64;
    let largest = workers.iter().map(|worker| mib(worker.memory("VmHWM"))).fold(0.0, f64::max);
    at_most(&format!("  a worker's peak MiB, with {share:.1} MiB of filters"), largest, (share * 1.2 + 64.0).round());
    println!(
        "  {:.2} bits a key, headers included; the controller's peak is {peak:.0} MiB",
        done.filter_bytes as f64 * 8.0 / done.keys as f64
    );
    peak
}
