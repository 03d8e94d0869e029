//! Helpers that the unit tests of several modules share.

mod memory_file;
#[cfg(all(test, feature = "host"))]
mod scratch;
#[cfg(test)]
mod tools;

pub use memory_file::MemoryFile;
#[cfg(all(test, feature = "host"))]
pub use scratch::Scratch;
#[cfg(test)]
pub use tools::{Tool, skip};
