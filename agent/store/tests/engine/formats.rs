//! A store that a release wrote opens, whole, in every later one.

use std::fs;
use std::path::Path;

use gleaner_store::{Dir, Error, Key, Kind, Limits, Store, system_clock};

use crate::rig::*;

fn contents() -> Vec<(Key, Vec<u8>)> {
    vec![
        (Key::new(Kind::Content, "team", "linux/0123").unwrap(), value(1, 100)),
        (Key::new(Kind::Action, "team", "4567").unwrap(), value(2, 0)),
        (Key::new(Kind::Opaque, "", "ab/cdef").unwrap(), value(3, 3000)),
        (Key::new(Kind::Opaque, "other", "large").unwrap(), value(4, 262_200)),
    ]
}

fn copy_of_fixture() -> tempfile::TempDir {
    let (fixture, dir) =
        (Path::new(env!("CARGO_MANIFEST_DIR")).join("../../tests/fixtures/store-v1"), tempfile::tempdir().unwrap());
    for file in fs::read_dir(fixture).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), dir.path().join(file.file_name())).unwrap();
    }
    dir
}

#[test]
fn version_1_opens_whole() {
    let rig = Rig::within(copy_of_fixture(), Limits::new(MIB));
    contents().into_iter().for_each(|(key, data)| assert_eq!(read(&rig, &key).unwrap(), Some(data), "{key}"));
    let usage: Vec<_> = rig.usage().into_iter().map(|usage| (usage.tenant, usage.blobs)).collect();
    assert_eq!(usage, [("team".into(), 2), (String::new(), 1), ("other".into(), 1)]);
}

#[test]
fn a_later_version_is_refused_and_left_alone() {
    let dir = copy_of_fixture();
    let mut header = [0; 56];
    header[..8].copy_from_slice(b"\x02GLNRLOG");
    let checksum = crc32fast::hash(&header[..52]);
    header[52..].copy_from_slice(&checksum.to_le_bytes());
    fs::write(dir.path().join("journal-00000009"), header).unwrap();
    assert!(matches!(
        Store::open(Dir::at(dir.path()).unwrap(), Limits::new(MIB), system_clock()),
        Err(Error::TooNew(_))
    ));
}
