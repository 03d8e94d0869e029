//! `ota pack`: its packages are installed on virtual devices, and the results compared.

// Borrowed helpers. They are public because this suite uses only some of them.
#[doc(hidden)]
#[allow(clippy::new_without_default)]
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
