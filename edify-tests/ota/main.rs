//! `ota install`, `files`, `check` and `inspect` through the command line.

#[doc(hidden)]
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
