//! The copy of the last accepted filter that the agent keeps in the shard, so that a restart needs no download.
//!
//! The file holds [`MAGIC`], the time of the source's snapshot on this node's clock, a checksum, and then the filter.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;

use gleaner_crds::retain::Filter;
use rustix::fs::{AtFlags, Mode, OFlags, openat, renameat, unlinkat};

use super::{AcceptedFilter, MAX_READ_BYTES};
use crate::driver::retain::state_dir::{FILTER_FILE, STATE_DIR, create_state_dir};
use crate::host::clock::Nanos;
use crate::host::root::Root;

/// The first byte is the version of the format.
const MAGIC: &[u8; 8] = b"\x01GLNRKEP";
/// The checksum is a SHA-256 in hexadecimal.
const CHECKSUM_BYTES: usize = 64;
const HEADER_BYTES: usize = MAGIC.len() + size_of::<Nanos>() + CHECKSUM_BYTES;

/// The contents of a file that is undamaged.
#[derive(Debug, PartialEq, Eq)]
pub struct StoredFilter {
    pub snapshot_time: Nanos,
    pub filter_bytes: Vec<u8>,
    /// The digest of `filter_bytes`.
    pub digest: String,
}

/// Returns `None` if the file is missing, unreadable or damaged.
pub fn load(root: &Root) -> Option<StoredFilter> {
    let file = File::from(root.open_file(&Path::new(STATE_DIR).join(FILTER_FILE), OFlags::RDONLY).ok()?);
    let mut bytes = Vec::new();
    file.take(MAX_READ_BYTES).read_to_end(&mut bytes).ok()?;
    decode(bytes)
}

/// Replaces the file atomically.
pub fn save(root: &Root, accepted: &AcceptedFilter) -> io::Result<()> {
    let state_dir = create_state_dir(root)?;
    let temporary_name = format!("{FILTER_FILE}.new");
    // An earlier attempt may have left one behind. Usually there is none.
    let _ = unlinkat(&state_dir, &temporary_name, AtFlags::empty());

    let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
    let mut file = File::from(openat(&state_dir, &temporary_name, flags, Mode::RUSR | Mode::WUSR)?);
    file.write_all(&encode_header(accepted.snapshot_time, &accepted.publication.digest))?;
    file.write_all(accepted.filter.as_bytes())?;
    file.sync_data()?;
    renameat(&state_dir, &temporary_name, &state_dir, FILTER_FILE)?;
    Ok(())
}

/// The checksum covers the snapshot's time and, through its digest, the filter.
fn encode_header(snapshot_time: Nanos, filter_digest: &str) -> Vec<u8> {
    let checksum = Filter::digest(format!("{snapshot_time} {filter_digest}").as_bytes());
    [MAGIC, &snapshot_time.to_le_bytes()[..], checksum.as_bytes()].concat()
}

fn decode(mut bytes: Vec<u8>) -> Option<StoredFilter> {
    let (header, filter_bytes) = bytes.split_at_checked(HEADER_BYTES)?;
    let snapshot_time = Nanos::from_le_bytes(*header[MAGIC.len()..].first_chunk()?);
    let digest = Filter::digest(filter_bytes);
    if header != encode_header(snapshot_time, &digest) {
        return None;
    }
    bytes.drain(..HEADER_BYTES);
    Some(StoredFilter { snapshot_time, filter_bytes: bytes, digest })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stored_filter_of_version_1_opens_and_a_damaged_one_does_not() {
        let file = include_bytes!("../../../../../tests/fixtures/kept-filter-v1.bin");
        let stored = decode(file.to_vec()).unwrap();
        assert_eq!(stored.snapshot_time, 1_700_000_000_000_000_000);
        assert_eq!(stored.filter_bytes, include_bytes!("../../../../../tests/fixtures/filter-v1.bin"));

        for offset in 0..file.len() {
            let mut damaged = file.to_vec();
            damaged[offset] ^= 1;
            assert_eq!(decode(damaged), None, "{offset}");
        }
    }
}
