//! Each tool builds, loses all its local state, and builds again from hits, while the store is being compacted.

use std::fs;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use gleaner_e2e::bazel::{ACTIONS, Workspace};
use gleaner_e2e::cache::blob;
use gleaner_e2e::process::{Daemon, feed, run};
use gleaner_e2e::{files, python_tool, wait_until};
use serde_json::json;

use crate::rig::Rig;

/// `build` says whether all was found in the cache.
fn prove(build: impl Fn(&Rig) -> bool + Sync) {
    let rig = Rig::new(json!({"eviction": {"maxSize": "16Mi"}, "store": {"memory": 0}}));
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        let builder = scope.spawn(|| {
            assert!(!build(&rig));
            let written = rig.metric("written_bytes_total");
            wait_until("the store to be written over", || rig.metric("written_bytes_total") > written + 16e6);
            let copied = rig.metric("copied_bytes_total");
            assert!(build(&rig) && copied > 0.0);
            done.store(true, SeqCst);
        });
        // Overwrites, under /ac and elsewhere, share segments with what the tool stores and leave them full of garbage.
        let mut random = fastrand::Rng::with_seed(1);
        while !builder.is_finished() {
            rig.put(&format!("/churn/{}/{}", ["ac", "kv"][random.usize(..2)], random.u8(..80)), &blob(0, 40_000));
            thread::yield_now();
        }
    });
    assert!(done.load(SeqCst));
}

fn command(rig: &Rig, line: &str) -> Command {
    let source = rig.dir.path().join("a.c");
    if !source.exists() {
        fs::write(&source, "int answer(void) { return 42; }").unwrap();
        files::age(source, 1);
    }
    let mut words = line.split(' ');
    // Debian's sccache is too old for WebDAV.
    let mut command =
        Command::new(words.next().map(|name| if name == "sccache" { python_tool(name) } else { name.into() }).unwrap());
    command.args(words).current_dir(rig.dir.path()).env("no_proxy", "127.0.0.1");
    command
}

#[test]
fn bazel() {
    prove(|rig| {
        Workspace::new(&rig.dir.path().join("bazel")).build(&[&format!("--remote_cache={}/team", rig.url)]) == ACTIONS
    });
}

#[test]
fn ccache() {
    prove(|rig| {
        let hit = |layout: &str| {
            let local = tempfile::tempdir().unwrap();
            let remote = format!("{}/{layout}|layout={layout}|operation-timeout=60000|connect-timeout=60000", rig.url);
            let ccache =
                |line| run(command(rig, line).env("CCACHE_DIR", local.path()).env("CCACHE_REMOTE_STORAGE", &remote));
            ccache("ccache cc -c a.c");
            fs::remove_file(rig.dir.path().join("a.o")).unwrap();
            let stats = ccache("ccache --print-stats");
            assert!(stats.contains("remote_storage_error\t0"), "{stats}");
            stats.contains("cache_miss\t0")
        };
        ["subdirs", "flat", "bazel"].map(hit) == [true; 3]
    });
}

#[test]
fn sccache() {
    prove(|rig| {
        let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port().to_string();
        let sccache = |line| {
            let mut command = command(rig, line);
            command.env("SCCACHE_SERVER_PORT", &port).env("SCCACHE_CONF", rig.dir.path().join("none"));
            command
                .env("SCCACHE_WEBDAV_ENDPOINT", format!("{}/rust", rig.url))
                .env("SCCACHE_DIR", rig.dir.path().join("unused"));
            command
        };
        let _server = Daemon::start(
            sccache("sccache").env("SCCACHE_START_SERVER", "1").env("SCCACHE_NO_DAEMON", "1"),
            rig.dir.path(),
            "sccache",
        );
        wait_until("sccache's server", || std::net::TcpStream::connect(format!("127.0.0.1:{port}")).is_ok());
        run(&mut sccache("sccache cc -c a.c"));
        fs::remove_file(rig.dir.path().join("a.o")).unwrap();
        let stats = || feed(&mut sccache("sccache --show-stats --stats-format json"), "").json();
        let hit = stats()["stats"]["cache_hits"]["counts"]["C/C++"] == 1;
        assert!(stats()["cache_location"].as_str().unwrap().to_lowercase().contains("webdav"), "{}", stats());
        wait_until("its write", || hit || stats()["stats"]["cache_writes"] == 1);
        hit
    });
}
