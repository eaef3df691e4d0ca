//! Tests retain cycles that read from PostgreSQL, with faults in the source, the workers and the links between them.

use std::fs;
use std::process::Command;
use std::sync::atomic::Ordering::Relaxed;

use gleaner_crds::retain::{Cycle, CyclePhase, RetainState};
use gleaner_e2e::fleet::{Fleet, policy};
use gleaner_e2e::postgres::Postgres;
use gleaner_e2e::process::Daemon;
use gleaner_e2e::{wait_eq, wait_until};
use rustix::process::Signal;
use serde_json::json;

use super::faulty_proxy::FaultyProxy;
use super::*;

const NODES: [&str; 3] = ["a", "b", "c"];
/// The query takes its snapshot, and then waits for as long as [`set_query_blocked`] tells it to.
const QUERY: &str = "SELECT node, key FROM pieces WHERE (SELECT pass()) -- a comment;";

/// Starts a database that lists `listed` keys for each node, and writes files for the first `live` of them. Listing
/// more keys than there are files gives the cycle many batches.
fn start_catalog(fleet: &Fleet, live: usize, listed: usize) -> Postgres {
    let postgres = Postgres::start();
    postgres.sql(&format!(
        "CREATE TABLE pieces AS SELECT node, 'live-' || node || '-' || n AS key FROM generate_series(0, {listed} - 1) n, unnest('{{a,b,c,gone}}'::text[]) node;
         CREATE SEQUENCE gate MINVALUE 0;
         CREATE FUNCTION pass() RETURNS bool LANGUAGE plpgsql AS
           $$ BEGIN WHILE (SELECT last_value FROM gate) = 1 LOOP PERFORM pg_sleep(0.05); END LOOP; RETURN true; END $$;"
    ));
    for node in NODES {
        write_files(fleet, node, &format!("live-{node}"), live);
    }
    postgres
}

fn set_query_blocked(postgres: &Postgres, is_blocked: bool) {
    postgres.sql(&format!("SELECT setval('gate', {})", u8::from(is_blocked)));
}

fn wait_for_blocked_query(postgres: &Postgres) {
    wait_until("the scan to reach the gate", || {
        postgres.sql("SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'") != "0"
    });
}

fn start_database_controller(fleet: &Fleet, postgres: &Postgres, query: &str, command: &mut Command) -> Daemon {
    Daemon::start(
        command.arg(fleet.retain_secret_flag()).args(fleet.database_source_flags(postgres, query)),
        fleet.dir(),
        "controller",
    )
}

/// Waits until every node has been swept, and counts each node's files that start with `prefix`.
fn count_after_sweep(fleet: &Fleet, prefix: &str) -> [usize; 3] {
    NODES.map(|node| {
        wait_for_state(fleet, node, RetainState::Swept);
        count_files(fleet, node, prefix)
    })
}

#[test]
fn three_cycles_over_bad_links_find_nearly_every_orphan_and_no_live_file() {
    let mut fleet = Fleet::new(&NODES);
    let postgres = start_catalog(&fleet, 6000, 50_000);
    for node in NODES {
        write_files(&fleet, node, "orphan", 6000);
    }
    // A key that is live on another node is an orphan here.
    write_files(&fleet, "a", "live-b", 100);
    let workers = [0, 1, 2].map(|_| fleet.start_worker());
    let proxies = workers.each_ref().map(|worker| FaultyProxy::start(&worker.address()));
    for (proxy, name) in proxies.iter().zip(["w0", "w1", "w2"]) {
        fleet.announce_worker(name, &proxy.address);
    }
    fleet.start_agents(&NODES);
    // Most of the listed keys have no file, which would otherwise stop the sweep.
    let retain = json!({"maxRemovePercent": 60, "maxMissingPercent": 100});
    fleet.apply(&policy("p", &[shard(json!({"retain": retain}))], json!({"suspend": true})));
    let leader = start_database_controller(&fleet, &postgres, QUERY, &mut fleet.controller_command());
    wait_eq(|| fleet.policy_status("p").shards, 3);
    fleet.patch("gcpolicy", "p", &json!({"spec": {"suspend": false}}));

    let first = wait_for_next_cycle(&fleet, &Cycle::default());
    assert_eq!(
        (first.phase, first.keys, first.unused_keys, first.workers, first.published),
        (CyclePhase::Complete, 200_000, 50_000, 3, 3)
    );
    assert!(first.filter_bytes * 8 * 10 <= 150_000 * 49, "{}", first.filter_bytes);
    let left: usize = count_after_sweep(&fleet, "orphan").iter().sum();
    assert!((1500..2100).contains(&left) && count_files(&fleet, "a", "live-b") < 35, "{left}");
    assert!(fleet.worked_under_tokens());

    let mut last = first;
    for _ in 0..2 {
        request_cycle(&fleet);
        last = wait_for_next_cycle(&fleet, &last);
        count_after_sweep(&fleet, "orphan");
    }
    // A thousandth is expected, which is 18. Under 0.2% is four standard deviations more.
    assert!(count_after_sweep(&fleet, "orphan").iter().sum::<usize>() < 36);
    assert_eq!(NODES.map(|node| count_files(&fleet, node, &format!("live-{node}"))), [6000; 3]);
    assert!(proxies.iter().all(|proxy| proxy.faults.load(Relaxed) > 5));
    wait_until("gleaner status", || {
        fleet
            .gleaner(&["status"])
            .ok()
            .contains("200000 keys, 3 workers, 3 shards served, 0 skipped\n  shards: 3 Swept")
    });
    wait_eq(|| leader.find_metric("gleaner_retain_cycles_total", "Complete"), Some(3.0));
}

#[test]
fn writes_during_the_scan_are_spared_whatever_the_clock_and_a_killed_worker_or_leader_costs_only_time() {
    let mut fleet = Fleet::new(&NODES);
    let postgres = start_catalog(&fleet, 300, 300);
    for node in NODES {
        write_files(&fleet, node, "orphan", 100);
    }
    for node in NODES {
        write_files(&fleet, node, "revived", 40);
    }
    for number in 0..40 {
        gleaner_e2e::files::write(fleet.path("a", &format!("staging/sub/staged-{number}")), 0, 0);
    }
    let mut workers: Vec<Daemon> = (0..3).map(|_| fleet.start_worker()).collect();
    for (worker, name) in workers.iter().zip(["w0", "w1", "w2"]) {
        fleet.announce_worker(name, &worker.address());
    }
    fleet.start_agents(&NODES);
    // The rows that are inserted below give each file two names, so a sixth of the keys will have no file.
    fleet.apply(&policy("p", &[shard(json!({"retain": {"maxMissingPercent": 25}}))], json!({})));

    set_query_blocked(&postgres, true);
    let leader = start_database_controller(&fleet, &postgres, QUERY, &mut fleet.controller_command());
    wait_for_blocked_query(&postgres);
    wait_eq(|| (latest_cycle(&fleet).phase, fleet.policy_status("p").shards), (CyclePhase::Reading, 3));
    let interrupted = latest_cycle(&fleet);
    drop(leader);
    postgres.sql("SELECT pg_terminate_backend(pid, 10000) FROM pg_stat_activity WHERE application_name = 'gleaner'");
    assert_eq!(NODES.map(|node| count_files(&fleet, node, "orphan")), [100; 3]);

    // The next leader's clock is six hours ahead, so by that clock everything written below predates the snapshot.
    let _leader =
        start_database_controller(&fleet, &postgres, QUERY, skew_clock(&mut fleet.controller_command(), "+6h"));
    wait_for_blocked_query(&postgres);
    for node in NODES {
        write_files(&fleet, node, "new", 40);
        for number in 0..40 {
            let file = fleet.path(node, &format!("cache/{}/revived-{number}", number % 10));
            // Use the file in each way that leaves its mtime unchanged.
            match number % 3 {
                0 => fs::File::open(file)
                    .unwrap()
                    .set_times(fs::FileTimes::new().set_accessed(std::time::SystemTime::now()))
                    .unwrap(),
                1 => fs::hard_link(&file, fleet.path(node, &format!("link-{number}"))).unwrap(),
                _ => fs::rename(&file, file.with_extension("moved")).unwrap(),
            }
        }
    }
    postgres.sql("INSERT INTO pieces SELECT node, kind || n || suffix FROM generate_series(0, 39) n, unnest('{a,b,c}'::text[]) node, \
                  unnest('{new-,revived-}'::text[]) kind, unnest('{\"\",.moved}'::text[]) suffix");
    fs::rename(fleet.path("a", "staging"), fleet.path("a", "cache/moved-in")).unwrap();
    postgres.sql("INSERT INTO pieces SELECT 'a', 'staged-' || n FROM generate_series(0, 39) n");
    workers.remove(0);
    set_query_blocked(&postgres, false);
    let partial = wait_for_next_cycle(&fleet, &interrupted);
    assert_eq!(
        (partial.phase, partial.keys, partial.published, partial.skipped),
        (CyclePhase::Complete, 1200, 2, 1),
        "{partial:?}"
    );
    assert!(partial.skipped_nodes[0].reason.starts_with("the worker at 127.0.0.1"));

    // The node that was skipped does not wait a whole interval.
    let retry = wait_for_next_cycle(&fleet, &partial);
    assert_eq!((retry.published, retry.skipped), (1, 0));
    assert!(count_after_sweep(&fleet, "orphan").iter().all(|left| *left < 35));
    assert_eq!(
        [count_after_sweep(&fleet, "live"), count_after_sweep(&fleet, "new"), count_after_sweep(&fleet, "revived")],
        [[300; 3], [40; 3], [40; 3]]
    );
    assert_eq!(count_files(&fleet, "a", "staged"), 40);
}

#[test]
fn a_standby_is_read_over_verified_tls_and_what_it_has_not_replayed_is_spared() {
    let mut fleet = Fleet::new(&["a"]);
    write_files(&fleet, "a", "live", 200);
    write_files(&fleet, "a", "orphan", 100);
    let primary = Postgres::start();
    let mut standby = primary.standby();
    primary.sql("CREATE TABLE pieces AS SELECT 'a' AS node, 'live-' || n AS key FROM generate_series(0, 199) n");
    wait_eq(|| standby.sql("SELECT to_regclass('pieces')"), "pieces");
    standby.sql("SELECT pg_wal_replay_pause()");
    wait_eq(|| standby.sql("SELECT pg_get_wal_replay_pause_state()"), "paused");
    write_files(&fleet, "a", "late", 50);
    primary.sql("INSERT INTO pieces SELECT 'a', 'late-' || n FROM generate_series(0, 49) n");
    fleet.start_agents(&["a"]);
    fleet.apply(&policy("p", &[shard(json!({}))], json!({})));

    standby.url += "?sslmode=require";
    let mut untrusting = start_database_controller(&fleet, &standby, "TABLE pieces", &mut fleet.controller_command());
    let refused = wait_for_next_cycle(&fleet, &Cycle::default());
    assert!(refused.message.as_ref().is_some_and(|message| message.contains("certificate")), "{refused:?}");
    untrusting.stop(Signal::TERM);

    let mut trusting = fleet.controller_command();
    let _leader = start_database_controller(
        &fleet,
        &standby,
        "TABLE pieces",
        trusting.arg("--retain-ca-file").arg(standby.certificate()),
    );
    request_cycle(&fleet);
    wait_eq(|| (latest_cycle(&fleet).phase, latest_cycle(&fleet).keys), (CyclePhase::Complete, 200));
    wait_for_state(&fleet, "a", RetainState::Swept);
    assert_eq!(["live", "late"].map(|prefix| count_files(&fleet, "a", prefix)), [200, 50]);
    assert!(count_files(&fleet, "a", "orphan") < 35);
}

#[test]
fn a_query_that_could_leave_out_or_misspell_a_key_fails_the_cycle() {
    let fleet = Fleet::new(&["a"]);
    let postgres = Postgres::start();
    postgres.sql("CREATE TABLE secret AS SELECT 'a' AS node, 'k' AS key; ALTER TABLE secret ENABLE ROW LEVEL SECURITY; \
                  CREATE ROLE reader; GRANT SELECT ON secret TO reader; CREATE VIEW filtered AS TABLE secret; ALTER VIEW filtered OWNER TO reader");
    let cases = [
        ("SELECT 'a' AS node, nullif(n, 7) AS key FROM generate_series(1, 9) n", "row 7: the node or the key is null"),
        ("SELECT 'a' AS node, 1 / (9000 - n) AS key FROM generate_series(1, 9999) n", "division by zero"),
        ("SELECT 'a' AS node, 'k'::bytea AS key", "encode(key, 'hex')"),
        ("SELECT 'a' AS host, 'k' AS key", "no column `node`"),
        ("SELECT 'Node A' AS node, 'k' AS key", "row 1: \"Node A\" is not a node's name"),
        ("TABLE filtered", "row-level security"),
    ];
    let mut flags = Vec::new();
    let source = |(number, (query, _)): (usize, &(&str, &str))| {
        flags.extend(
            fleet
                .database_source_flags(&postgres, query)
                .map(|flag| flag.replace("=catalog=", &format!("=s{number}="))),
        );
        shard(
            json!({"name": format!("s{number}"), "path": format!("/cache/{number}"), "retain": {"source": format!("s{number}")}}),
        )
    };
    let mut shards: Vec<_> = cases.iter().enumerate().map(source).collect();
    shards.push(shard(json!({"path": "/cache/x", "retain": {"source": "unknown"}})));
    fleet.apply(&policy("p", &shards, json!({})));
    let _leader = fleet.start_controller(&flags.iter().map(String::as_str).collect::<Vec<_>>());
    for (number, expected) in
        cases.map(|(_, expected)| expected).into_iter().chain(["give it --retain-source unknown=URL"]).enumerate()
    {
        let says_so = |cycle: &Cycle| cycle.message.as_ref().is_some_and(|message| message.contains(expected));
        wait_until(expected, || fleet.policy_status("p").retain.get(number).is_some_and(says_so));
    }
    assert!(!fleet.kubectl(&["get", "cacheshards", "-o", "json"]).ok().contains("retain-filter"));
}
