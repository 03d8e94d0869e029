//! Block updates.

mod range_set;

pub use range_set::RangeSet;

pub const BLOCK: u64 = 4096;
