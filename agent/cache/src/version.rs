//! The version of an overwritable key's value. From the top: 52 bits of microseconds,
//! 10 random ones so that two writers seldom tie, and two flags. It is stored, so it never changes.

use std::time::SystemTime;

/// The key was deleted. In a pool this stands in for the value, or a replica that missed the delete would restore it.
pub const DELETED: u64 = 2;
/// Its writer showed a token.
pub const VOUCHED: u64 = 1;

/// A version for a write made now, and above `floor` however the clocks stand.
pub fn after(floor: u64, flags: u64) -> u64 {
    let now = SystemTime::UNIX_EPOCH.elapsed().map_or(0, gleaner_store::micros);
    now.max((floor >> 12) + 1).min(u64::MAX >> 12) << 12 | fastrand::u64(..1 << 10) << 2 | flags
}
