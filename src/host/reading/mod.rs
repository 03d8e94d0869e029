//! What the commands learn from a package without running it.

pub mod entries;
mod input;
mod metadata;
pub mod partitions;
pub mod script;
mod scriptless;

pub use input::{Form, Input};
pub use metadata::Metadata;
pub use scriptless::{MISC_INFO, Scriptless};
