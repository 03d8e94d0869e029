//! What `check`, `inspect` and `install` learn from a package without running it.

mod input;
mod metadata;
pub mod partitions;
pub mod script;

pub use input::{Form, Input};
pub use metadata::Metadata;
