//! Patch formats, and patching a file or partition so that a power cut loses nothing.

mod backup;
mod bsdiff;
mod content;
mod error;
mod file;
mod format;
mod imgdiff;
mod job;
mod partition;
mod spec;
pub mod zlib;

pub use content::Content;
pub use error::Error;
pub use file::Prepared;
pub use format::{Patch, PatchError, apply, explain_wrong_result};
pub use job::{Job, PatchData, Patcher};
pub use spec::{Location, Medium, Spec};

#[cfg(all(test, feature = "host"))]
pub use bsdiff::tests::patch as sample;
