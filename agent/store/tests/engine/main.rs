//! Tests of the store on a real filesystem, with a clock that the tests move.

mod compaction;
mod eviction;
mod faults;
mod formats;
mod memory;
mod model;
mod support;
