//! A bucket shard's index of its objects, in memory.
//!
//! S3 cannot record a read, so the blobs' uses are kept here and saved in one more object. That object holds a magic
//! number, `uses_unknown_until`, a byte that is 1 after a clean close, a row for each blob, and a CRC-32.

use std::collections::BTreeMap;

use gleaner_store::{Id, ListedBlob, Micros, TenantCharge};

use super::object::ObjectName;

/// The first bytes of the object with the saved uses. The very first is the version of the format.
const USES_MAGIC: &[u8; 8] = b"\x01GLNRUSE";

/// The object that holds a key's current value.
pub struct Object {
    pub name: ObjectName,
    /// The object's part of its tenant's usage. Its bytes are the object's length.
    pub charge: TenantCharge,
    /// When the blob was last used, or else when it was moved to or from the trash.
    pub last_used: Micros,
    pub use_count: u8,
    pub is_trashed: bool,
    /// The last request for the object got a 404.
    /// A gateway in trouble answers that too, so the object is only hidden, and is not deleted.
    pub is_missing: bool,
}

impl Object {
    pub fn new(name: ObjectName, charge: TenantCharge, last_used: Micros) -> Self {
        Self { name, charge, last_used, use_count: 0, is_trashed: false, is_missing: false }
    }

    /// Whether a client that asks is told that the blob exists.
    pub fn is_visible(&self) -> bool {
        !self.is_trashed && !self.is_missing
    }
}

/// An object that no key points to, and that is waiting to be deleted.
#[derive(Clone)]
pub struct Garbage {
    pub name: ObjectName,
    pub length: u64,
}

pub fn total_length(garbage: &[Garbage]) -> u64 {
    garbage.iter().map(|object| object.length).sum()
}

/// When the uses are being saved.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SaveKind {
    /// More uses may follow, and would be lost if the process were killed.
    WhileOpen,
    /// No more uses will follow, so what is saved is complete.
    OnClose,
}

/// All the objects that a bucket shard knows of.
#[derive(Default)]
pub struct Catalog {
    pub objects: BTreeMap<Id, Object>,
    /// The oldest comes first.
    pub garbage: Vec<Garbage>,
    /// An earlier process ended without saving its uses, so any blob may have been used up to this time.
    pub uses_unknown_until: Micros,
    /// Whether a use or a trash action has happened since the uses were last saved.
    pub has_unsaved_changes: bool,
}

impl Catalog {
    /// The latest time at which the object may have been used, counting the uses that may have been lost.
    pub fn latest_possible_use(&self, object: &Object) -> Micros {
        object.last_used.max(self.uses_unknown_until)
    }

    /// Describes an object as a listing of the shard shows it.
    pub fn describe(&self, object: &Object) -> ListedBlob {
        ListedBlob {
            key: object.name.key.clone(),
            bytes: object.charge.bytes(),
            version: object.name.version,
            last_used: self.latest_possible_use(object),
            trashed: object.is_trashed,
        }
    }

    /// Finds the object with this name, unless it has been replaced or discarded.
    pub fn find_by_name(&mut self, name: &ObjectName) -> Option<&mut Object> {
        self.objects.get_mut(&name.key.id()).filter(|object| object.name == *name)
    }

    /// Moves a key's object, if it has one, to the garbage. That releases its charge to its tenant.
    pub fn discard(&mut self, id: Id) {
        if let Some(object) = self.objects.remove(&id) {
            self.garbage.push(Garbage { name: object.name, length: object.charge.bytes() });
        }
    }

    /// Builds the contents of the object in which the uses are saved.
    pub fn encode_uses(&self, kind: SaveKind) -> Vec<u8> {
        let mut bytes = USES_MAGIC.to_vec();
        bytes.extend(self.uses_unknown_until.to_le_bytes());
        bytes.push(u8::from(kind == SaveKind::OnClose));
        for (id, object) in &self.objects {
            let row = UseRow {
                id: *id,
                last_used: object.last_used,
                use_count: object.use_count,
                is_trashed: object.is_trashed,
            };
            row.encode(&mut bytes);
        }
        let checksum = crc32fast::hash(&bytes);
        bytes.extend(checksum.to_le_bytes());
        bytes
    }

    /// Applies the uses that an earlier process saved.
    ///
    /// Unless they are intact and were saved on closing, every blob counts as used at `now`, and so is protected.
    /// Nothing is then in the trash either, since a blob may have been restored or written again after the save.
    pub fn apply_saved_uses(&mut self, bytes: &[u8], now: Micros) {
        let Some(saved) = SavedUses::decode(bytes) else {
            self.uses_unknown_until = if self.objects.is_empty() { 0 } else { now };
            return;
        };

        self.uses_unknown_until = if saved.is_complete { saved.uses_unknown_until } else { now };
        for row in saved.rows.iter().map(UseRow::decode) {
            let Some(object) = self.objects.get_mut(&row.id) else { continue };
            let was_written_after_save = !saved.is_complete && object.last_used > row.last_used;
            if was_written_after_save {
                continue;
            }
            object.last_used = row.last_used;
            object.use_count = row.use_count;
            object.is_trashed = row.is_trashed && saved.is_complete;
        }
    }
}

/// The parts of the object in which the uses are saved.
struct SavedUses<'a> {
    uses_unknown_until: Micros,
    /// The uses were saved at a clean close.
    is_complete: bool,
    rows: &'a [[u8; UseRow::BYTES]],
}

impl<'a> SavedUses<'a> {
    /// Returns `None` if the bytes are damaged, empty or in another format.
    fn decode(bytes: &'a [u8]) -> Option<Self> {
        let (contents, checksum) = bytes.split_last_chunk()?;
        if crc32fast::hash(contents) != u32::from_le_bytes(*checksum) {
            return None;
        }
        let (uses_unknown_until, rest) = contents.strip_prefix(USES_MAGIC)?.split_first_chunk()?;
        let (closed_flag, rest) = rest.split_first()?;
        let (rows, _) = rest.as_chunks();
        Some(Self { uses_unknown_until: u64::from_le_bytes(*uses_unknown_until), is_complete: *closed_flag == 1, rows })
    }
}

/// What is saved for one blob. The fields are stored in this order, and the numbers are little-endian.
struct UseRow {
    id: Id,
    last_used: Micros,
    use_count: u8,
    is_trashed: bool,
}

impl UseRow {
    const BYTES: usize = 26;

    fn encode(&self, out: &mut Vec<u8>) {
        let Id([id_first, id_second]) = self.id;
        out.extend(id_first.to_le_bytes());
        out.extend(id_second.to_le_bytes());
        out.extend(self.last_used.to_le_bytes());
        out.push(self.use_count);
        out.push(u8::from(self.is_trashed));
    }

    fn decode(bytes: &[u8; Self::BYTES]) -> Self {
        let [numbers @ .., use_count, trashed_flag] = bytes;
        let (words, _) = numbers.as_chunks();
        Self {
            id: Id([u64::from_le_bytes(words[0]), u64::from_le_bytes(words[1])]),
            last_used: u64::from_le_bytes(words[2]),
            use_count: *use_count,
            is_trashed: *trashed_flag == 1,
        }
    }
}
