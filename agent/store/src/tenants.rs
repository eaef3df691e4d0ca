//! What each tenant holds.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::{Error, Limits};

const MOST: usize = 4096;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub tenant: String,
    /// With keys and checksums.
    pub bytes: u64,
    pub blobs: u64,
    /// The size of a write that its quota has refused.
    pub wanted: u64,
}

#[derive(Default)]
struct Table {
    /// The index knows a tenant by its place here. An empty place is given to the next new tenant.
    rows: Vec<Usage>,
    by_name: HashMap<String, u16>,
}

#[derive(Default)]
pub struct Tenants {
    table: Mutex<Table>,
    live: AtomicU64,
}

/// One blob's share of its tenant's usage. Dropping it gives that back.
pub struct TenantCharge {
    tenants: Arc<Tenants>,
    slot: u16,
    bytes: u64,
    kept: bool,
}

impl Tenants {
    pub(crate) fn restore(rows: Vec<Usage>) -> Self {
        let live = rows.iter().map(|row| row.bytes).sum::<u64>().into();
        let named = rows.iter().zip(0..=u16::MAX).filter(|(row, _)| row.blobs > 0);
        let by_name = named.map(|(row, slot)| (row.tenant.clone(), slot)).collect();
        Self { table: Mutex::new(Table { rows, by_name }), live }
    }

    /// Starts a charge at no bytes.
    pub fn admit(self: &Arc<Self>, tenant: &str) -> Result<TenantCharge, Error> {
        let Table { rows, by_name } = &mut *self.table.lock();
        let slot = match by_name.get(tenant) {
            Some(slot) => *slot,
            None => {
                let slot = rows.iter().position(|row| row.blobs == 0 && row.wanted == 0);
                let slot = slot.or((rows.len() < MOST).then_some(rows.len())).ok_or(Error::TooManyTenants(MOST))?;
                rows.resize(rows.len().max(slot + 1), Usage::default());
                by_name.retain(|_, other| usize::from(*other) != slot);
                by_name.insert(tenant.into(), slot as u16);
                rows[slot].tenant = tenant.into();
                slot as u16
            }
        };
        rows[usize::from(slot)].blobs += 1;
        Ok(TenantCharge { tenants: self.clone(), slot, bytes: 0, kept: false })
    }

    pub(crate) fn release(&self, slot: u16, bytes: u64) {
        let row = &mut self.table.lock().rows[usize::from(slot)];
        (row.bytes, row.blobs) = (row.bytes - bytes, row.blobs - 1);
        self.live.fetch_sub(bytes, Relaxed);
    }

    /// By place, so with the empty ones.
    pub fn usage(&self) -> Vec<Usage> {
        self.table.lock().rows.clone()
    }

    pub fn live(&self) -> u64 {
        self.live.load(Relaxed)
    }

    /// Forgets the refused writes, once eviction has done what it can for them.
    pub fn forget_wants(&self) {
        self.table.lock().rows.iter_mut().for_each(|row| row.wanted = 0);
    }
}

impl TenantCharge {
    pub fn grow(&mut self, bytes: u64, limits: &Limits) -> Result<(), Error> {
        let row = &mut self.tenants.table.lock().rows[usize::from(self.slot)];
        if let Some(&quota) = limits.quotas.get(&row.tenant).filter(|quota| row.bytes.saturating_add(bytes) > **quota) {
            // No eviction is worth making for a blob that would take most of the quota.
            if self.bytes.saturating_add(bytes) <= quota / 2 {
                row.wanted = row.wanted.max(self.bytes + bytes);
            }
            return Err(Error::OverQuota { tenant: row.tenant.clone(), quota });
        }
        row.bytes += bytes;
        self.bytes += bytes;
        self.tenants.live.fetch_add(bytes, Relaxed);
        Ok(())
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn slot(&self) -> u16 {
        self.slot
    }

    /// Hands the charge over to an entry of the index.
    pub(crate) fn keep(mut self) {
        self.kept = true;
    }
}

impl Drop for TenantCharge {
    fn drop(&mut self) {
        if !self.kept {
            self.tenants.release(self.slot, self.bytes);
        }
    }
}
