//! What a release left in a bucket or a trash opens in every later one.

use std::fs;
use std::process::Command;

use gleaner_e2e::process::{run, run_with_input};
use gleaner_e2e::{binary, project_path};
use rustix::process::Signal;
use serde_json::json;

use crate::support::{Backend, TestServer};

#[test]
fn blobs_in_a_bucket_of_version_1_open_with_their_uses() {
    let mut server = TestServer::on(Backend::Bucket, json!({}));
    for file in fs::read_dir(project_path("tests/fixtures/bucket-v1")).unwrap().map(Result::unwrap) {
        let name = format!("gleaner/p/remote/{}", file.file_name().display());
        server.s3.as_ref().unwrap().write_object(&name, &fs::read(file.path()).unwrap());
    }
    server.restart(Signal::KILL, json!({}));
    assert_eq!(
        (["/team/kept", "/team/trashed"].map(|path| server.get(path)), server.metric("blobs")),
        ([Some(b"a value".to_vec()), None], 2.0)
    );
}

#[test]
fn from_a_trash_of_version_1_the_later_of_two_files_is_restored_and_the_other_kept() {
    let dir = tempfile::tempdir().unwrap();
    run(Command::new("cp").arg("-r").arg(project_path("tests/fixtures/trash-v1/.gleaner-retain")).arg(dir.path()));
    let output = run_with_input(Command::new(binary("gleaner-agent")).arg("restore").arg(dir.path()), "");
    assert!(
        output.code == Some(1) && output.stdout.contains("1700000000-20231114-221320-00aa/ab/cdef: its path is taken"),
        "{output:?}"
    );
    assert_eq!(fs::read_to_string(dir.path().join("ab/cdef")).unwrap(), "later\n");
}
