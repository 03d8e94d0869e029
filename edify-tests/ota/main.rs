//! `ota install`, `files`, `check` and `inspect` through the command line.

#[doc(hidden)]
#[path = "../support/mod.rs"]
pub mod support;

mod check_packages;
mod check_scripts;
mod confinement;
mod create;
mod description;
mod frame;
mod inspect;
mod install;
mod packages;
