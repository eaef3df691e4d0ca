//! A blob on disk: a head that says whose it is, and then its frames. docs/store-format.md has the layout.

use std::ops::Range;

use crate::{Id, Key, frame};

/// The checksum, the key's length, the version and the size.
const FIXED: usize = 4 + 2 + 8 + 8;
pub const LONGEST_HEAD: usize = FIXED + 2 + Key::LONGEST;

pub fn head_length(key: &Key) -> usize {
    FIXED + key.encoded_length()
}

pub fn head(key: &Key, version: u64, size: u64) -> Vec<u8> {
    head_with_room(key, version, size, 0)
}

fn head_with_room(key: &Key, version: u64, size: u64, room: usize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(head_length(key) + room);
    bytes.extend([0; 4]);
    bytes.extend((key.encoded_length() as u16).to_le_bytes());
    bytes.extend(version.to_le_bytes());
    bytes.extend(size.to_le_bytes());
    bytes.extend(key.to_bytes());
    let checksum = crc32fast::hash(&bytes[4..]);
    bytes[..4].copy_from_slice(&checksum.to_le_bytes());
    bytes
}

/// A small blob's whole record. It has one frame, whatever its size.
pub fn encode(key: &Key, version: u64, data: &[u8]) -> Vec<u8> {
    let mut bytes = head_with_room(key, version, data.len() as u64, data.len() + frame::CHECKSUM);
    bytes.extend_from_slice(data);
    bytes.extend(frame::checksum(key.id(), version, 0, data));
    bytes
}

/// The key in a head, as bytes, and the head's length, if the head is sound.
fn check_head(record: &[u8]) -> Option<(&[u8], usize)> {
    let (checksum, rest) = record.split_first_chunk()?;
    let length = FIXED + usize::from(u16::from_le_bytes(*rest.first_chunk()?));
    let head = record.get(..length)?;
    (crc32fast::hash(&head[4..]) == u32::from_le_bytes(*checksum)).then(|| (&head[FIXED..], length))
}

/// The key of the record that starts with these bytes, if it is the one that the index means.
pub fn key(record: &[u8], id: Id) -> Option<Key> {
    Key::from_bytes(check_head(record)?.0).filter(|key| key.id() == id)
}

/// Where the data lies in a small blob's record, if all of it is sound and it is the one that the index means.
pub fn data(record: &[u8], id: Id, version: u64) -> Option<Range<usize>> {
    let (_, start) = check_head(record)?;
    frame::check(id, version, 0, &record[start..]).map(|data| start..start + data.len())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Kind;

    #[test]
    fn no_mutation_of_a_record_reads_as_other_bytes() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut refused = 0;
        for round in 0..20_000 {
            let name = Key::new(Kind::Opaque, "tenant", &"k".repeat(random.usize(..40))).unwrap();
            let value: Vec<u8> = (0..random.usize(..100)).map(|_| random.u8(..)).collect();
            let mut bytes = encode(&name, round, &value);
            assert_eq!(&bytes[data(&bytes, name.id(), round).unwrap()], value);
            assert_eq!(data(&bytes, name.id(), round + 1), None);
            for _ in 0..random.usize(1..4) {
                let at = random.usize(..bytes.len().max(1));
                match random.u8(..4) {
                    0 => bytes.truncate(at),
                    1 => bytes.insert(at, random.u8(..)),
                    2 => bytes.iter_mut().skip(at).take(8).for_each(|byte| *byte = 0xff),
                    _ => bytes.iter_mut().skip(at).take(1).for_each(|byte| *byte ^= 1 << random.u8(..8)),
                }
            }
            assert!(key(&bytes, name.id()).is_none_or(|found| found == name));
            match data(&bytes, name.id(), round) {
                Some(range) => assert_eq!(&bytes[range], value),
                None => refused += 1,
            }
        }
        assert!(refused > 19_900);
    }

    #[test]
    fn a_size_can_be_told_from_the_length_of_its_frames() {
        for size in [0, 1, frame::SIZE - 1, frame::SIZE, frame::SIZE + 1, 7 * frame::SIZE, 1 << 40] {
            assert_eq!(frame::unframed(frame::framed(size as u64)), size as u64);
        }
    }
}
