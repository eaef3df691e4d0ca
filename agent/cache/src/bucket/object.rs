//! How a blob is stored as an S3 object: a magic number, and then the blob's bytes in checksummed frames.
//!
//! An object's name holds its key and version, so a listing is all that it takes to rebuild the catalog. No name is
//! ever used twice, so deleting an old object cannot race with writing a new one.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use bytes::{Bytes, BytesMut};
use futures::{StreamExt, TryStreamExt, stream};
use gleaner_store::{Key, frame};
use object_store::path::Path;

use crate::Error;
use crate::body::Chunks;

/// The first bytes of every blob's object. The very first is the version of the format.
pub const MAGIC: &[u8; 8] = b"\x01GLNROBJ";

/// The name of a blob's object, which is written as `v1.KEY.VERSION.NONCE`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ObjectName {
    pub key: Key,
    pub version: u64,
    /// A random number, so that two writes with the same key and version get different names.
    nonce: u64,
}

impl ObjectName {
    /// Makes a name that has not been used before.
    pub fn new(key: &Key, version: u64) -> Self {
        Self { key: key.clone(), version, nonce: fastrand::u64(..) }
    }

    /// Returns `None` unless `path` is exactly what [`ObjectName::path`] would give. Other objects are not Gleaner's.
    pub fn parse(prefix: &Path, path: &Path) -> Option<Self> {
        let parts: Vec<&str> = path.filename()?.split('.').collect();
        let ["v1", key, version, nonce] = parts[..] else { return None };
        let name = Self {
            key: Key::from_bytes(&URL_SAFE_NO_PAD.decode(key).ok()?)?,
            version: u64::from_str_radix(version, 16).ok()?,
            nonce: u64::from_str_radix(nonce, 16).ok()?,
        };
        (name.path(prefix) == *path).then_some(name)
    }

    pub fn path(&self, prefix: &Path) -> Path {
        let key = URL_SAFE_NO_PAD.encode(self.key.to_bytes());
        prefix.clone().join(format!("v1.{key}.{:x}.{:x}", self.version, self.nonce))
    }
}

/// The length of the object that holds a blob of this size.
pub fn object_length(blob_size: u64) -> u64 {
    MAGIC.len() as u64 + frame::framed_length(blob_size)
}

/// The size of the blob in an object of this length.
pub fn blob_size(object_length: u64) -> u64 {
    frame::blob_size(object_length.saturating_sub(MAGIC.len() as u64))
}

/// Where a frame starts in its object.
pub fn frame_offset(frame_number: u64) -> u64 {
    MAGIC.len() as u64 + frame::offset(frame_number)
}

/// Cuts a stream into pieces of `piece_bytes`. The last may be shorter, and an empty stream gives one empty piece.
pub fn cut_into_pieces(chunks: Chunks, piece_bytes: usize) -> Chunks {
    let next_piece = move |state: Option<(Chunks, BytesMut)>| async move {
        let Some((mut chunks, mut buffer)) = state else { return Ok(None) };
        // A full piece waits for one more byte. So a stream that ends on a boundary gets no empty piece after it.
        while buffer.len() <= piece_bytes {
            match chunks.try_next().await? {
                Some(chunk) => buffer.extend_from_slice(&chunk),
                None => return Ok(Some((buffer.freeze(), None))),
            }
        }
        let piece = buffer.split_to(piece_bytes).freeze();
        Ok(Some((piece, Some((chunks, buffer)))))
    };
    stream::try_unfold(Some((chunks, BytesMut::new())), next_piece).boxed()
}

/// Takes an object's bytes from the start of `first_frame` on, and yields the data in each frame.
/// A frame that is wrong or missing yields [`Error::Damaged`].
pub fn decode_frames(name: &ObjectName, blob_size: u64, first_frame: u64, object_bytes: Chunks) -> Chunks {
    let id = name.key.id();
    let version = name.version;
    let decode = move |frame_number: u64, stored: Bytes| {
        let expected_length = frame::length(blob_size, frame_number);
        match frame::check(id, version, frame_number, &stored) {
            Some(data) if stored.len() == expected_length => Ok(stored.slice(..data.len())),
            _ => Err(Error::Damaged),
        }
    };

    // If the object is too short, empty frames follow its end and fail the check.
    let padding = stream::repeat(Ok(Bytes::new()));
    let frames = cut_into_pieces(object_bytes, frame::SIZE + frame::CHECKSUM).chain(padding);
    let frame_numbers = stream::iter(first_frame..frame::count(blob_size));
    frame_numbers.zip(frames).map(move |(frame_number, stored)| decode(frame_number, stored?)).boxed()
}
