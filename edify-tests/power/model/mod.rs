//! A device in memory that records every change and sync, and can fail on demand.

mod board;
mod change;
mod device;
mod faults;
mod file;
mod flash;
mod machine;
mod record;
mod snapshot;
mod state;

pub use board::Board;
pub use faults::{Class, Fault, Injection, Operation};
pub use machine::Machine;
pub use record::{Loss, Record};
pub use snapshot::Snapshot;
pub use state::{State, Wear};
