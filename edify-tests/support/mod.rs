//! What the command-line suites share. Each is a crate of its own, and includes this as a public
//! module, so that the helpers that it does not use are no dead code.

mod folder;
pub mod samples;
pub mod zip;

pub use folder::{Folder, OTA, Ran, lacks};

pub const BINARY: &str = "META-INF/com/google/android/update-binary";
pub const SCRIPT: &str = "META-INF/com/google/android/updater-script";
pub const METADATA: &str = "META-INF/com/android/metadata";
/// Supplies the function `demo.check`.
pub const FUNCTION: &str = "META-INF/com/google/android/functions/demo.check";
