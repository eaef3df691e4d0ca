//! Tokens, TLS and the limits on connections.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;

use gleaner_e2e::cache::{Client, Served, self_signed, store};
use gleaner_e2e::process::feed;
use gleaner_e2e::{wait_eq, wait_until};
use rustix::process::Signal;
use serde_json::json;

use crate::rig::Rig;

#[test]
fn reading_and_writing_are_separate_rights_and_tokens_can_be_replaced() {
    let dir = tempfile::tempdir().unwrap();
    let utf16: Vec<u8> = "\u{feff}# the writers\r\nwrite?>>~\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    fs::write(dir.path().join("write"), utf16).unwrap();
    fs::write(dir.path().join("read"), "read\n").unwrap();
    let served =
        Served::start(dir.path(), &store(json!({})), &["--store-token-file=write", "--store-read-token-file=read"]);
    let may = |token: Option<&str>| {
        let client = Client::new(&served.url, token);
        [client.try_put("/key", b"value").0, client.status("GET", "/key"), client.status("GET", "/_gleaner/usage")]
    };
    assert_eq!(
        [Some("write?>>~"), Some("read"), Some("write"), None].map(may),
        [[200; 3], [401, 200, 200], [401; 3], [401; 3]]
    );
    for basic in ["dTp3cml0ZT8+Pn4=", "dTp3cml0ZT8-Pn4"] {
        assert_eq!(
            Client::send(served.request("PUT", "/key").header("authorization", format!("Basic {basic}"))).0,
            200
        );
    }
    let as_peer = Client::new(&served.url, Some("write?>>~"));
    assert_eq!(as_peer.status("GET", "/_gleaner/peer/v1/ping"), 401, "a peer proves itself in another way");

    fs::write(dir.path().join("write"), "new").unwrap();
    wait_eq(|| [Some("new"), Some("write?>>~")].map(may), [[200; 3], [401; 3]]);
}

#[test]
fn with_no_read_token_anyone_reads_and_tls_is_served() {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("write"), "secret").unwrap();
    let (flags, certificate) = self_signed(dir.path());
    let served = Served::start(dir.path(), &store(json!({})), &["--store-token-file=write", &flags[0], &flags[1]]);
    let [writer, anyone] =
        [Some("secret"), None].map(|token| Client::trusting(&served.url, token, vec![certificate.clone()]));
    writer.put("/key", b"value");
    assert_eq!(
        (anyone.get("/key").unwrap(), anyone.try_put("/key", b"").0, anyone.status("DELETE", "/key")),
        (b"value".to_vec(), 401, 401)
    );
    assert_eq!(Client::new(&served.url.replace("https", "http"), None).status("GET", "/key"), 0);
}

#[test]
fn surplus_connections_are_turned_away_and_idle_or_trickling_ones_closed() {
    let mut rig = Rig::new(json!({"store": {"maxConnections": 2}}));
    let _open = [0, 1].map(|_| TcpStream::connect(rig.address()).unwrap());
    wait_eq(|| rig.metric("connections"), 2.0);
    let mut refusal = String::new();
    TcpStream::connect(rig.address()).unwrap().read_to_string(&mut refusal).unwrap();
    assert!(refusal.starts_with("HTTP/1.1 503") && refusal.contains("maxConnections"), "{refusal}");

    rig.restart(Signal::TERM, json!({"store": {"idleTimeout": "2s"}}));
    let [mut silent, mut trickling] = [0, 1].map(|_| TcpStream::connect(rig.address()).unwrap());
    let _ = trickling.write_all(b"GET /key HTTP/1.1\r\nx: ");
    wait_until("the trickle to be cut off", || trickling.write_all(b"x").is_err());
    assert_eq!(silent.read(&mut [0]).unwrap_or(0), 0);
    wait_eq(|| rig.status("GET", "/key"), 404);
}

#[test]
fn a_store_that_cannot_start_says_why() {
    let rig = Rig::new(json!({}));
    let (other, port) =
        (tempfile::tempdir().unwrap(), rig.address().rsplit(':').next().unwrap().parse::<u16>().unwrap());
    fs::write(other.path().join("empty"), "\n").unwrap();
    for (root, more, flags, expected) in [
        (rig.dir.path(), json!({}), &[][..], "another process holds this store"),
        (other.path(), json!({"store": {"port": port}}), &[], "Choose another store.port"),
        (other.path(), json!({"path": "/no/such"}), &[], "/no/such does not exist"),
        (other.path(), json!({"eviction": {"maxSize": 500}}), &[], "a store needs 1.0 MiB"),
        (other.path(), json!({"store": {"bucket": "b"}}), &[], "has no bucket \"b\""),
        (other.path(), json!({"store": {"writeQuorum": 2}}), &[], "writeQuorum is above replicas"),
        (other.path(), json!({"store": null, "directory": {}}), &[], "has no shard with `store`"),
        (other.path(), json!({}), &["--store-token-file=empty"], "empty holds no token"),
    ] {
        let output = feed(Served::command(root, &store(more)).args(flags), "");
        assert!(output.code == Some(1) && output.stderr.contains(expected), "{expected}: {output:?}");
    }
}
