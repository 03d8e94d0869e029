//! What reports say of a signature and of who made it.

use serde::Serialize;

use crate::package::Package;
use crate::signature::{self, Certificate};

/// The state of a package's whole-file signature.
#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Signature {
    None,
    JarOnly,
    /// It matches the certificate that it carries. Whether a device trusts that is another matter.
    Intact,
    Broken,
    /// It carries no certificate to check it with.
    Unchecked,
}

impl Signature {
    pub fn of(package: &Package) -> (Self, Option<Signer>) {
        let found = signature::signer(package.source());
        let certificate = found.as_ref().ok().and_then(Option::as_ref);
        let keys = Vec::from_iter(certificate.map(|certificate| certificate.key.clone()));
        let state = match signature::verify(package.source(), &keys, &mut |_| {}) {
            Ok(_) => Self::Intact,
            Err(signature::Error::Unsigned) => Self::None,
            Err(signature::Error::OnlyJar) => Self::JarOnly,
            Err(_) if matches!(found, Ok(None)) => Self::Unchecked,
            Err(_) => Self::Broken,
        };
        (state, certificate.map(Signer::from))
    }
}

#[derive(Serialize)]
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
