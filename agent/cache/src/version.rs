//! The versions that decide which of two values of an overwritable key is the later.
//!
//! From its highest bit down, a version holds 52 bits of microseconds since the Unix epoch, 10 random bits so that two
//! writers seldom tie, and two flags. Versions are stored, so this layout must never change.

use std::time::SystemTime;

/// The version of content, which is never overwritten. It is below the version of any other write.
pub const NONE: u64 = 0;

/// The flag of a value that records a delete. A pool writes such a value in place of the old one, because otherwise a
/// replica that missed the delete would restore the old one.
pub const DELETED: u64 = 0b10;
/// The flag of a value whose writer presented a bearer token.
pub const AUTHENTICATED: u64 = 0b01;

const FLAG_BITS: u32 = 2;
const RANDOM_BITS: u32 = 10;
const TIME_SHIFT: u32 = RANDOM_BITS + FLAG_BITS;
const MAX_TIME: u64 = u64::MAX >> TIME_SHIFT;

/// Returns a version for a write made now. It is above `floor` even if this node's clock is behind.
pub fn after(floor: u64, flags: u64) -> u64 {
    let now = SystemTime::UNIX_EPOCH.elapsed().map_or(0, gleaner_store::micros);
    let floor_time = floor >> TIME_SHIFT;
    let time = now.max(floor_time + 1).min(MAX_TIME);
    let random = fastrand::u64(..1 << RANDOM_BITS);
    (time << TIME_SHIFT) | (random << FLAG_BITS) | flags
}

pub fn is_deleted(version: u64) -> bool {
    version & DELETED != 0
}

pub fn is_authenticated(version: u64) -> bool {
    version & AUTHENTICATED != 0
}
