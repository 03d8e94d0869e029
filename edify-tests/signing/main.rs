//! `ota keygen`, `sign`, `verify` and `refit` through the command line, and the zip reader under them.

mod other_tools;
mod refit;
mod signatures;
mod support;
mod zip;
mod zip_reading;
