//! Garbage collection. A `survey` picks the blobs to evict, works out what will then be live in each segment,
//! and has `choose` pick the segments to collect. The `plan` that results evicts, then has them `compact`ed,
//! and last goes on with the `patrol`.

mod choose;
mod compact;
mod patrol;
mod plan;
mod sample;
mod survey;

pub use plan::{Estimate, Leftovers, Plan, WorkDone};
pub use survey::{Survey, Totals};
