//! Tests that need a program that a plain Debian system lacks.
//!
//! Each build tool builds, loses all its local state, and builds again from cache hits, while the store is being
//! compacted. The test of TLS is here because it makes its certificate with `openssl`.

use std::fs;
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use gleaner_e2e::bazel::{ACTIONS, Workspace};
use gleaner_e2e::cache::{Client, StoreProcess, blob, self_signed, store};
use gleaner_e2e::process::{Daemon, run, run_with_input};
use gleaner_e2e::{files, python_tool, wait_until};
use serde_json::json;

use crate::support::TestServer;

/// Checks that a first build misses the cache, and that a second one hits it after the store has been compacted.
/// `build` runs the tool, and returns whether it found everything in the cache.
fn assert_hits_after_compaction(build: impl Fn(&TestServer) -> bool + Sync) {
    let server = TestServer::new(json!({"eviction": {"maxSize": "16Mi"}, "store": {"memory": 0}}));
    let has_passed = AtomicBool::new(false);
    thread::scope(|scope| {
        let builder = scope.spawn(|| {
            assert!(!build(&server));
            let written = server.metric("written_bytes_total");
            wait_until("the store to be written over", || server.metric("written_bytes_total") > written + 16e6);
            wait_until("a compaction", || server.metric("copied_bytes_total") > 0.0);
            assert!(build(&server));
            has_passed.store(true, SeqCst);
        });
        // Overwrites, under /ac and elsewhere, share segments with what the tool stores and leave them full of garbage.
        let mut random = fastrand::Rng::with_seed(1);
        while !builder.is_finished() {
            server.put(&format!("/churn/{}/{}", ["ac", "kv"][random.usize(..2)], random.u8(..80)), &blob(0, 40_000));
            thread::yield_now();
        }
    });
    assert!(has_passed.load(SeqCst));
}

/// Builds a command from a line of words, to run in a directory that holds the source file `a.c`.
fn tool_command(server: &TestServer, line: &str) -> Command {
    let source = server.dir.path().join("a.c");
    if !source.exists() {
        fs::write(&source, "int answer(void) { return 42; }").unwrap();
        files::set_age(source, 1);
    }
    let mut words = line.split(' ');
    let program = match words.next().unwrap() {
        // Debian's sccache is too old for WebDAV.
        "sccache" => python_tool("sccache"),
        name => name.into(),
    };
    let mut command = Command::new(program);
    command.args(words).current_dir(server.dir.path()).env("no_proxy", "127.0.0.1");
    command
}

#[test]
fn bazel() {
    assert_hits_after_compaction(|server| {
        Workspace::new(&server.dir.path().join("bazel")).build(&[&format!("--remote_cache={}/team", server.url)])
            == ACTIONS
    });
}

#[test]
fn ccache() {
    assert_hits_after_compaction(|server| {
        let is_hit = |layout: &str| {
            let local = tempfile::tempdir().unwrap();
            let remote =
                format!("{}/{layout}|layout={layout}|operation-timeout=60000|connect-timeout=60000", server.url);
            let ccache = |line| {
                run(tool_command(server, line).env("CCACHE_DIR", local.path()).env("CCACHE_REMOTE_STORAGE", &remote))
            };
            ccache("ccache cc -c a.c");
            fs::remove_file(server.dir.path().join("a.o")).unwrap();
            let stats = ccache("ccache --print-stats");
            assert!(stats.contains("remote_storage_error\t0"), "{stats}");
            stats.contains("cache_miss\t0")
        };
        ["subdirs", "flat", "bazel"].map(is_hit) == [true; 3]
    });
}

#[test]
fn sccache() {
    assert_hits_after_compaction(|server| {
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port().to_string();
        let sccache = |line| {
            let mut command = tool_command(server, line);
            command.env("SCCACHE_SERVER_PORT", &port).env("SCCACHE_CONF", server.dir.path().join("none"));
            command
                .env("SCCACHE_WEBDAV_ENDPOINT", format!("{}/rust", server.url))
                .env("SCCACHE_DIR", server.dir.path().join("unused"));
            command
        };
        let _sccache_server = Daemon::start(
            sccache("sccache").env("SCCACHE_START_SERVER", "1").env("SCCACHE_NO_DAEMON", "1"),
            server.dir.path(),
            "sccache",
        );
        wait_until("sccache's server", || TcpStream::connect(format!("127.0.0.1:{port}")).is_ok());
        run(&mut sccache("sccache cc -c a.c"));
        fs::remove_file(server.dir.path().join("a.o")).unwrap();
        let stats = || run_with_input(&mut sccache("sccache --show-stats --stats-format json"), "").json();
        let is_hit = stats()["stats"]["cache_hits"]["counts"]["C/C++"] == 1;
        assert!(stats()["cache_location"].as_str().unwrap().to_lowercase().contains("webdav"), "{}", stats());
        wait_until("its write", || is_hit || stats()["stats"]["cache_writes"] == 1);
        is_hit
    });
}

#[test]
fn with_no_bearer_token_for_reading_anyone_reads_and_tls_is_served() {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("write"), "secret").unwrap();
    let (flags, certificate) = self_signed(dir.path());
    let served =
        StoreProcess::start(dir.path(), &store(json!({})), &["--store-token-file=write", &flags[0], &flags[1]]);
    let [writer, anyone] = [Some("secret"), None]
        .map(|bearer_token| Client::with_roots(&served.url, bearer_token, vec![certificate.clone()]));
    writer.put("/key", b"value");
    assert_eq!(
        (anyone.get("/key").unwrap(), anyone.try_put("/key", b"").0, anyone.status("DELETE", "/key")),
        (b"value".to_vec(), 401, 401)
    );
    assert_eq!(Client::new(&served.url.replace("https", "http"), None).status("GET", "/key"), 0);
}
