//! PostgreSQL, three workers, and what can go wrong between them.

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

use super::meddler::Meddler;
use super::*;

const NODES: [&str; 3] = ["a", "b", "c"];
/// It waits, with its snapshot taken, for as long as the gate is shut.
const QUERY: &str = "SELECT node, key FROM pieces WHERE (SELECT pass()) -- a comment;";

/// Each node has `live` files that are listed. So are many more keys, so that there are many batches.
fn catalog(fleet: &Fleet, live: usize, listed: usize) -> Postgres {
    let postgres = Postgres::start();
    postgres.sql(&format!(
        "CREATE TABLE pieces AS SELECT node, 'live-' || node || '-' || n AS key FROM generate_series(0, {listed} - 1) n, unnest('{{a,b,c,gone}}'::text[]) node;
         CREATE SEQUENCE gate MINVALUE 0;
         CREATE FUNCTION pass() RETURNS bool LANGUAGE plpgsql AS
           $$ BEGIN WHILE (SELECT last_value FROM gate) = 1 LOOP PERFORM pg_sleep(0.05); END LOOP; RETURN true; END $$;"
    ));
    NODES.iter().for_each(|node| stock(fleet, node, &format!("live-{node}"), live));
    postgres
}

fn shut_gate(postgres: &Postgres, shut: bool) {
    postgres.sql(&format!("SELECT setval('gate', {})", u8::from(shut)));
}

fn await_scan(postgres: &Postgres) {
    wait_until("the scan to reach the gate", || {
        postgres.sql("SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'") != "0"
    });
}

fn controller(fleet: &Fleet, postgres: &Postgres, query: &str, command: &mut Command) -> Daemon {
    Daemon::start(
        command.arg(fleet.retain_token()).args(fleet.database_source(postgres, query)),
        fleet.dir(),
        "controller",
    )
}

fn swept(fleet: &Fleet, prefix: &str) -> [usize; 3] {
    NODES.map(|node| {
        reaches(fleet, node, RetainState::Swept);
        count(fleet, node, prefix)
    })
}

#[test]
fn three_cycles_over_bad_links_find_nearly_every_orphan_and_no_live_file() {
    let mut fleet = Fleet::new(&NODES);
    let postgres = catalog(&fleet, 6000, 50_000);
    NODES.iter().for_each(|node| stock(&fleet, node, "orphan", 6000));
    // A key that is live on another node is an orphan here.
    stock(&fleet, "a", "live-b", 100);
    let workers = [0, 1, 2].map(|_| fleet.start_worker());
    let meddlers = workers.each_ref().map(|worker| Meddler::before(&worker.address()));
    meddlers.iter().zip(["w0", "w1", "w2"]).for_each(|(meddler, name)| fleet.announce_worker(name, &meddler.address));
    fleet.start_agents(&NODES);
    fleet.apply(&policy("p", &[shard(json!({"retain": {"maxRemovePercent": 60}}))], json!({"suspend": true})));
    let leader = controller(&fleet, &postgres, QUERY, &mut fleet.controller_command());
    wait_eq(|| fleet.policy("p").shards, 3);
    fleet.patch("gcpolicy", "p", &json!({"spec": {"suspend": false}}));

    let first = ended_after(&fleet, &Cycle::default());
    assert_eq!(
        (first.phase, first.keys, first.unused_keys, first.workers, first.published),
        (CyclePhase::Complete, 200_000, 50_000, 3, 3)
    );
    assert!(first.filter_bytes * 8 * 10 <= 150_000 * 49, "{}", first.filter_bytes);
    let left: usize = swept(&fleet, "orphan").iter().sum();
    assert!((1500..2100).contains(&left) && count(&fleet, "a", "live-b") < 35, "{left}");
    assert!(fleet.worked_under_tokens());

    let mut last = first;
    for _ in 0..2 {
        request_cycle(&fleet);
        last = ended_after(&fleet, &last);
        swept(&fleet, "orphan");
    }
    // A thousandth is expected, which is 18. Under 0.2% is four standard deviations more.
    assert!(swept(&fleet, "orphan").iter().sum::<usize>() < 36);
    assert_eq!(NODES.map(|node| count(&fleet, node, &format!("live-{node}"))), [6000; 3]);
    assert!(meddlers.iter().all(|meddler| meddler.meddled.load(Relaxed) > 5));
    wait_until("gleaner status", || {
        fleet
            .gleaner(&["status"])
            .ok()
            .contains("200000 keys, 3 workers, 3 shards served, 0 skipped\n  shards: 3 Swept")
    });
    wait_eq(|| leader.metric("gleaner_retain_cycles_total", "Complete"), 3.0);
}

#[test]
fn writes_during_the_scan_are_spared_whatever_the_clock_and_a_killed_worker_or_leader_costs_only_time() {
    let mut fleet = Fleet::new(&NODES);
    let postgres = catalog(&fleet, 300, 300);
    NODES.iter().for_each(|node| stock(&fleet, node, "orphan", 100));
    NODES.iter().for_each(|node| stock(&fleet, node, "revived", 40));
    (0..40)
        .for_each(|number| gleaner_e2e::files::write(fleet.path("a", &format!("staging/sub/staged-{number}")), 0, 0));
    let mut workers: Vec<Daemon> = (0..3).map(|_| fleet.start_worker()).collect();
    workers.iter().zip(["w0", "w1", "w2"]).for_each(|(worker, name)| fleet.announce_worker(name, &worker.address()));
    fleet.start_agents(&NODES);
    fleet.apply(&policy("p", &[shard(json!({}))], json!({})));

    shut_gate(&postgres, true);
    let leader = controller(&fleet, &postgres, QUERY, &mut fleet.controller_command());
    await_scan(&postgres);
    wait_eq(|| (cycle(&fleet).phase, fleet.policy("p").shards), (CyclePhase::Reading, 3));
    let (interrupted, ()) = (cycle(&fleet), drop(leader));
    postgres.sql("SELECT pg_terminate_backend(pid, 10000) FROM pg_stat_activity WHERE application_name = 'gleaner'");
    assert_eq!(NODES.map(|node| count(&fleet, node, "orphan")), [100; 3]);

    // The next leader's clock is six hours ahead, so by its word all that is written now is older than the snapshot.
    let _leader = controller(&fleet, &postgres, QUERY, skewed(&mut fleet.controller_command(), "+6h"));
    await_scan(&postgres);
    for node in NODES {
        stock(&fleet, node, "new", 40);
        for number in 0..40 {
            let file = fleet.path(node, &format!("cache/{}/revived-{number}", number % 10));
            // Each kind of touch, with no change to the file's mtime.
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
    shut_gate(&postgres, false);
    let partial = ended_after(&fleet, &interrupted);
    assert_eq!(
        (partial.phase, partial.keys, partial.published, partial.skipped),
        (CyclePhase::Complete, 1200, 2, 1),
        "{partial:?}"
    );
    assert!(partial.skipped_nodes[0].reason.starts_with("the worker at 127.0.0.1"));

    // The node that was skipped does not wait a whole interval.
    let retry = ended_after(&fleet, &partial);
    assert_eq!((retry.published, retry.skipped), (1, 0));
    assert!(swept(&fleet, "orphan").iter().all(|left| *left < 35));
    assert_eq!([swept(&fleet, "live"), swept(&fleet, "new"), swept(&fleet, "revived")], [[300; 3], [40; 3], [40; 3]]);
    assert_eq!(count(&fleet, "a", "staged"), 40);
}

#[test]
fn a_standby_is_read_over_verified_tls_and_what_it_has_not_replayed_is_spared() {
    let mut fleet = Fleet::new(&["a"]);
    stock(&fleet, "a", "live", 200);
    stock(&fleet, "a", "orphan", 100);
    let primary = Postgres::start();
    let mut standby = primary.standby();
    primary.sql("CREATE TABLE pieces AS SELECT 'a' AS node, 'live-' || n AS key FROM generate_series(0, 199) n");
    wait_eq(|| standby.sql("SELECT to_regclass('pieces')"), "pieces");
    standby.sql("SELECT pg_wal_replay_pause()");
    wait_eq(|| standby.sql("SELECT pg_get_wal_replay_pause_state()"), "paused");
    stock(&fleet, "a", "late", 50);
    primary.sql("INSERT INTO pieces SELECT 'a', 'late-' || n FROM generate_series(0, 49) n");
    fleet.start_agents(&["a"]);
    fleet.apply(&policy("p", &[shard(json!({}))], json!({})));

    standby.url += "?sslmode=require";
    let mut wary = controller(&fleet, &standby, "TABLE pieces", &mut fleet.controller_command());
    let refused = ended_after(&fleet, &Cycle::default());
    assert!(refused.message.as_ref().is_some_and(|message| message.contains("certificate")), "{refused:?}");
    wary.stop(Signal::TERM);

    let mut trusting = fleet.controller_command();
    let _leader =
        controller(&fleet, &standby, "TABLE pieces", trusting.arg("--retain-ca-file").arg(standby.certificate()));
    request_cycle(&fleet);
    wait_eq(|| (cycle(&fleet).phase, cycle(&fleet).keys), (CyclePhase::Complete, 200));
    reaches(&fleet, "a", RetainState::Swept);
    assert_eq!(["live", "late"].map(|prefix| count(&fleet, "a", prefix)), [200, 50]);
    assert!(count(&fleet, "a", "orphan") < 35);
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
            fleet.database_source(&postgres, query).map(|flag| flag.replace("=catalog=", &format!("=s{number}="))),
        );
        shard(
            json!({"name": format!("s{number}"), "path": format!("/cache/{number}"), "retain": {"source": format!("s{number}")}}),
        )
    };
    let mut shards: Vec<_> = cases.iter().enumerate().map(source).collect();
    shards.push(shard(json!({"path": "/cache/x", "retain": {"source": "unknown"}})));
    fleet.apply(&policy("p", &shards, json!({})));
    let _leader = fleet.controller(&flags.iter().map(String::as_str).collect::<Vec<_>>());
    for (number, expected) in
        cases.map(|(_, expected)| expected).into_iter().chain(["give it --retain-source unknown=URL"]).enumerate()
    {
        let says_so = |cycle: &Cycle| cycle.message.as_ref().is_some_and(|message| message.contains(expected));
        wait_until(expected, || fleet.policy("p").retain.get(number).is_some_and(says_so));
    }
    assert!(!fleet.kubectl(&["get", "cacheshards", "-o", "json"]).ok().contains("retain-filter"));
}
