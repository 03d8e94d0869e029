//! Entry points for fuzzers.

#[cfg(test)]
pub(crate) mod tools;
