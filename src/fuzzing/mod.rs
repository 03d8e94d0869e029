//! Feeds arbitrary bytes to each parser, for `cargo test` and for the fuzzer in `edify-tests/fuzz`.

mod entries;
#[cfg(test)]
mod seeds;
mod targets;
#[cfg(test)]
mod tests;

pub use targets::run;
