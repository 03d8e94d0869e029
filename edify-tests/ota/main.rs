//! `ota install`, `files`, `check` and `inspect` through the command line.

// Borrowed helpers. They are public because this suite uses only some of them.
#[doc(hidden)]
#[allow(clippy::new_without_default)]
#[path = "../signing/support.rs"]
pub mod support;
#[doc(hidden)]
#[path = "../signing/zip.rs"]
pub mod zip;

mod check_packages;
mod check_scripts;
mod confinement;
mod create;
mod description;
mod frame;
mod inspect;
mod install;
mod packages;
