//! Block updates: plan, then write.
//!
//! A list becomes a [`plan`] that knows which command overwrites each block that another reads.
//! Its steps are put in an [`order`] and run in [`batches`]. Before a batch, the blocks that it would
//! overwrite while they are still needed go into the [`journal`]; after it, the device is synced. So
//! a batch can always be run again, and no sync is needed inside one.

mod batches;
mod error;
mod execute;
mod intervals;
#[cfg(any(fuzzing, all(test, feature = "host")))]
mod invariants;
mod journal;
mod list;
mod needs;
mod new_data;
mod order;
mod plan;
mod range_hash;
mod range_set;
mod record;
mod reserve;
mod resume;
mod schedule;
mod state;
mod transfer;
mod update;
mod view;
mod witness;
mod writer;

pub use error::Error;
pub use list::*;
#[cfg(feature = "host")]
pub use new_data::NewData;
pub use range_hash::range_sha1;
pub use range_set::{RangeError, RangeSet};
pub use update::Update;

#[cfg(any(fuzzing, all(test, feature = "host")))]
pub use {invariants::check_plan, record::Record};

pub const BLOCK: u64 = 4096;
