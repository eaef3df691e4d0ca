//! How blobs are named. Callers use a [`Key`], and the index knows each blob only by the key's hash, its [`Id`].

use std::fmt;

use ring::digest::{Context, SHA256};

use crate::Error;

/// An encoded key starts with one byte for the kind and one for the tenant's length.
const PREFIX_LENGTH: usize = 2;

/// What sort of value a key names.
///
/// Each kind has segments of its own, since blobs of one kind tend to become garbage together. Those segments are the
/// kind's *placement*. The numbers identify the placements, and are written to disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    /// A blob that is named by its digest, so its value never changes.
    Content = 0,
    /// The result of a build action. It may be overwritten.
    Action = 1,
    /// Any other bytes. They may be overwritten.
    Opaque = 2,
}

impl Kind {
    /// Every kind, in the order of their numbers.
    pub const ALL: [Self; 3] = [Self::Content, Self::Action, Self::Opaque];

    /// The kind that has this number, if any has.
    pub fn from_byte(byte: u8) -> Option<Self> {
        Self::ALL.get(usize::from(byte)).copied()
    }

    /// Whether a key of this kind can be given another value.
    pub(crate) fn is_overwritable(self) -> bool {
        self != Self::Content
    }
}

/// The first half of a key's SHA-256. It is all that the index keeps of the key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Id(pub [u64; 2]);

/// The full name of a blob: its kind, its tenant, and its name within that tenant.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key {
    id: Id,
    kind: Kind,
    /// The tenant and then the name, with nothing between them.
    text: String,
    tenant_length: u8,
}

impl Key {
    /// The most bytes that the tenant and the name may have together.
    pub const MAX_LENGTH: usize = 512;
    pub(crate) const MAX_ENCODED_LENGTH: usize = PREFIX_LENGTH + Self::MAX_LENGTH;
    const MAX_TENANT_LENGTH: usize = 128;

    /// Makes a key, unless it is too long. The tenant may be empty.
    pub fn new(kind: Kind, tenant: &str, name: &str) -> Result<Self, Error> {
        if tenant.len() > Self::MAX_TENANT_LENGTH {
            return Err(Error::KeyTooLong(Self::MAX_TENANT_LENGTH));
        }
        if tenant.len() + name.len() > Self::MAX_LENGTH {
            return Err(Error::KeyTooLong(Self::MAX_LENGTH));
        }
        let text = [tenant, name].concat();
        let tenant_length = tenant.len() as u8;

        let mut hash = Context::new(&SHA256);
        hash.update(&[kind as u8, tenant_length]);
        hash.update(text.as_bytes());
        let digest = hash.finish();
        let (words, _) = digest.as_ref().as_chunks();
        let id = Id([u64::from_le_bytes(words[0]), u64::from_le_bytes(words[1])]);

        Ok(Self { id, kind, text, tenant_length })
    }

    pub fn id(&self) -> Id {
        self.id
    }

    pub fn kind(&self) -> Kind {
        self.kind
    }

    pub fn tenant(&self) -> &str {
        &self.text[..self.tenant_length.into()]
    }

    pub fn name(&self) -> &str {
        &self.text[self.tenant_length.into()..]
    }

    /// The part of the name after its last slash. For content, that is the digest.
    pub fn leaf(&self) -> &str {
        self.name().rsplit('/').next().unwrap_or_default()
    }

    /// Encodes the key as it is stored: the kind, the tenant's length, the tenant and the name.
    pub fn to_bytes(&self) -> Vec<u8> {
        [&[self.kind as u8, self.tenant_length], self.text.as_bytes()].concat()
    }

    /// Decodes what [`Key::to_bytes`] returned. Returns `None` if the bytes are not a valid key.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (&[kind, tenant_length], text) = bytes.split_first_chunk::<PREFIX_LENGTH>()?;
        let text = str::from_utf8(text).ok()?;
        let (tenant, name) = text.split_at_checked(tenant_length.into())?;
        Self::new(Kind::from_byte(kind)?, tenant, name).ok()
    }

    /// The length of what [`Key::to_bytes`] returns.
    pub(crate) fn encoded_length(&self) -> usize {
        PREFIX_LENGTH + self.text.len()
    }
}

/// Writes the URL path at which the blob is served over HTTP, without the first slash.
impl fmt::Display for Key {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let tenant = self.tenant();
        let slash = if tenant.is_empty() { "" } else { "/" };
        let leaf = self.leaf();
        let folders = &self.name()[..self.name().len() - leaf.len()];
        let kind_folder = match self.kind {
            Kind::Content => "cas/",
            Kind::Action => "ac/",
            Kind::Opaque => "",
        };
        write!(out, "{tenant}{slash}{folders}{kind_folder}{leaf}")
    }
}
