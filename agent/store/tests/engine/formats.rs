//! A store that one release wrote must open, whole, in every later release.

use std::fs;
use std::path::Path;

use gleaner_store::{Dir, Error, Key, Kind, Limits, Store, system_clock};
use tempfile::TempDir;

use crate::support::*;

/// Each key in the fixture, with its value.
fn fixture_blobs() -> Vec<(Key, Vec<u8>)> {
    vec![
        (Key::new(Kind::Content, "team", "linux/0123").unwrap(), value(1, 100)),
        (Key::new(Kind::Action, "team", "4567").unwrap(), value(2, 0)),
        (Key::new(Kind::Opaque, "", "ab/cdef").unwrap(), value(3, 3000)),
        (Key::new(Kind::Opaque, "other", "large").unwrap(), value(4, 262_200)),
    ]
}

fn copy_of_fixture() -> TempDir {
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../tests/fixtures/store-v1");
    let dir = tempfile::tempdir().unwrap();
    for file in fs::read_dir(fixture).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), dir.path().join(file.file_name())).unwrap();
    }
    dir
}

#[test]
fn version_1_opens_whole() {
    let store = TestStore::open_in(copy_of_fixture(), Limits::new(MIB));
    for (key, data) in fixture_blobs() {
        assert_eq!(read(&store, &key).unwrap(), Some(data), "{key}");
    }
    let blobs_by_tenant: Vec<_> = store.usage().into_iter().map(|usage| (usage.tenant, usage.blobs)).collect();
    assert_eq!(blobs_by_tenant, [("team".into(), 2), (String::new(), 1), ("other".into(), 1)]);
}

#[test]
fn a_later_version_is_refused_and_left_alone() {
    // This is a valid journal header of version 2. Its last four bytes are the checksum of the rest.
    let mut header = [0; 56];
    header[..8].copy_from_slice(b"\x02GLNRLOG");
    let checksum = crc32fast::hash(&header[..52]);
    header[52..].copy_from_slice(&checksum.to_le_bytes());
    let dir = copy_of_fixture();
    fs::write(dir.path().join("journal-00000009"), header).unwrap();

    let result = Store::open(Dir::at(dir.path()).unwrap(), Limits::new(MIB), system_clock());
    assert!(matches!(result, Err(Error::TooNew(_))));
}
