//! Entry points for fuzzers.

pub(crate) mod memory_file;
#[cfg(all(test, feature = "host"))]
pub(crate) mod scratch;
#[cfg(test)]
pub(crate) mod tools;
