//! What a bucket shard knows of its objects. S3 cannot record a read, so uses are kept here and saved in one more object.

use std::collections::BTreeMap;

use gleaner_store::{Id, ListedBlob, Micros, TenantCharge};

use super::object::Name;

const MAGIC: &[u8; 8] = b"\x01GLNRUSE";

pub struct Object {
    pub name: Name,
    /// Its bytes are the object's length.
    pub charge: TenantCharge,
    pub touched: Micros,
    pub uses: u8,
    pub trashed: bool,
    /// The last request for it got a 404. A gateway in trouble says that too, so it is hidden and not deleted.
    pub missing: bool,
}

impl Object {
    pub fn is_shown(&self) -> bool {
        !self.trashed && !self.missing
    }
}

#[derive(Default)]
pub struct Catalog {
    pub objects: BTreeMap<Id, Object>,
    /// Objects that nothing points to, oldest first, with their lengths.
    pub garbage: Vec<(Name, u64)>,
    /// A process ended without saving its uses, so anything may have been used up to this time.
    pub unsure_until: Micros,
    pub changed: bool,
}

impl Catalog {
    pub fn listed(&self, object: &Object) -> ListedBlob {
        let Object { name, charge, trashed, .. } = object;
        let touched = object.touched.max(self.unsure_until);
        ListedBlob { key: name.key.clone(), bytes: charge.bytes(), version: name.version, touched, trashed: *trashed }
    }

    /// Takes an object out of view, to be deleted.
    pub fn discard(&mut self, id: Id) {
        self.garbage.extend(self.objects.remove(&id).map(|gone| (gone.name, gone.charge.bytes())));
    }

    /// `closing` says that there will be no more uses.
    pub fn encode_uses(&self, closing: bool) -> Vec<u8> {
        let mut bytes = [&MAGIC[..], &self.unsure_until.to_le_bytes(), &[closing.into()]].concat();
        for (id, object) in &self.objects {
            bytes.extend([id.0[0], id.0[1], object.touched].map(u64::to_le_bytes).as_flattened());
            bytes.extend([object.uses, object.trashed.into()]);
        }
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        bytes
    }

    /// Takes in saved uses. Unless they are sound and were saved on closing, everything counts as leased from `now`.
    /// Nothing is then in the trash either, since it may have been restored or written again.
    pub fn apply_uses(&mut self, saved: &[u8], now: Micros) {
        let sound = saved.split_last_chunk().filter(|(body, sum)| crc32fast::hash(body).to_le_bytes() == **sum);
        let parts = sound.and_then(|(body, _)| body.strip_prefix(MAGIC)?.split_first_chunk());
        let Some((unsure_until, [closed, rows @ ..])) = parts else {
            self.unsure_until = if self.objects.is_empty() { 0 } else { now };
            return;
        };
        self.unsure_until = if *closed == 1 { u64::from_le_bytes(*unsure_until) } else { now };
        for row in rows.as_chunks::<26>().0 {
            let [a, b, touched] = std::array::from_fn(|word| u64::from_le_bytes(row.as_chunks().0[word]));
            // An object that is newer than its row has been written again since.
            if let Some(object) =
                self.objects.get_mut(&Id([a, b])).filter(|object| *closed == 1 || object.touched <= touched)
            {
                (object.touched, object.uses, object.trashed) = (touched, row[24], row[25] == 1 && *closed == 1);
            }
        }
    }
}
