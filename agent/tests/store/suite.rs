//! What every backend must do. Each test runs on a disk and on S3.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::atomic::Ordering::Relaxed;

use bazel_remote_apis::build::bazel::remote::execution::v2::{
    ActionResult, Digest, Directory, FileNode, OutputDirectory, OutputFile, Tree,
};
use gleaner_e2e::cache::{Client, blob, cas, sha256};
use gleaner_e2e::{wait_eq, wait_until};
use prost::Message;
use rustix::process::Signal;
use serde_json::json;

use crate::rig::{Backend, Rig};

macro_rules! on_each_backend {
    ($($test:ident),*) => {
        mod disk {
            $(#[test] fn $test() { super::$test(super::Backend::Disk) })*
        }
        mod bucket {
            $(#[test] fn $test() { super::$test(super::Backend::Bucket) })*
        }
    };
}

on_each_backend!(
    blobs_of_every_size_and_kind_come_back_also_after_a_kill,
    wrong_cut_and_oversized_uploads_are_refused_and_leave_nothing,
    an_action_is_a_hit_only_with_its_outputs_and_keeps_them_alive,
    size_eviction_takes_the_least_recently_used_and_order_outlasts_a_restart,
    leased_blobs_outlast_a_kill_and_a_full_store_says_so,
    tenants_are_apart_and_keep_to_their_quotas,
    damage_is_a_miss_and_never_wrong_bytes
);

pub fn digest(bytes: &[u8]) -> Digest {
    Digest { hash: sha256(bytes), size_bytes: bytes.len() as i64 }
}

fn blobs_of_every_size_and_kind_come_back_also_after_a_kill(backend: Backend) {
    let mut rig = Rig::on(backend, json!({}));
    let sizes = [1, 4096, 262_144, 262_145, 1 << 20, (1 << 20) + 1, 6 << 20];
    assert_eq!(rig.get(&cas(b"")), Some(vec![]), "the empty blob always exists");
    for size in sizes {
        let content = blob(1, size);
        assert_eq!(rig.status("HEAD", &cas(&content)), 404);
        (0..2).for_each(|_| _ = rig.add(&content));
        (2..4).for_each(|seed| rig.put(&format!("/ab/key-{size}"), &blob(seed, size)));
    }
    // With no length announced.
    let chunks = futures::stream::iter(
        blob(9, 3 << 20).chunks(100_000).map(|chunk| Ok::<_, std::io::Error>(chunk.to_vec())).collect::<Vec<_>>(),
    );
    assert_eq!(Client::send(rig.request("PUT", "/chunked").body(reqwest::Body::wrap_stream(chunks))).0, 200);
    rig.put("/empty", b"");
    rig.put("/ac/deleted", b"\xcc\xac opaque");
    assert_eq!([0, 1].map(|_| rig.status("DELETE", "/ac/deleted")), [204, 404]);
    assert_eq!(rig.status("DELETE", &cas(&blob(1, 1))), 405);

    for _ in 0..2 {
        for size in sizes {
            assert!(rig.get(&cas(&blob(1, size))) == Some(blob(1, size)), "{size}");
            assert!(rig.get(&format!("/ab/key-{size}")) == Some(blob(3, size)), "{size}");
        }
        assert!(rig.get("/chunked") == Some(blob(9, 3 << 20)));
        assert_eq!(
            (rig.get("/empty"), rig.status("GET", "/ac/deleted"), rig.metric("blobs")),
            (Some(vec![]), 404, 16.0)
        );
        rig.restart(Signal::KILL, json!({}));
    }
    if let Some(s3) = &rig.s3 {
        assert!(s3.throttled.load(Relaxed) > 10 && s3.later_pages.load(Relaxed) >= 4);
        assert_eq!(s3.objects().len(), 17, "the blobs, and their uses");
    }
}

fn wrong_cut_and_oversized_uploads_are_refused_and_leave_nothing(backend: Backend) {
    let rig = Rig::on(backend, json!({"store": {"maxBlobSize": "8Mi"}}));
    for size in [100, 6 << 20] {
        let (status, message) = rig.try_put(&cas(&blob(1, size)), &blob(2, size));
        assert!(status == 400 && message.contains(&sha256(&blob(2, size))), "{status} {message}");
    }
    let raw = |head: &str, body: &[u8]| {
        let mut socket = TcpStream::connect(rig.address()).unwrap();
        socket.write_all(&[format!("{head}\r\nhost: x\r\n\r\n").as_bytes(), body].concat()).unwrap();
        if !body.is_empty() {
            socket.shutdown(Shutdown::Write).unwrap();
        }
        let mut status = [0; 12];
        socket.read_exact(&mut status).map(|()| String::from_utf8_lossy(&status[9..]).to_string()).ok()
    };
    assert_ne!(raw("PUT /cut HTTP/1.1\r\ncontent-length: 200", &blob(1, 100)).as_deref(), Some("200"));
    assert_ne!(raw("PUT /cut HTTP/1.1\r\ncontent-length: 7000000", &blob(1, 6_000_000)).as_deref(), Some("200"));
    assert_eq!(raw("PUT /huge HTTP/1.1\r\ncontent-length: 9000000", b"").unwrap(), "413", "before a byte is sent");
    assert_eq!(rig.try_put("/huge", &blob(1, 9_000_000)).0, 413);
    assert_eq!(
        [
            rig.try_put("/cas/abc", b"").0,
            rig.try_put(&format!("/{}", "k".repeat(513)), b"").0,
            rig.status("GET", "/a%0Ab")
        ],
        [400; 3]
    );
    wait_eq(|| rig.metric("physical_bytes"), 0.0);
    assert_eq!(rig.get("/cut"), None);

    let content = rig.add(&blob(1, 2 << 20));
    assert_eq!(rig.try_put(&content, &blob(2, 2 << 20)).0, 400, "also where the right bytes are there already");
}

fn an_action_is_a_hit_only_with_its_outputs_and_keeps_them_alive(backend: Backend) {
    let rig = Rig::on(backend, json!({"eviction": {"minAge": "15s", "maxAge": "15s"}}));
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
    let store = |prefix: &str, absent: usize| {
        let present = outputs.iter().enumerate().filter(|(number, _)| *number != absent);
        present.for_each(|(_, output)| rig.put(&format!("{prefix}{}", cas(output)), output));
        rig.put(&format!("{prefix}/ac/key"), &result);
    };
    for absent in 0..4 {
        store(&format!("/lacks/{absent}"), absent);
        assert_eq!(["GET", "HEAD"].map(|method| rig.status(method, &format!("/lacks/{absent}/ac/key"))), [404; 2]);
    }
    store("/whole", 9);
    rig.add(b"written last, and never used");
    wait_until("all else to expire", || {
        assert_eq!(rig.get("/whole/ac/key").as_ref(), Some(&result));
        rig.metric("blobs") == 5.0
    });
}

fn size_eviction_takes_the_least_recently_used_and_order_outlasts_a_restart(backend: Backend) {
    let mut rig = Rig::on(backend, json!({"eviction": {"maxSize": "8Mi", "minAge": "0s"}}));
    let content = |seed| blob(seed, 200_000);
    rig.s3.iter().for_each(|s3| {
        ["gleaner/p/remote/notes", "gleaner/p/remote2/v1.AgBr.0.0"]
            .into_iter()
            .for_each(|name| s3.plant(name, b"not its own"))
    });
    (0..30).for_each(|seed| _ = rig.add(&content(seed)));
    (0..5).for_each(|seed| assert_eq!(rig.status("HEAD", &cas(&content(seed))), 200));
    rig.restart(Signal::TERM, json!({}));
    (30..32).for_each(|seed| _ = rig.add(&content(seed)));
    // 75% of 8Mi, less 5%, holds 29 of them.
    wait_eq(|| rig.metric("blobs"), 29.0);
    assert_eq!((0..32).filter(|seed| rig.get(&cas(&content(*seed))).is_none()).collect::<Vec<_>>(), [5, 6, 7]);

    // Writers that outrun the collector wait for it, and the store never passes its size.
    for seed in 100..200 {
        rig.add(&content(seed));
        assert!(rig.stored_bytes() <= 8 << 20);
    }
    if let Some(s3) = &rig.s3 {
        wait_eq(|| s3.objects().len() as f64 - rig.metric("blobs"), 3.0);
    }
}

fn leased_blobs_outlast_a_kill_and_a_full_store_says_so(backend: Backend) {
    let mut rig = Rig::on(backend, json!({"eviction": {"maxSize": "4Mi"}}));
    let content = |seed| blob(seed, 200_000);
    let taken = (0..).take_while(|seed| rig.try_put(&cas(&content(*seed)), &content(*seed)).0 == 200).count() as u64;
    assert_eq!(taken, 20);
    rig.restart(Signal::KILL, json!({}));
    let (status, message) = rig.try_put("/more", &content(99));
    assert!(status == 507 && message.contains("raise maxSize or lower minAge"), "{status} {message}");
    let from_gradle = rig.request("PUT", "/cache/more").header("user-agent", "Gradle/8.10").body(content(99));
    assert_eq!(Client::send(from_gradle).0, 413);
    wait_until("the warning", || rig.daemon.log().contains("TargetUnreachable"));
    (0..taken).for_each(|seed| assert!(rig.get(&cas(&content(seed))).is_some()));

    rig.restart(Signal::TERM, json!({"eviction": {"minAge": "0s"}}));
    rig.put("/more", &content(99));
}

fn tenants_are_apart_and_keep_to_their_quotas(backend: Backend) {
    let mut rig = Rig::on(backend, json!({"store": {"tenants": [{"name": "small", "quota": "1M"}]}}));
    let content = blob(1, 1000);
    rig.put(&format!("/large/linux{}", cas(&content)), &content);
    assert_eq!(
        ["", "/large", "/small", "/large/linux"].map(|prefix| rig.status("GET", &format!("{prefix}{}", cas(&content)))),
        [404, 404, 404, 200]
    );
    rig.put("/quo%22te%5C/key", b"x");
    (0..9).for_each(|number| rig.put(&format!("/small/{number}"), &blob(number, 110_000)));
    let (status, message) = rig.try_put("/small/9", &blob(9, 110_000));
    assert!(status == 507 && message.contains("\"small\" has used up its quota"), "{status} {message}");
    rig.put("/large/9", &blob(9, 110_000));
    let usage = rig.json("/_gleaner/usage");
    let small = usage["tenants"].as_array().unwrap().iter().find(|tenant| tenant["name"] == "small").unwrap();
    assert_eq!((&small["blobs"], &small["quotaBytes"]), (&json!(9), &json!(1_000_000)));
    assert!(rig.daemon.get("/metrics").unwrap().contains(r#"tenant="quo\"te\\""#));

    rig.restart(Signal::TERM, json!({"eviction": {"minAge": "0s"}}));
    wait_eq(|| rig.metric("blobs"), 10.0);
    assert_eq!(["/small/1", "/small/2", "/large/9"].map(|path| rig.status("GET", path)), [404, 200, 200]);
}

fn damage_is_a_miss_and_never_wrong_bytes(backend: Backend) {
    let rig = Rig::on(backend, json!({"store": {"memory": 0}}));
    for (seed, size, depth) in [(1, 5000, 4000), (2, 3 << 20, 100), (3, 3 << 20, 3 << 20)] {
        for (content, path) in
            [(blob(seed, size), cas(&blob(seed, size))), (blob(seed + 10, size), format!("/key{seed}"))]
        {
            rig.put(&path, &content);
            rig.damage(&content, depth);
            assert!(rig.get(&path).is_none(), "{path}");
            assert_eq!(rig.status("HEAD", &path), 404);
            rig.put(&path, &content);
            assert!(rig.get(&path) == Some(content));
        }
    }
    assert_eq!(rig.metric("damaged_blobs_total"), 6.0);
}
