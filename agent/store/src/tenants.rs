//! Counts what each tenant holds, and enforces the tenants' quotas. A store in a bucket uses this too.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use crate::{Error, Limits};

const MAX_TENANTS: usize = 4096;

/// What one tenant holds, including its writes that are under way.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub tenant: String,
    /// The size of its blobs, with their keys and checksums.
    pub bytes: u64,
    pub blobs: u64,
    /// The size of the largest write that its quota has refused, and that eviction should make space for.
    pub refused_write_bytes: u64,
}

impl Usage {
    /// Whether the tenant has no blob and no refused write, so that its slot can be given to another.
    pub(crate) fn is_vacant(&self) -> bool {
        self.blobs == 0 && self.refused_write_bytes == 0
    }
}

#[derive(Default)]
struct Table {
    /// The index knows a tenant by its position here, which is called its *slot*.
    rows: Vec<Usage>,
    slot_by_name: HashMap<String, u16>,
}

impl Table {
    /// Gives a new tenant the first vacant slot, or else adds a slot for it.
    fn assign_slot(&mut self, tenant: &str) -> Result<u16, Error> {
        let position = match self.rows.iter().position(Usage::is_vacant) {
            Some(position) => position,
            None if self.rows.len() < MAX_TENANTS => {
                self.rows.push(Usage::default());
                self.rows.len() - 1
            }
            None => return Err(Error::TooManyTenants(MAX_TENANTS)),
        };
        let slot = position as u16;
        self.slot_by_name.retain(|_, other_slot| *other_slot != slot);
        self.slot_by_name.insert(tenant.into(), slot);
        self.rows[position].tenant = tenant.into();
        Ok(slot)
    }
}

/// The usage of every tenant of one store.
#[derive(Default)]
pub struct Tenants {
    table: Mutex<Table>,
    /// The sum of all the tenants' bytes, which can be read without the lock.
    live_bytes: AtomicU64,
}

impl Tenants {
    /// Rebuilds the table from the usage that was recovered for each slot.
    pub(crate) fn restore(rows: Vec<Usage>) -> Self {
        let live_bytes = rows.iter().map(|row| row.bytes).sum();
        let mut slot_by_name = HashMap::new();
        for (slot, row) in (0..=u16::MAX).zip(&rows) {
            if row.blobs > 0 {
                slot_by_name.insert(row.tenant.clone(), slot);
            }
        }
        Self { table: Mutex::new(Table { rows, slot_by_name }), live_bytes: AtomicU64::new(live_bytes) }
    }

    /// Counts one more blob for a tenant, and returns its charge, which starts at zero bytes.
    /// Fails if the tenant is new and there is no slot for it.
    pub fn admit(self: &Arc<Self>, tenant: &str) -> Result<TenantCharge, Error> {
        let mut table = self.table.lock();
        let slot = match table.slot_by_name.get(tenant) {
            Some(&slot) => slot,
            None => table.assign_slot(tenant)?,
        };
        table.rows[usize::from(slot)].blobs += 1;
        Ok(TenantCharge { tenants: self.clone(), slot, bytes: 0, is_committed: false })
    }

    /// Takes one blob of `bytes` off a tenant's usage.
    pub(crate) fn release(&self, slot: u16, bytes: u64) {
        let mut table = self.table.lock();
        let row = &mut table.rows[usize::from(slot)];
        row.bytes -= bytes;
        row.blobs -= 1;
        self.live_bytes.fetch_sub(bytes, Relaxed);
    }

    /// The usage in each slot, in the order of the slots. Vacant slots are included.
    pub fn usage(&self) -> Vec<Usage> {
        self.table.lock().rows.clone()
    }

    /// The bytes that all the tenants hold together.
    pub fn live_bytes(&self) -> u64 {
        self.live_bytes.load(Relaxed)
    }

    /// Forgets the writes that quotas have refused. It is called once eviction has done what it can for them.
    pub fn forget_refused_writes(&self) {
        let mut table = self.table.lock();
        for row in &mut table.rows {
            row.refused_write_bytes = 0;
        }
    }
}

/// One blob's part of its tenant's usage. Dropping it takes the blob off that usage.
pub struct TenantCharge {
    tenants: Arc<Tenants>,
    slot: u16,
    bytes: u64,
    is_committed: bool,
}

impl TenantCharge {
    /// Charges the tenant for `bytes` more, unless that would take it over its quota.
    pub fn grow(&mut self, bytes: u64, limits: &Limits) -> Result<(), Error> {
        let mut table = self.tenants.table.lock();
        let row = &mut table.rows[usize::from(self.slot)];
        if let Some(&quota) = limits.quotas.get(&row.tenant)
            && row.bytes.saturating_add(bytes) > quota
        {
            // It is not worth evicting anything for a blob that would take most of the quota.
            let blob_bytes = self.bytes.saturating_add(bytes);
            if blob_bytes <= quota / 2 {
                row.refused_write_bytes = row.refused_write_bytes.max(blob_bytes);
            }
            return Err(Error::OverQuota { tenant: row.tenant.clone(), quota });
        }

        row.bytes += bytes;
        self.bytes += bytes;
        self.tenants.live_bytes.fetch_add(bytes, Relaxed);
        Ok(())
    }

    /// The bytes that have been charged so far.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// The tenant's position in [`Tenants::usage`].
    pub fn slot(&self) -> u16 {
        self.slot
    }

    /// Passes the charge to an entry of the index. It then lasts until [`Tenants::release`] is called for that entry.
    pub(crate) fn commit(mut self) {
        self.is_committed = true;
    }
}

impl Drop for TenantCharge {
    fn drop(&mut self) {
        if !self.is_committed {
            self.tenants.release(self.slot, self.bytes);
        }
    }
}
