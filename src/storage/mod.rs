//! Partitions and what is on them, built on the device seam.

pub mod dynamic;
pub mod fstab;
mod lookup;
pub mod misc;
mod mount;
pub mod mtd;
mod probe;

pub use lookup::{RawPartition, raw_partition};
pub use mount::{Request, mount};
pub use probe::probe;
