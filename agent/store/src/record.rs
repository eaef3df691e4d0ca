//! A record: one blob as it is laid out in a segment. It has a header, which holds the key, and then the blob's
//! frames. docs/store-format.md has the layout.

use std::ops::Range;

use crate::{Id, Key, frame};

/// A header starts with a checksum of the rest of itself.
const CHECKSUM_LENGTH: usize = size_of::<u32>();
/// The fields before the key: the checksum, the key's length, the version and the blob's size.
const FIXED_FIELDS_LENGTH: usize = CHECKSUM_LENGTH + size_of::<u16>() + size_of::<u64>() + size_of::<u64>();
const MAX_HEADER_LENGTH: usize = FIXED_FIELDS_LENGTH + Key::MAX_ENCODED_LENGTH;

pub fn header_length(key: &Key) -> usize {
    FIXED_FIELDS_LENGTH + key.encoded_length()
}

/// How much of a record must be read to be sure of getting its whole header, when the key is not known.
pub fn header_read_length(record_length: u64) -> usize {
    record_length.min(MAX_HEADER_LENGTH as u64) as usize
}

/// Encodes only the header, for a large blob whose frames are written separately.
pub fn encode_header(key: &Key, version: u64, blob_size: u64) -> Vec<u8> {
    encode_header_with_spare_capacity(key, version, blob_size, 0)
}

/// Encodes a small blob's whole record. It has one frame, whatever its size.
pub fn encode(key: &Key, version: u64, data: &[u8]) -> Vec<u8> {
    let mut bytes = encode_header_with_spare_capacity(key, version, data.len() as u64, data.len() + frame::CHECKSUM);
    bytes.extend_from_slice(data);
    bytes.extend(frame::checksum(key.id(), version, 0, data));
    bytes
}

fn encode_header_with_spare_capacity(key: &Key, version: u64, blob_size: u64, spare_capacity: usize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(header_length(key) + spare_capacity);
    bytes.extend([0; CHECKSUM_LENGTH]);
    bytes.extend((key.encoded_length() as u16).to_le_bytes());
    bytes.extend(version.to_le_bytes());
    bytes.extend(blob_size.to_le_bytes());
    bytes.extend(key.to_bytes());

    let checksum = crc32fast::hash(&bytes[CHECKSUM_LENGTH..]);
    bytes[..CHECKSUM_LENGTH].copy_from_slice(&checksum.to_le_bytes());
    bytes
}

/// Decodes the key from the first bytes of a record. Returns `None` if the header is damaged, or is another blob's.
pub fn decode_key(record: &[u8], expected_id: Id) -> Option<Key> {
    let header = verified_header(record)?;
    let key = Key::from_bytes(&header[FIXED_FIELDS_LENGTH..])?;
    (key.id() == expected_id).then_some(key)
}

/// Finds the data in a small blob's record. Returns `None` if any of the record is damaged, or if it belongs to
/// another blob or version.
pub fn data_range(record: &[u8], id: Id, version: u64) -> Option<Range<usize>> {
    let start = verified_header(record)?.len();
    let data = frame::check(id, version, 0, &record[start..])?;
    Some(start..start + data.len())
}

/// Returns the header at the start of a record, or `None` if it is cut short or fails its checksum.
fn verified_header(record: &[u8]) -> Option<&[u8]> {
    let (stored_checksum, rest) = record.split_first_chunk()?;
    let key_length = u16::from_le_bytes(*rest.first_chunk()?);
    let header = record.get(..FIXED_FIELDS_LENGTH + usize::from(key_length))?;
    let is_intact = crc32fast::hash(&header[CHECKSUM_LENGTH..]) == u32::from_le_bytes(*stored_checksum);
    is_intact.then_some(header)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Kind;

    /// Cuts the bytes short, inserts a byte, overwrites a word or flips a bit.
    fn mutate(bytes: &mut Vec<u8>, random: &mut fastrand::Rng) {
        let position = random.usize(..bytes.len().max(1));
        match random.u8(..4) {
            0 => bytes.truncate(position),
            1 => bytes.insert(position, random.u8(..)),
            2 => {
                for byte in bytes.iter_mut().skip(position).take(8) {
                    *byte = 0xff;
                }
            }
            _ => {
                if let Some(byte) = bytes.get_mut(position) {
                    *byte ^= 1 << random.u8(..8);
                }
            }
        }
    }

    #[test]
    fn no_mutation_of_a_record_reads_as_other_bytes() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut refused = 0;
        for version in 0..20_000 {
            let key = Key::new(Kind::Opaque, "tenant", &"k".repeat(random.usize(..40))).unwrap();
            let value: Vec<u8> = (0..random.usize(..100)).map(|_| random.u8(..)).collect();
            let mut bytes = encode(&key, version, &value);
            assert_eq!(&bytes[data_range(&bytes, key.id(), version).unwrap()], value);
            assert_eq!(data_range(&bytes, key.id(), version + 1), None);

            for _ in 0..random.usize(1..4) {
                mutate(&mut bytes, &mut random);
            }
            assert!(decode_key(&bytes, key.id()).is_none_or(|decoded| decoded == key));
            match data_range(&bytes, key.id(), version) {
                Some(range) => assert_eq!(&bytes[range], value),
                None => refused += 1,
            }
        }
        assert!(refused > 19_900);
    }
}
