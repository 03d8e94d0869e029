//! `ota pack`: its packages are installed on virtual devices, and the results compared.

#[doc(hidden)]
#[path = "../signing/support.rs"]
pub mod support;
#[doc(hidden)]
#[path = "../signing/zip.rs"]
pub mod zip;

mod android;
mod build;
mod device;
mod folders;
mod images;
mod lists;
mod refusals;
mod samples;
