//! Signing packages, checking their signatures, and making keys.

mod jar;
mod key;
pub mod keygen;
pub mod keys;
pub mod rewrite;
pub mod sign;
mod signer;
pub mod verify;

use std::path::Path;

use anyhow::{Context, Result};

use super::input_file;
use crate::signature::{self, trust};
pub use jar::is_signature_entry;
pub use key::Key;
pub use signer::{Signature, Signer};

/// The copy of the signing certificate that Android's signer leaves in a package.
pub const CERTIFICATE_ENTRY: &[u8] = b"META-INF/com/android/otacert";

fn read_key_file(path: &Path) -> Result<Vec<u8>> {
    input_file::read(path, trust::MAX_FILE_SIZE, "a key")
}

fn read_trusted_keys(path: &Path) -> Result<Vec<signature::Key>> {
    trust::parse(&read_key_file(path)?).with_context(|| format!("cannot use {}", path.display()))
}
