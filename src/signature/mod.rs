//! Whole-file signatures and the keys that check them.

pub mod asn1;
mod certificate;
mod key;
pub mod pkcs7;
pub mod trust;
pub mod whole_file;

pub use certificate::Certificate;
pub use key::{Digest, Key, PublicKey};
#[cfg(feature = "host")]
pub use whole_file::signer;
pub use whole_file::verify;

/// Why a package is refused.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Io(#[from] std::io::Error),
    #[error(transparent)]
    Zip(#[from] crate::package::Error),
    #[error("it is not signed")]
    Unsigned,
    #[error("it is not signed as a whole; it has only a JAR signature, which recoveries ignore")]
    OnlyJar,
    #[error("its signature is damaged: {0}")]
    Malformed(&'static str),
    #[error("it was altered or damaged after it was signed: the signature does not match")]
    Altered,
    #[error("it is signed with a key that is not trusted, that of \"{subject}\"")]
    Untrusted { subject: String },
    #[error("it is signed with {used}, but its key is trusted only with {trusted}")]
    WrongDigest { used: Digest, trusted: Digest },
    #[error("its signature does not match any trusted key")]
    NoMatch,
}

/// Why a key, or a file of keys, cannot be used.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeyError {
    #[error("it is not an X.509 certificate")]
    NotCertificate,
    #[error(transparent)]
    Utf16(#[from] crate::text::Utf16),
    #[error(
        "its key is {0}; recoveries take RSA of 2048 or 4096 bits with exponent 3 or 65537, or ECDSA P-256"
    )]
    Unsupported(String),
    #[error("key {number}: {problem}")]
    List { number: usize, problem: String },
    #[error("{0}")]
    Archive(String),
    #[error("it holds no key")]
    Empty,
}
