//! Signing packages, checking their signatures, and making keys.

mod jar;
mod key;
pub mod keygen;
pub mod keys;
pub mod rewrite;
pub mod sign;
pub mod verify;

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use crate::device::At;
use crate::package::Package;
use crate::signature::{self, Certificate, trust};
pub use jar::is_signature_entry;
pub use key::Key;

/// The copy of the signing certificate that Android's signer leaves in a package.
pub const CERTIFICATE_ENTRY: &[u8] = b"META-INF/com/android/otacert";

/// Reads a key or certificate file, and not a whole package that was named by mistake.
fn read_key_file(path: &Path) -> Result<Vec<u8>> {
    let limit = trust::MAX_FILE_SIZE;
    let mut content = Vec::new();
    let file = File::open(path).at("open", path)?;
    file.take(limit as u64 + 1).read_to_end(&mut content).at("read", path)?;
    ensure!(content.len() <= limit, "{} is too large to be a key", path.display());
    Ok(content)
}

fn read_trusted_keys(path: &Path) -> Result<Vec<signature::Key>> {
    trust::parse(&read_key_file(path)?).with_context(|| format!("cannot use {}", path.display()))
}

pub fn open_package(path: &Path) -> Result<Package> {
    Package::open_local(path).with_context(|| format!("cannot use {}", path.display()))
}

/// How reports describe a certificate.
#[derive(serde::Serialize)]
pub struct Signer {
    subject: String,
    algorithm: String,
    sha256_fingerprint: String,
}

impl From<&Certificate> for Signer {
    fn from(certificate: &Certificate) -> Self {
        Self {
            subject: certificate.subject().to_owned(),
            algorithm: certificate.key.to_string(),
            sha256_fingerprint: certificate.fingerprint(),
        }
    }
}

impl std::fmt::Display for Signer {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "\"{}\" ({})", self.subject, self.algorithm)
    }
}
