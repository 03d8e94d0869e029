//! Putting our updater into a package.

pub mod binary;
