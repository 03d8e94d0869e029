//! `ota keygen`, `sign`, `verify` and `refit` through the command line, and the zip reader under them.

#[doc(hidden)]
#[path = "../support/mod.rs"]
pub mod support;

mod comment;
mod other_tools;
mod refit;
mod signatures;
mod zip_reading;
