//! A blob's bytes are stored in frames, each followed by a checksum, so that a large one can be checked as it streams.

use crate::Id;

/// The bytes in each frame of a large blob but its last.
pub const SIZE: usize = 256 << 10;
pub const CHECKSUM: usize = 4;

/// It covers whose frame this is and which, so that a sound frame in the wrong place fails too.
pub fn checksum(id: Id, version: u64, number: u64, data: &[u8]) -> [u8; CHECKSUM] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update([id.0[0], id.0[1], version, number].map(u64::to_le_bytes).as_flattened());
    hasher.update(data);
    hasher.finalize().to_le_bytes()
}

/// The data in a frame, if it is sound.
pub fn check(id: Id, version: u64, number: u64, frame: &[u8]) -> Option<&[u8]> {
    let (data, stored) = frame.split_last_chunk()?;
    (checksum(id, version, number, data) == *stored).then_some(data)
}

/// How many frames a large blob of `size` bytes has. An empty one has one.
pub fn count(size: u64) -> u64 {
    size.div_ceil(SIZE as u64).max(1)
}

/// The room that those frames take.
pub fn framed(size: u64) -> u64 {
    size.saturating_add(count(size) * CHECKSUM as u64)
}

/// The reverse of [`framed`].
pub fn unframed(length: u64) -> u64 {
    length.saturating_sub(length.div_ceil((SIZE + CHECKSUM) as u64) * CHECKSUM as u64)
}

/// Where a frame starts among the frames, and its length with its checksum.
pub fn span(size: u64, number: u64) -> (u64, usize) {
    let data = size.saturating_sub(number * SIZE as u64).min(SIZE as u64);
    (number * (SIZE + CHECKSUM) as u64, data as usize + CHECKSUM)
}
