//! What every backend must do. Each test runs on a disk and on S3.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::atomic::Ordering::Relaxed;

use bazel_remote_apis::build::bazel::remote::execution::v2::{
    ActionResult, Directory, FileNode, OutputDirectory, OutputFile, Tree,
};
use gleaner_e2e::cache::{Client, blob, cas, sha256};
use gleaner_e2e::{wait_eq, wait_until};
use prost::Message;
use rustix::process::Signal;
use serde_json::json;

use crate::support::{Backend, TestServer, digest};

/// Declares two tests for each of these functions, one for each backend.
macro_rules! on_each_backend {
    ($($test:ident),*) => {
        mod on_a_disk {
            $(#[test] fn $test() { super::$test(super::Backend::Disk) })*
        }
        mod in_a_bucket {
            $(#[test] fn $test() { super::$test(super::Backend::Bucket) })*
        }
    };
}

on_each_backend!(
    blobs_of_every_size_and_kind_come_back_also_after_a_kill,
    wrong_cut_and_oversized_uploads_are_refused_and_leave_nothing,
    an_action_is_a_hit_only_with_its_outputs_and_keeps_them_alive,
    size_eviction_takes_the_least_recently_used_and_the_lru_order_outlasts_a_restart,
    protected_blobs_outlast_a_kill_and_a_full_store_says_so,
    tenants_are_apart_and_keep_to_their_quotas,
    damage_is_a_miss_and_never_wrong_bytes
);

fn blobs_of_every_size_and_kind_come_back_also_after_a_kill(backend: Backend) {
    let mut server = TestServer::on(backend, json!({}));
    let sizes = [1, 4096, 262_144, 262_145, 1 << 20, (1 << 20) + 1, 6 << 20];
    assert_eq!(server.get(&cas(b"")), Some(vec![]), "the empty blob always exists");
    for size in sizes {
        let content = blob(1, size);
        assert_eq!(server.status("HEAD", &cas(&content)), 404);
        for _ in 0..2 {
            server.add(&content);
        }
        for seed in 2..4 {
            server.put(&format!("/ab/key-{size}"), &blob(seed, size));
        }
    }
    // This upload announces no length.
    let chunks = futures::stream::iter(
        blob(9, 3 << 20).chunks(100_000).map(|chunk| Ok::<_, std::io::Error>(chunk.to_vec())).collect::<Vec<_>>(),
    );
    assert_eq!(Client::send(server.request("PUT", "/chunked").body(reqwest::Body::wrap_stream(chunks))).0, 200);
    server.put("/empty", b"");
    server.put("/ac/deleted", b"\xcc\xac opaque");
    assert_eq!([0, 1].map(|_| server.status("DELETE", "/ac/deleted")), [204, 404]);
    assert_eq!(server.status("DELETE", &cas(&blob(1, 1))), 405);

    for _ in 0..2 {
        for size in sizes {
            assert!(server.get(&cas(&blob(1, size))) == Some(blob(1, size)), "{size}");
            assert!(server.get(&format!("/ab/key-{size}")) == Some(blob(3, size)), "{size}");
        }
        assert!(server.get("/chunked") == Some(blob(9, 3 << 20)));
        assert_eq!(
            (server.get("/empty"), server.status("GET", "/ac/deleted"), server.metric("blobs")),
            (Some(vec![]), 404, 16.0)
        );
        server.restart(Signal::KILL, json!({}));
    }
    if let Some(s3) = &server.s3 {
        assert!(s3.throttled.load(Relaxed) > 10 && s3.later_page_requests.load(Relaxed) >= 4);
        assert_eq!(s3.objects().len(), 17, "the blobs, and their uses");
    }
}

fn wrong_cut_and_oversized_uploads_are_refused_and_leave_nothing(backend: Backend) {
    let server = TestServer::on(backend, json!({"store": {"maxBlobSize": "8Mi"}}));
    for size in [100, 6 << 20] {
        let (status, message) = server.try_put(&cas(&blob(1, size)), &blob(2, size));
        assert!(status == 400 && message.contains(&sha256(&blob(2, size))), "{status} {message}");
    }
    let raw_status = |head: &str, body: &[u8]| {
        let mut socket = TcpStream::connect(server.address()).unwrap();
        socket.write_all(&[format!("{head}\r\nhost: x\r\n\r\n").as_bytes(), body].concat()).unwrap();
        if !body.is_empty() {
            socket.shutdown(Shutdown::Write).unwrap();
        }
        let mut status = [0; 12];
        socket.read_exact(&mut status).map(|()| String::from_utf8_lossy(&status[9..]).to_string()).ok()
    };
    assert_ne!(raw_status("PUT /cut HTTP/1.1\r\ncontent-length: 200", &blob(1, 100)).as_deref(), Some("200"));
    assert_ne!(raw_status("PUT /cut HTTP/1.1\r\ncontent-length: 7000000", &blob(1, 6_000_000)).as_deref(), Some("200"));
    assert_eq!(
        raw_status("PUT /huge HTTP/1.1\r\ncontent-length: 9000000", b"").unwrap(),
        "413",
        "before a byte is sent"
    );
    assert_eq!(server.try_put("/huge", &blob(1, 9_000_000)).0, 413);
    assert_eq!(
        [
            server.try_put("/cas/abc", b"").0,
            server.try_put(&format!("/{}", "k".repeat(513)), b"").0,
            server.status("GET", "/a%0Ab")
        ],
        [400; 3]
    );
    wait_eq(|| server.metric("physical_bytes"), 0.0);
    assert_eq!(server.get("/cut"), None);

    let path = server.add(&blob(1, 2 << 20));
    assert_eq!(server.try_put(&path, &blob(2, 2 << 20)).0, 400, "also where the right bytes are there already");
}

fn an_action_is_a_hit_only_with_its_outputs_and_keeps_them_alive(backend: Backend) {
    let server = TestServer::on(backend, json!({"eviction": {"minAge": "15s", "maxAge": "15s"}}));
    let [file, inner, log] = [1, 2, 3].map(|seed| blob(seed, 1000));
    let root = Directory {
        files: vec![FileNode { name: "f".into(), digest: Some(digest(&inner)), ..Default::default() }],
        ..Default::default()
    };
    let tree = Tree { root: Some(root), children: vec![] }.encode_to_vec();
    let result = ActionResult {
        output_files: vec![OutputFile { path: "out".into(), digest: Some(digest(&file)), ..Default::default() }],
        output_directories: vec![OutputDirectory {
            path: "dir".into(),
            tree_digest: Some(digest(&tree)),
            ..Default::default()
        }],
        stderr_digest: Some(digest(&log)),
        stdout_digest: Some(digest(b"")),
        ..Default::default()
    }
    .encode_to_vec();
    let outputs = [&file, &inner, &log, &tree];
    // Stores the action's result, and every output but the one at the index `absent`.
    let put_action = |prefix: &str, absent: Option<usize>| {
        for (index, output) in outputs.iter().enumerate() {
            if Some(index) != absent {
                server.put(&format!("{prefix}{}", cas(output)), output);
            }
        }
        server.put(&format!("{prefix}/ac/key"), &result);
    };
    for absent in 0..4 {
        put_action(&format!("/lacks/{absent}"), Some(absent));
        assert_eq!(["GET", "HEAD"].map(|method| server.status(method, &format!("/lacks/{absent}/ac/key"))), [404; 2]);
    }
    put_action("/whole", None);
    server.add(b"written last, and never used");
    wait_until("all else to expire", || {
        assert_eq!(server.get("/whole/ac/key").as_ref(), Some(&result));
        server.metric("blobs") == 5.0
    });
}

fn size_eviction_takes_the_least_recently_used_and_the_lru_order_outlasts_a_restart(backend: Backend) {
    let mut server = TestServer::on(backend, json!({"eviction": {"maxSize": "8Mi", "minAge": "0s"}}));
    let content = |seed| blob(seed, 200_000);
    if let Some(s3) = &server.s3 {
        for name in ["gleaner/p/remote/notes", "gleaner/p/remote2/v1.AgBr.0.0"] {
            s3.write_object(name, b"not its own");
        }
    }
    for seed in 0..30 {
        server.add(&content(seed));
    }
    for seed in 0..5 {
        assert_eq!(server.status("HEAD", &cas(&content(seed))), 200);
    }
    server.restart(Signal::TERM, json!({}));
    for seed in 30..32 {
        server.add(&content(seed));
    }
    // 75% of 8Mi, less 5%, holds 29 of them.
    wait_eq(|| server.metric("blobs"), 29.0);
    assert_eq!((0..32).filter(|seed| server.get(&cas(&content(*seed))).is_none()).collect::<Vec<_>>(), [5, 6, 7]);

    // Writers that outrun eviction and compaction wait for them, and the store never passes its size.
    for seed in 100..200 {
        server.add(&content(seed));
        assert!(server.stored_bytes() <= 8 << 20);
    }
    if let Some(s3) = &server.s3 {
        wait_eq(|| s3.objects().len() as f64 - server.metric("blobs"), 3.0);
    }
}

fn protected_blobs_outlast_a_kill_and_a_full_store_says_so(backend: Backend) {
    let mut server = TestServer::on(backend, json!({"eviction": {"maxSize": "4Mi"}}));
    let content = |seed| blob(seed, 200_000);
    let accepted =
        (0..40).take_while(|seed| server.try_put(&cas(&content(*seed)), &content(*seed)).0 == 200).count() as u64;
    assert_eq!(accepted, 20);
    server.restart(Signal::KILL, json!({}));
    let (status, message) = server.try_put("/more", &content(99));
    assert!(status == 507 && message.contains("raise maxSize or lower minAge"), "{status} {message}");
    let from_gradle = server.request("PUT", "/cache/more").header("user-agent", "Gradle/8.10").body(content(99));
    assert_eq!(Client::send(from_gradle).0, 413);
    wait_until("the warning", || server.daemon.log().contains("TargetUnreachable"));
    for seed in 0..accepted {
        assert!(server.get(&cas(&content(seed))).is_some());
    }

    server.restart(Signal::TERM, json!({"eviction": {"minAge": "0s"}}));
    server.put("/more", &content(99));
}

fn tenants_are_apart_and_keep_to_their_quotas(backend: Backend) {
    let mut server = TestServer::on(backend, json!({"store": {"tenants": [{"name": "small", "quota": "1M"}]}}));
    let content = blob(1, 1000);
    server.put(&format!("/large/linux{}", cas(&content)), &content);
    assert_eq!(
        ["", "/large", "/small", "/large/linux"]
            .map(|prefix| server.status("GET", &format!("{prefix}{}", cas(&content)))),
        [404, 404, 404, 200]
    );
    server.put("/quo%22te%5C/key", b"x");
    for number in 0..9 {
        server.put(&format!("/small/{number}"), &blob(number, 110_000));
    }
    let (status, message) = server.try_put("/small/9", &blob(9, 110_000));
    assert!(status == 507 && message.contains("\"small\" has used up its quota"), "{status} {message}");
    server.put("/large/9", &blob(9, 110_000));
    let usage = server.json("/_gleaner/usage");
    let small = usage["tenants"].as_array().unwrap().iter().find(|tenant| tenant["name"] == "small").unwrap();
    assert_eq!((&small["blobs"], &small["quotaBytes"]), (&json!(9), &json!(1_000_000)));
    assert!(server.daemon.get("/metrics").unwrap().contains(r#"tenant="quo\"te\\""#));

    server.restart(Signal::TERM, json!({"eviction": {"minAge": "0s"}}));
    wait_eq(|| server.metric("blobs"), 10.0);
    assert_eq!(["/small/1", "/small/2", "/large/9"].map(|path| server.status("GET", path)), [404, 200, 200]);
}

fn damage_is_a_miss_and_never_wrong_bytes(backend: Backend) {
    let server = TestServer::on(backend, json!({"store": {"memory": 0}}));
    for (seed, size, depth) in [(1, 5000, 4000), (2, 3 << 20, 100), (3, 3 << 20, 3 << 20)] {
        for (content, path) in
            [(blob(seed, size), cas(&blob(seed, size))), (blob(seed + 10, size), format!("/key{seed}"))]
        {
            server.put(&path, &content);
            server.damage(&content, depth);
            assert!(server.get(&path).is_none(), "{path}");
            assert_eq!(server.status("HEAD", &path), 404);
            server.put(&path, &content);
            assert!(server.get(&path) == Some(content));
        }
    }
    assert_eq!(server.metric("damaged_blobs_total"), 6.0);
}
