//! Using spare cores. Workers only read and compute; every write stays on the calling thread, in order.

mod buffers;
mod read_ahead;
mod tuning;
mod workers;

pub use buffers::{Buffer, Buffers};
pub use read_ahead::with_read_ahead;
pub use tuning::Tuning;
pub use workers::{Backlog, Workers, with_workers};
