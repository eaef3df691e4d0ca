//! A blob as an S3 object. Its name holds its key and version, so a listing is all that it takes to rebuild the index.
//! No name is ever used twice, so deleting an old object cannot race with writing a new one.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use bytes::{Bytes, BytesMut};
use futures::{StreamExt, TryStreamExt, stream};
use gleaner_store::{Key, frame};
use object_store::path::Path;

use crate::Error;
use crate::body::Chunks;

pub const MAGIC: &[u8; 8] = b"\x01GLNROBJ";

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Name {
    pub key: Key,
    pub version: u64,
    nonce: u64,
}

impl Name {
    pub fn new(key: &Key, version: u64) -> Self {
        Self { key: key.clone(), version, nonce: fastrand::u64(..) }
    }

    /// `None` for an object that is not ours.
    pub fn parse(prefix: &Path, path: &Path) -> Option<Self> {
        let ["v1", key, version, nonce] = path.filename()?.split('.').collect::<Vec<_>>()[..] else { return None };
        let name = Self {
            key: Key::from_bytes(&URL_SAFE_NO_PAD.decode(key).ok()?)?,
            version: u64::from_str_radix(version, 16).ok()?,
            nonce: u64::from_str_radix(nonce, 16).ok()?,
        };
        (name.path(prefix) == *path).then_some(name)
    }

    pub fn path(&self, prefix: &Path) -> Path {
        prefix.clone().join(format!(
            "v1.{}.{:x}.{:x}",
            URL_SAFE_NO_PAD.encode(self.key.to_bytes()),
            self.version,
            self.nonce
        ))
    }
}

pub fn length(size: u64) -> u64 {
    MAGIC.len() as u64 + frame::framed(size)
}

pub fn size(length: u64) -> u64 {
    frame::unframed(length.saturating_sub(MAGIC.len() as u64))
}

/// Cuts a stream into pieces of `size`. The last may be shorter, and an empty stream gives one empty piece.
pub fn pieces(chunks: Chunks, size: usize) -> Chunks {
    let next = move |state: Option<(Chunks, BytesMut)>| async move {
        let Some((mut chunks, mut held)) = state else { return Ok(None) };
        while held.len() <= size {
            let Some(chunk) = chunks.try_next().await? else { return Ok(Some((held.freeze(), None))) };
            held.extend_from_slice(&chunk);
        }
        Ok(Some((held.split_to(size).freeze(), Some((chunks, held)))))
    };
    stream::try_unfold(Some((chunks, BytesMut::new())), next).boxed()
}

/// The data in the frames of an object, from frame `first` on. It ends in an error if any is wrong or missing.
pub fn unframe(name: &Name, size: u64, first: u64, object: Chunks) -> Chunks {
    let (id, version) = (name.key.id(), name.version);
    let frames = pieces(object, frame::SIZE + frame::CHECKSUM).chain(stream::repeat(Ok(Bytes::new())));
    let check = move |(number, piece): (u64, Result<Bytes, Error>)| {
        let piece = piece?;
        let data = frame::check(id, version, number, &piece).filter(|_| piece.len() == frame::span(size, number).1);
        data.map(|data| piece.slice(..data.len())).ok_or(Error::Damaged)
    };
    stream::iter(first..frame::count(size)).zip(frames).map(check).boxed()
}
