//! Reads the protobuf messages that clients have stored and that the server itself must look into, such as trees.
//! A writer chooses their bytes, so the memory that decoding may take is limited.

use gleaner_store::Key;
use prost::Message;
use prost::encoding::{DecodeContext, decode_key, skip_field};

use super::{CacheService, MAX_MESSAGE_BYTES};
use crate::Error;

/// An empty field takes two bytes to send, and a hundred times that once decoded. So a limit on bytes is not enough.
const MAX_FIELDS: usize = 200_000;

/// Reads and decodes a message. Returns `None` if it is missing, damaged, over a limit, or not an `M`.
pub async fn read<M: Message + Default>(cache: &CacheService, key: &Key) -> Result<Option<M>, Error> {
    let Some(blob) = cache.get(key, 0).await? else { return Ok(None) };
    if blob.stat.size > MAX_MESSAGE_BYTES {
        return Ok(None);
    }

    let bytes = match blob.body.collect().await {
        Ok(bytes) => bytes,
        Err(Error::Damaged | Error::DigestMismatch) => return Ok(None),
        Err(error) => return Err(error),
    };
    if has_too_many_fields(&bytes) {
        return Ok(None);
    }
    Ok(M::decode(bytes).ok())
}

/// Counts the top-level fields of an encoded message, without decoding them.
pub fn has_too_many_fields(mut bytes: &[u8]) -> bool {
    let mut fields = std::iter::from_fn(|| {
        let (tag, wire_type) = decode_key(&mut bytes).ok()?;
        skip_field(wire_type, tag, &mut bytes, DecodeContext::default()).ok()
    });
    fields.nth(MAX_FIELDS).is_some()
}
