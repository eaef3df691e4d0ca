//! The framing of a blob's bytes, on a disk and in a bucket.
//!
//! The bytes are stored in frames, each followed by a checksum, so that a large blob can be verified as it streams.
//! Frames are numbered from zero.

use crate::Id;

/// The bytes of data in each frame of a large blob, except its last frame.
pub const SIZE: usize = 256 << 10;
/// The length in bytes of the checksum that ends each frame.
pub const CHECKSUM: usize = 4;

/// The length of a full frame with its checksum.
const FULL_FRAME_LENGTH: u64 = (SIZE + CHECKSUM) as u64;

/// Computes a frame's checksum. It also covers the blob's id and version and the frame's number, so that an intact
/// frame fails its check if it is found in the wrong place.
pub fn checksum(id: Id, version: u64, frame_number: u64, data: &[u8]) -> [u8; CHECKSUM] {
    let identity = [id.0[0], id.0[1], version, frame_number].map(u64::to_le_bytes);
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(identity.as_flattened());
    hasher.update(data);
    hasher.finalize().to_le_bytes()
}

/// Returns the data in a frame, or `None` if the frame fails its checksum.
pub fn check(id: Id, version: u64, frame_number: u64, frame: &[u8]) -> Option<&[u8]> {
    let (data, stored_checksum) = frame.split_last_chunk()?;
    (checksum(id, version, frame_number, data) == *stored_checksum).then_some(data)
}

/// How many frames a large blob has. An empty blob has one.
pub fn count(blob_size: u64) -> u64 {
    blob_size.div_ceil(SIZE as u64).max(1)
}

/// The length of all of a large blob's frames, with their checksums.
pub fn framed_length(blob_size: u64) -> u64 {
    blob_size.saturating_add(count(blob_size) * CHECKSUM as u64)
}

/// The size of the blob whose frames have this length. It is the reverse of [`framed_length`].
pub fn blob_size(framed_length: u64) -> u64 {
    let frame_count = framed_length.div_ceil(FULL_FRAME_LENGTH);
    framed_length.saturating_sub(frame_count * CHECKSUM as u64)
}

/// Where a frame starts, counted from the start of the first frame.
pub fn offset(frame_number: u64) -> u64 {
    frame_number * FULL_FRAME_LENGTH
}

/// The length of one frame of a large blob, with its checksum.
pub fn length(blob_size: u64, frame_number: u64) -> usize {
    let data_left = blob_size.saturating_sub(frame_number * SIZE as u64);
    data_left.min(SIZE as u64) as usize + CHECKSUM
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_can_be_told_from_the_length_of_its_frames() {
        for size in [0, 1, SIZE - 1, SIZE, SIZE + 1, 7 * SIZE, 1 << 40] {
            assert_eq!(blob_size(framed_length(size as u64)), size as u64);
        }
    }
}
