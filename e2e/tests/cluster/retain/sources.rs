//! Tests that a source gives all of its rows and their true age, or else fails its cycle.
//!
//! Each test gives one controller many sources. No agent runs, since the cycles and their publications show the result.

use std::net::TcpStream;
use std::process::Command;

use gleaner_crds::names::shard_name;
use gleaner_crds::retain::CyclePhase;
use gleaner_e2e::fleet::{Fleet, policy};
use gleaner_e2e::postgres::{PASSWORD, Postgres};
use gleaner_e2e::process::Daemon;
use gleaner_e2e::relay::free_address;
use gleaner_e2e::retain::StaticServer;
use gleaner_e2e::{wait_eq, wait_for, wait_until};
use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

use super::canned_server::CannedServer;
use super::shard;
use Expected::{Read, ReadOrRefused, Refused};

/// A policy's status has the cycles of no more sources than this.
const SOURCES_PER_POLICY: usize = 16;

/// What a source's cycle must come to.
#[derive(Clone, Copy, Debug)]
enum Expected {
    /// The cycle reads this many keys, and takes them to be this many whole hours old.
    Read(i64, u64),
    /// The cycle fails with a message that has these words.
    Refused(&'static str),
    /// The first cycle fails with these words, and a later one reads this many keys. The test may see either.
    ReadOrRefused(i64, &'static str),
}

/// The sources of one test, by name.
struct Sources {
    fleet: Fleet,
    flags: Vec<String>,
    cases: Vec<(&'static str, Expected)>,
}

impl Sources {
    fn new() -> Self {
        Self { fleet: Fleet::new(&["a"]), flags: Vec::new(), cases: Vec::new() }
    }

    fn add_listing(&mut self, name: &'static str, url: &str, expected: Expected) {
        self.flags.push(format!("--retain-source={name}={url}"));
        self.cases.push((name, expected));
    }

    fn add_database(&mut self, name: &'static str, postgres: &Postgres, query: &str, expected: Expected) {
        let flags = self.fleet.database_source_flags(postgres, query);
        self.flags.extend(flags.map(|flag| flag.replacen("=catalog=", &format!("={name}="), 1)));
        self.cases.push((name, expected));
    }

    /// Gives the source that was added last a snapshot query.
    fn state_age(&mut self, query: &str) {
        let (name, _) = self.cases.last().unwrap();
        self.flags.push(format!("--retain-snapshot-query={name}={query}"));
    }

    fn start_controller(&self) -> Daemon {
        let template =
            |name| shard(json!({"name": name, "path": format!("/cache/{name}"), "retain": {"source": name}}));
        let shards: Vec<Value> = self.cases.iter().map(|(name, _)| template(name)).collect();
        for (number, shards) in shards.chunks(SOURCES_PER_POLICY).enumerate() {
            self.fleet.apply(&policy(&format!("p{number}"), shards, json!({})));
        }
        self.fleet.start_controller(&self.flags.iter().map(String::as_str).collect::<Vec<_>>())
    }

    /// Waits for each source's cycle, and fails with a list of all that did not end as expected.
    fn assert_outcomes(&self) {
        let mut mismatches = Vec::new();
        for (index, &(name, expected)) in self.cases.iter().enumerate() {
            let policy = format!("p{}", index / SOURCES_PER_POLICY);
            let outcome = wait_for(name, || self.outcome(&policy, name));
            let is_expected = match (&outcome, expected) {
                (Ok(read), Read(keys, hours)) => *read == (keys, hours),
                (Ok(read), ReadOrRefused(keys, _)) => *read == (keys, 0),
                (Err(message), Refused(words) | ReadOrRefused(_, words)) => message.contains(words),
                _ => false,
            };
            if !is_expected {
                mismatches.push(format!("{name}: expected {expected:?}, got {outcome:?}"));
            }
        }
        assert!(mismatches.is_empty(), "{}", mismatches.join("\n"));
    }

    /// The keys and their age in hours, or the failure. It is `None` while the cycle runs.
    fn outcome(&self, policy: &str, name: &str) -> Option<Result<(i64, u64), String>> {
        let cycle = self.fleet.policy_status(policy).retain.into_iter().find(|cycle| cycle.source == name)?;
        match cycle.phase {
            CyclePhase::Failed => Some(Err(cycle.message?)),
            CyclePhase::Complete => {
                let path = r"jsonpath={.metadata.annotations.gleaner\.dev/retain-filter}";
                let output = self.fleet.kubectl(&["get", "cacheshard", &shard_name(policy, name, "a"), "-o", path]);
                let publication: Value = serde_json::from_str(&output.stdout).ok()?;
                Some(Ok((cycle.keys, publication["ageMilliseconds"].as_u64()? / 3_600_000)))
            }
            _ => None,
        }
    }
}

/// Creates the table `pieces` with 100 keys, and the table `heartbeat` with a time that is two hours old.
const CREATE_CATALOG: &str = "
    CREATE TABLE pieces AS SELECT 'a' AS node, 'live-' || n AS key, n AS size FROM generate_series(1, 100) n;
    CREATE TABLE heartbeat AS SELECT now() - interval '2 hours' AS at;";

#[test]
fn a_migration_that_commits_while_the_query_waits_hides_no_row() {
    let postgres = Postgres::start();
    postgres.sql(CREATE_CATALOG);
    for table in ["rewritten", "behind_view", "behind_function", "swapped", "old_target", "legacy_child"] {
        postgres.sql(&format!("CREATE TABLE {table} AS TABLE pieces"));
    }
    for parent in ["reloaded", "exchanged"] {
        postgres.sql(&format!(
            "CREATE TABLE {parent} (LIKE pieces) PARTITION BY LIST (node);
             CREATE TABLE {parent}_a PARTITION OF {parent} FOR VALUES IN ('a'); INSERT INTO {parent} TABLE pieces"
        ));
    }
    postgres.sql(
        "CREATE MATERIALIZED VIEW refreshed AS SELECT node, key FROM pieces;
         CREATE VIEW a_view AS TABLE behind_view; CREATE VIEW redirected AS TABLE old_target;
         CREATE TABLE new_target (LIKE pieces); CREATE TABLE standing_by (LIKE pieces);
         CREATE TABLE legacy (LIKE pieces); ALTER TABLE legacy_child INHERIT legacy; CREATE TABLE heir (LIKE pieces);
         CREATE FUNCTION live() RETURNS SETOF pieces LANGUAGE plpgsql AS
           $$ BEGIN RETURN QUERY TABLE behind_function; END $$",
    );
    // A migration that was rolled back leaves its mark in the catalog, and must not count.
    drop(postgres.begin("ALTER TABLE pieces ALTER size TYPE bigint"));
    let migration = postgres.begin(
        "ALTER TABLE rewritten ALTER size TYPE bigint; REFRESH MATERIALIZED VIEW refreshed;
         TRUNCATE reloaded_a, behind_view, behind_function;
         INSERT INTO reloaded TABLE pieces; INSERT INTO behind_view TABLE pieces;
         INSERT INTO behind_function TABLE pieces;
         CREATE TABLE fresh AS TABLE pieces; ALTER TABLE exchanged DETACH PARTITION exchanged_a;
         ALTER TABLE exchanged ATTACH PARTITION fresh FOR VALUES IN ('a');
         INSERT INTO standing_by TABLE pieces; ALTER TABLE swapped RENAME TO retired;
         ALTER TABLE standing_by RENAME TO swapped;
         INSERT INTO new_target TABLE pieces; CREATE OR REPLACE VIEW redirected AS TABLE new_target;
         INSERT INTO heir TABLE pieces; ALTER TABLE legacy_child NO INHERIT legacy;
         ALTER TABLE heir INHERIT legacy; LOCK legacy",
    );

    let mut sources = Sources::new();
    for (name, relation, expected) in [
        ("rewrite", "rewritten", Read(200, 0)),
        ("truncate", "reloaded", Read(200, 0)),
        ("attach", "exchanged", Read(200, 0)),
        ("inherit", "legacy", Read(200, 0)),
        ("rename", "swapped", Read(200, 0)),
        ("view", "a_view", Read(200, 0)),
        ("new-view", "redirected", Read(200, 0)),
        ("function", "live()", ReadOrRefused(200, "public.behind_function was altered, truncated or replaced")),
    ] {
        let query = format!("SELECT node, key FROM pieces UNION ALL SELECT node, key FROM {relation}");
        sources.add_database(name, &postgres, &query, expected);
    }
    sources.add_database("refresh", &postgres, "TABLE refreshed", Read(100, 2));
    sources.state_age("TABLE heartbeat");
    let _leader = sources.start_controller();
    let count_waiting = "SELECT count(*) FROM pg_stat_activity WHERE wait_event_type = 'Lock'";
    wait_eq(|| postgres.sql(count_waiting), sources.cases.len().to_string());
    migration.commit();
    sources.assert_outcomes();
}

/// Starts a database with [`CREATE_CATALOG`], and a subscriber that has copies of `pieces` of every kind.
fn start_copies() -> [Postgres; 2] {
    let publisher = Postgres::start_with(&["--wal_level=logical"]);
    let subscriber = Postgres::start_with(&["--max_logical_replication_workers=8", "--max_worker_processes=16"]);
    let address = format!(
        "{}?password={}",
        publisher.url,
        PASSWORD.bytes().map(|byte| format!("%{byte:02x}")).collect::<String>()
    );
    publisher.sql(CREATE_CATALOG);
    subscriber.sql(CREATE_CATALOG);
    subscriber.sql("CREATE UNLOGGED TABLE unlogged AS TABLE pieces; CREATE TABLE loaded AS SELECT now() AS at");
    subscriber.crash();

    subscriber.sql(&format!(
        "CREATE MATERIALIZED VIEW materialized AS TABLE pieces;
         CREATE FUNCTION hidden() RETURNS SETOF materialized LANGUAGE plpgsql AS
           $$ BEGIN RETURN QUERY TABLE materialized; END $$;
         CREATE EXTENSION file_fdw; CREATE SERVER files FOREIGN DATA WRAPPER file_fdw;
         CREATE FOREIGN TABLE exported (node text, key text) SERVER files OPTIONS (program 'echo a,k', format 'csv');
         CREATE EXTENSION dblink;
         CREATE VIEW linked AS
           SELECT * FROM dblink('{address}', 'SELECT node, key FROM pieces') AS t (node text, key text);
         CREATE TABLE following (LIKE pieces) PARTITION BY LIST (node);
         CREATE TABLE following_a PARTITION OF following DEFAULT;
         CREATE TABLE disabled (LIKE pieces);
         CREATE TABLE copying (LIKE pieces, CHECK (size < 50))"
    ));
    for table in ["following", "disabled", "copying"] {
        publisher.sql(&format!("CREATE TABLE {table} AS TABLE pieces; CREATE PUBLICATION {table} FOR TABLE {table}"));
        subscriber.sql(&format!("CREATE SUBSCRIPTION {table} CONNECTION '{address}' PUBLICATION {table}"));
    }
    wait_eq(|| subscriber.sql("SELECT count(*) FROM pg_subscription_rel WHERE srsubstate = 'r'"), "2");
    subscriber.sql("ALTER SUBSCRIPTION disabled DISABLE");
    [publisher, subscriber]
}

/// Adds standbys that stopped following their primary three hours ago, each in its own way. Returns the servers.
fn add_standbys(sources: &mut Sources) -> [Postgres; 6] {
    let primary = Postgres::start_with_clock("-3h");
    let start_standby = || {
        let mut standby = primary.standby();
        standby.url += "?sslmode=disable";
        standby
    };
    let [current, paused, delayed, cut_off] = [(); 4].map(|()| start_standby());
    // What the primary commits three hours in the past is already older than this delay.
    delayed.sql("ALTER SYSTEM SET recovery_min_apply_delay = '1h'; SELECT pg_reload_conf()");
    primary.sql(CREATE_CATALOG);
    for standby in [&current, &paused, &delayed, &cut_off] {
        wait_eq(|| standby.sql("SELECT to_regclass('heartbeat')"), "heartbeat");
    }

    paused.sql("SELECT pg_wal_replay_pause()");
    wait_eq(|| paused.sql("SELECT pg_get_wal_replay_pause_state()"), "paused");
    cut_off.sql("ALTER SYSTEM SET primary_conninfo = ''; SELECT pg_reload_conf()");
    wait_eq(|| cut_off.sql("SELECT count(*) FROM pg_stat_wal_receiver"), "0");

    primary.shift_clock("+0");
    primary.sql("INSERT INTO pieces VALUES ('a', 'late', 1)");
    wait_eq(|| current.sql("SELECT count(*) FROM pieces"), "101");
    wait_eq(
        || delayed.sql("SELECT wait_event FROM pg_stat_activity WHERE backend_type = 'startup'"),
        "RecoveryApplyDelay",
    );

    sources.add_database("current", &current, "TABLE pieces", Read(101, 0));
    for (name, standby) in [("paused", &paused), ("delayed", &delayed), ("cut-off", &cut_off)] {
        sources.add_database(name, standby, "TABLE pieces", Read(100, 3));
    }
    sources.add_database("overstated", &cut_off, "TABLE pieces", Read(100, 3));
    sources.state_age("SELECT now()");

    // This one begins after the last commit, and so has no way to tell when that was.
    let unknown = start_standby();
    sources.add_database("no-commit", &unknown, "TABLE pieces", Refused("has replayed no commit yet"));
    [primary, current, paused, delayed, cut_off, unknown]
}

#[test]
fn a_copy_shows_its_true_age_or_is_refused() {
    let [_publisher, mut copies] = start_copies();
    // The checks must work for a user who may only read the tables.
    copies.sql(&format!(
        "CREATE USER reader PASSWORD '{PASSWORD}'; GRANT SELECT ON ALL TABLES IN SCHEMA public TO reader"
    ));
    copies.url = copies.url.replace("admin@", "reader@");

    let mut sources = Sources::new();
    for (name, query, expected) in [
        ("own", "TABLE pieces", Read(100, 0)),
        ("materialized", "TABLE materialized", Refused("is a materialized view, so its age is not known")),
        ("hidden", "SELECT * FROM hidden()", Refused("public.materialized is a materialized view")),
        ("foreign", "TABLE exported", Refused("is a foreign table")),
        ("linked", "TABLE linked", Refused("dblink() is a call to another database")),
        ("unlogged", "TABLE unlogged", Refused("is an unlogged table")),
        ("following", "TABLE following", Refused("is filled by logical replication")),
        ("partition", "TABLE following_a", Refused("--retain-snapshot-query")),
        ("disabled", "TABLE disabled", Refused("is disabled: enable it")),
        ("copying", "TABLE copying", Refused("still copying")),
    ] {
        sources.add_database(name, &copies, query, expected);
    }
    let _standbys = add_standbys(&mut sources);
    let _leader = sources.start_controller();
    sources.assert_outcomes();
}

#[test]
fn a_snapshot_query_gives_the_age_of_a_copy_that_is_whole() {
    let [_publisher, copies] = start_copies();
    let mut sources = Sources::new();
    for (name, table, snapshot_query, expected) in [
        ("materialized", "materialized", "TABLE heartbeat;", Read(100, 2)),
        ("following", "following", "SELECT at FROM heartbeat -- a comment", Read(100, 2)),
        ("commented", "pieces; -- it's live", "TABLE heartbeat; -- a comment", Read(100, 2)),
        ("copying", "copying", "TABLE heartbeat", Refused("still copying")),
        ("crashed", "unlogged", "TABLE loaded", Refused("a crash may have emptied it")),
        ("reloaded", "unlogged", "SELECT now()", Read(0, 0)),
        ("future", "pieces", "SELECT now() + interval '1 hour'", Refused("in the future")),
        ("no-zone", "pieces", "SELECT localtimestamp", Refused("timestamptz")),
        ("null", "pieces", "SELECT max(at) FROM heartbeat WHERE false", Refused("must give one row")),
        ("infinite", "pieces", "SELECT 'infinity'::timestamptz", Refused("must give one row")),
        ("many", "pieces", "SELECT now() FROM pieces", Refused("must give one row")),
    ] {
        sources.add_database(name, &copies, &format!("TABLE {table}"), expected);
        sources.state_age(snapshot_query);
    }
    let _leader = sources.start_controller();
    sources.assert_outcomes();
}

/// Adds responses that are cut short, or have another status than 200. Each redirect leads to `elsewhere`.
fn add_broken_responses(sources: &mut Sources, elsewhere: &str) -> Vec<CannedServer> {
    let secret_file = sources.fleet.dir().join("bearer-token");
    std::fs::write(&secret_file, "s3cret").unwrap();
    let location = format!("Location: {elsewhere}\r\n");
    let whole = "a,k\ncount,1\n";
    let chunked = "Transfer-Encoding: chunked\r\n";
    let redirect = Refused("redirects are not followed");
    let interrupted = Refused("error reading a body");

    let mut servers = Vec::new();
    for (name, status, headers, body, expected) in [
        ("moved", "301 Moved Permanently", location.as_str(), whole, redirect),
        ("found", "302 Found", &location, whole, redirect),
        ("temporary", "307 Temporary Redirect", &location, whole, redirect),
        ("same-server", "308 Permanent Redirect", "Location: /new\r\n", whole, redirect),
        ("no-content", "204 No Content", "", "", Refused("204 No Content: it must answer 200")),
        ("partial", "206 Partial Content", "Content-Range: bytes 0-11/99\r\n", whole, Refused("only a part")),
        ("not-modified", "304 Not Modified", "", "", Refused("304 Not Modified: it must answer 200")),
        ("empty", "200 OK", "Content-Length: 0\r\n", "", Refused("ends without its count")),
        ("short-of-length", "200 OK", "Content-Length: 99\r\n", whole, interrupted),
        ("short-of-chunks", "200 OK", chunked, &format!("c\r\n{whole}\r\n"), interrupted),
        ("whole-chunks", "200 OK", chunked, "b\r\na,k\ncount,1\r\n0\r\n\r\n", Read(1, 0)),
        // With neither a length nor chunks, a connection that breaks looks like the end of the body.
        ("no-length", "200 OK", "", whole, Read(1, 0)),
        ("no-length-json", "200 OK", "", r#"{"count": 0}"#, Read(0, 0)),
        ("cut-after-row", "200 OK", "", "a,k\n", Refused("ends without its count")),
        ("cut-before-time", "200 OK", "", "a,k\ncount,1", Refused("may have been cut off")),
    ] {
        let date = Timestamp::now().strftime("%a, %d %b %Y %H:%M:%S GMT");
        let server = CannedServer::start(format!("HTTP/1.1 {status}\r\nDate: {date}\r\n{headers}\r\n{body}"));
        sources.add_listing(name, &server.url, expected);
        sources.flags.push(format!("--retain-secret-file={name}={}", secret_file.display()));
        servers.push(server);
    }
    servers
}

#[test]
fn a_part_is_refused_and_an_old_export_is_as_old_as_it_says() {
    let old = Timestamp::now() - SignedDuration::from_hours(5);
    let iso = old.to_string();
    let asctime = old.strftime("%a %b %e %H:%M:%S %Y").to_string();
    let http_date = old.strftime("%a, %d %b %Y %H:%M:%S GMT").to_string();
    let csv = "a,k\ncount,1";
    let json = |fields: &str| format!("{{\"node\": \"a\", \"key\": \"k\"}}\n{{\"count\": 1, {fields}}}");
    let partial = Refused("only a part of the listing");

    let mut sources = Sources::new();
    let mut servers = Vec::new();
    for (name, body, header, expected) in [
        ("live", csv, None, Read(1, 0)),
        ("link", csv, Some(("link", "</?page=2>; rel=\"next\"")), partial),
        ("range", csv, Some(("content-range", "items 0-0/2")), partial),
        ("total", csv, Some(("x-total-count", "2")), partial),
        ("next", &json(r#""next": "/?page=2""#), None, partial),
        ("iso", csv, Some(("last-modified", &iso)), Read(1, 5)),
        ("asctime", csv, Some(("last-modified", &asctime)), Read(1, 5)),
        ("date", csv, Some(("date", &http_date)), Read(1, 5)),
        ("csv", &format!("{csv},{iso}"), None, Read(1, 5)),
        (
            "misspelt",
            &json(&format!(r#""snapshot_time": "{iso}""#)),
            None,
            Refused("\"snapshot_time\" beside the count"),
        ),
        ("unreadable", csv, Some(("last-modified", "yesterday")), Refused("is not a time")),
        ("future", &json(r#""snapshot": "2999-01-01T00:00:00Z""#), None, Refused("in the future")),
        ("age", csv, Some(("age", "18000")), Read(1, 5)),
        ("bad-age", csv, Some(("age", "5h")), Refused("not a number of seconds")),
        ("cached", csv, Some(("x-cache", "HIT")), Refused("does not say how old it is")),
    ] {
        let server = StaticServer::start(body.to_string());
        if let Some((header, value)) = header {
            server.set_header(header, value);
        }
        sources.add_listing(name, &server.url, expected);
        servers.push(server);
    }
    let elsewhere = CannedServer::start(format!("HTTP/1.1 200 OK\r\n\r\n{csv},{iso}\n"));
    let broken = add_broken_responses(&mut sources, &elsewhere.url);
    let _leader = sources.start_controller();
    sources.assert_outcomes();
    assert!(broken.iter().all(|server| server.requests()[0].contains("Bearer s3cret")));
    assert_eq!(elsewhere.requests(), [""; 0]);
}

#[test]
fn a_plain_self_signed_certificate_is_trusted_for_its_own_host_only() {
    let mut sources = Sources::new();
    let [mut trusted, mut stranger] = [Postgres::start(), Postgres::start()];
    trusted.offer_tls();
    stranger.offer_tls();
    sources.flags.push(format!("--retain-ca-file={}", trusted.certificate().display()));

    let query = "SELECT 'a' AS node, 'k' AS key";
    trusted.url += "?sslmode=verify-full";
    sources.add_database("database-by-address", &trusted, query, Refused("not valid for name"));
    trusted.url = trusted.url.replace("127.0.0.1", "localhost");
    sources.add_database("database", &trusted, query, Read(1, 0));
    stranger.url = stranger.url.replace("127.0.0.1", "localhost");
    sources.add_database("stranger", &stranger, query, Refused("invalid peer certificate"));

    // With -HTTP, the server sends a file as the whole response.
    let body = format!("a,k\ncount,1,{}", Timestamp::now());
    let response = format!("HTTP/1.0 200 OK\r\nContent-Length: {}\r\n\r\n{body}", body.len());
    std::fs::write(sources.fleet.dir().join("live"), response).unwrap();
    let address = free_address();
    let mut command = Command::new("openssl");
    command.args(["s_server", "-HTTP", "-accept", &address.to_string()]).current_dir(sources.fleet.dir());
    command.arg("-cert").arg(trusted.certificate()).arg("-key").arg(trusted.private_key());
    let _server = Daemon::start(&mut command, sources.fleet.dir(), "https");
    wait_until("the web server", || TcpStream::connect(address).is_ok());
    sources.add_listing("listing", &format!("https://localhost:{}/live", address.port()), Read(1, 0));
    sources.add_listing("listing-by-address", &format!("https://{address}/live"), Refused("not valid for name"));

    let _leader = sources.start_controller();
    sources.assert_outcomes();
}
