//! Feeds arbitrary bytes to each parser, for `cargo test` and for the fuzzer in `edify-tests/fuzz`.
//!
//! The helpers that unit tests share live here too.

#[cfg(any(fuzzing, feature = "host"))]
mod entries;
pub(crate) mod memory_file;
#[cfg(all(test, feature = "host"))]
pub(crate) mod scratch;
#[cfg(all(test, feature = "host"))]
mod seeds;
#[cfg(any(fuzzing, feature = "host"))]
mod targets;
#[cfg(all(test, feature = "host"))]
mod tests;
#[cfg(test)]
pub(crate) mod tools;

#[cfg(any(fuzzing, feature = "host"))]
pub use targets::run;
