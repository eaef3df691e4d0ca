//! What a blob is called.

use std::fmt;

use ring::digest::{Context, SHA256};

use crate::Error;

/// Each kind has segments of its own, since blobs of a kind tend to die together. Its number is the placement ID.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    /// Named by its digest, so it never changes.
    Content = 0,
    Action = 1,
    Opaque = 2,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Content, Self::Action, Self::Opaque];

    pub fn from_byte(byte: u8) -> Option<Self> {
        Self::ALL.get(usize::from(byte)).copied()
    }
}

/// The first half of a key's SHA-256. It is all that the index keeps of the key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Id(pub [u64; 2]);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key {
    id: Id,
    kind: Kind,
    /// The tenant, then the name.
    text: String,
    tenant_length: u8,
}

impl Key {
    /// For the tenant and the name together.
    pub const LONGEST: usize = 512;
    const LONGEST_TENANT: usize = 128;

    pub fn new(kind: Kind, tenant: &str, name: &str) -> Result<Self, Error> {
        if tenant.len() > Self::LONGEST_TENANT {
            return Err(Error::KeyTooLong(Self::LONGEST_TENANT));
        }
        if tenant.len() + name.len() > Self::LONGEST {
            return Err(Error::KeyTooLong(Self::LONGEST));
        }
        let (text, tenant_length) = ([tenant, name].concat(), tenant.len() as u8);
        let mut hash = Context::new(&SHA256);
        hash.update(&[kind as u8, tenant_length]);
        hash.update(text.as_bytes());
        let digest = hash.finish();
        let words = digest.as_ref().as_chunks().0;
        Ok(Self { id: Id([u64::from_le_bytes(words[0]), u64::from_le_bytes(words[1])]), kind, text, tenant_length })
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

    /// What follows the name's last slash. For content, that is the digest.
    pub fn leaf(&self) -> &str {
        self.name().rsplit('/').next().unwrap_or_default()
    }

    /// The kind, the tenant's length, the tenant and the name.
    pub fn to_bytes(&self) -> Vec<u8> {
        [&[self.kind as u8, self.tenant_length], self.text.as_bytes()].concat()
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let ([kind, tenant_length], text) = bytes.split_first_chunk()?;
        let (tenant, name) = str::from_utf8(text).ok()?.split_at_checked((*tenant_length).into())?;
        Self::new(Kind::from_byte(*kind)?, tenant, name).ok()
    }

    pub(crate) fn encoded_length(&self) -> usize {
        2 + self.text.len()
    }
}

/// The path at which HTTP finds it, without the first slash.
impl fmt::Display for Key {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let folders = &self.name()[..self.name().len() - self.leaf().len()];
        let slash = if self.tenant().is_empty() { "" } else { "/" };
        let kind = ["cas/", "ac/", ""][self.kind as usize];
        write!(out, "{}{slash}{folders}{kind}{}", self.tenant(), self.leaf())
    }
}
