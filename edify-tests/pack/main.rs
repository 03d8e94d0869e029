//! `ota pack`: its packages are installed on virtual devices, and the results compared.

#[doc(hidden)]
#[path = "../support/mod.rs"]
pub mod support;

mod android;
mod build;
mod device;
mod folders;
mod images;
mod lists;
mod refusals;
mod samples;
