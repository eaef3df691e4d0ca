//! The store on a real filesystem, with a clock that the tests move.

mod cleaning;
mod eviction;
mod faults;
mod formats;
mod memory;
mod model;
mod rig;
