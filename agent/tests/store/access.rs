//! Bearer tokens, the limits on connections, and errors at startup. The test of TLS is in `tools`.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;

use gleaner_e2e::cache::{Client, StoreProcess, store};
use gleaner_e2e::process::run_with_input;
use gleaner_e2e::{wait_eq, wait_until};
use rustix::process::Signal;
use serde_json::json;

use crate::support::TestServer;

#[test]
fn reading_and_writing_are_separate_rights_and_bearer_tokens_can_be_replaced() {
    let dir = tempfile::tempdir().unwrap();
    let utf16: Vec<u8> = "\u{feff}# the writers\r\nwrite?>>~\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    fs::write(dir.path().join("write"), utf16).unwrap();
    fs::write(dir.path().join("read"), "read\n").unwrap();
    let served = StoreProcess::start(
        dir.path(),
        &store(json!({})),
        &["--store-token-file=write", "--store-read-token-file=read"],
    );
    let statuses_with = |bearer_token: Option<&str>| {
        let client = Client::new(&served.url, bearer_token);
        [client.try_put("/key", b"value").0, client.status("GET", "/key"), client.status("GET", "/_gleaner/usage")]
    };
    assert_eq!(
        [Some("write?>>~"), Some("read"), Some("write"), None].map(statuses_with),
        [[200; 3], [401, 200, 200], [401; 3], [401; 3]]
    );
    for basic_credentials in ["dTp3cml0ZT8+Pn4=", "dTp3cml0ZT8-Pn4"] {
        assert_eq!(
            Client::send(served.request("PUT", "/key").header("authorization", format!("Basic {basic_credentials}"))).0,
            200
        );
    }
    let as_peer = Client::new(&served.url, Some("write?>>~"));
    assert_eq!(as_peer.status("GET", "/_gleaner/peer/v1/ping"), 401, "a peer proves itself in another way");

    fs::write(dir.path().join("write"), "new").unwrap();
    wait_eq(|| [Some("new"), Some("write?>>~")].map(statuses_with), [[200; 3], [401; 3]]);
}

#[test]
fn surplus_connections_are_turned_away_and_idle_or_trickling_ones_closed() {
    let mut server = TestServer::new(json!({"store": {"maxConnections": 2}}));
    let _open_connections = [0, 1].map(|_| TcpStream::connect(server.address()).unwrap());
    wait_eq(|| server.metric("connections"), 2.0);
    let mut refusal = String::new();
    TcpStream::connect(server.address()).unwrap().read_to_string(&mut refusal).unwrap();
    assert!(refusal.starts_with("HTTP/1.1 503") && refusal.contains("maxConnections"), "{refusal}");

    server.restart(Signal::TERM, json!({"store": {"idleTimeout": "2s"}}));
    let [mut silent, mut trickling] = [0, 1].map(|_| TcpStream::connect(server.address()).unwrap());
    let _ = trickling.write_all(b"GET /key HTTP/1.1\r\nx: ");
    wait_until("the trickle to be cut off", || trickling.write_all(b"x").is_err());
    assert_eq!(silent.read(&mut [0]).unwrap_or(0), 0);
    wait_eq(|| server.status("GET", "/key"), 404);
}

#[test]
fn a_store_that_cannot_start_says_why() {
    let server = TestServer::new(json!({}));
    let other = tempfile::tempdir().unwrap();
    let port = server.address().rsplit(':').next().unwrap().parse::<u16>().unwrap();
    fs::write(other.path().join("empty"), "\n").unwrap();
    for (root, overrides, flags, expected) in [
        (server.dir.path(), json!({}), &[][..], "another process holds this store"),
        (other.path(), json!({"store": {"port": port}}), &[], "Choose another store.port"),
        (other.path(), json!({"path": "/no/such"}), &[], "/no/such does not exist"),
        (other.path(), json!({"eviction": {"maxSize": 500}}), &[], "a store needs 1.0 MiB"),
        (other.path(), json!({"store": {"bucket": "b"}}), &[], "has no bucket \"b\""),
        (other.path(), json!({"store": {"writeQuorum": 2}}), &[], "writeQuorum is above replicas"),
        (other.path(), json!({"store": null, "directory": {}}), &[], "has no shard with `store`"),
        (other.path(), json!({}), &["--store-token-file=empty"], "empty holds no token"),
    ] {
        let output = run_with_input(StoreProcess::command(root, &store(overrides)).args(flags), "");
        assert!(output.code == Some(1) && output.stderr.contains(expected), "{expected}: {output:?}");
    }
}
