//! The `ota` workstation command.

mod pack;
mod refit;
mod signing;
mod zip_writer;
