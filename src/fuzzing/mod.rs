//! Entry points for fuzzers.

pub(crate) mod memory_file;
#[cfg(test)]
pub(crate) mod tools;
