//! Patch formats, and patching a file or partition so that a power cut loses nothing.

mod bsdiff;
mod format;
mod imgdiff;
pub mod zlib;

pub use format::{Patch, PatchError, apply, explain_wrong_result};
