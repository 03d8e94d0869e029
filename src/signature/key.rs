//! Public keys, and the digests that they are tied to.

use std::fmt;
use std::io;

use p256::ecdsa::signature::hazmat::PrehashVerifier;
use rsa::pkcs8::DecodePublicKey;
use rsa::traits::PublicKeyParts;
use rsa::{BoxedUint, Pkcs1v15Sign};
use sha1::Sha1;
use sha2::Sha256;
use sha2::digest::DynDigest;
use sha2::digest::const_oid::{AssociatedOid, ObjectIdentifier};

use super::KeyError;
use crate::source::{Source, for_each_chunk};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Digest {
    Sha1,
    Sha256,
}

impl Digest {
    pub const ALL: [Self; 2] = [Self::Sha1, Self::Sha256];

    pub fn identifier(self) -> ObjectIdentifier {
        match self {
            Self::Sha1 => Sha1::OID,
            Self::Sha256 => Sha256::OID,
        }
    }

    pub fn hasher(self) -> Box<dyn DynDigest> {
        match self {
            Self::Sha1 => Box::new(Sha1::default()),
            Self::Sha256 => Box::new(Sha256::default()),
        }
    }

    #[cfg(feature = "host")]
    pub fn of(self, data: &[u8]) -> Box<[u8]> {
        let mut hasher = self.hasher();
        hasher.update(data);
        hasher.finalize()
    }

    /// `progress` hears how many bytes are done.
    pub fn of_source(
        self,
        source: &dyn Source,
        progress: &mut dyn FnMut(u64),
    ) -> io::Result<Box<[u8]>> {
        let mut hasher = self.hasher();
        let mut done = 0;
        for_each_chunk(source, |chunk| {
            hasher.update(chunk);
            done += chunk.len() as u64;
            progress(done);
            Ok(())
        })?;
        Ok(hasher.finalize())
    }

    pub fn rsa_padding(self) -> Pkcs1v15Sign {
        match self {
            Self::Sha1 => Pkcs1v15Sign::new::<Sha1>(),
            Self::Sha256 => Pkcs1v15Sign::new::<Sha256>(),
        }
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Sha1 => "SHA-1",
            Self::Sha256 => "SHA-256",
        })
    }
}

/// A key of a kind that some recovery takes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PublicKey {
    Rsa(rsa::PublicKey),
    Ecdsa(p256::ecdsa::VerifyingKey),
}

impl PublicKey {
    /// Reads a DER SubjectPublicKeyInfo.
    pub fn from_der(der: &[u8]) -> Result<Self, KeyError> {
        if let Ok(key) = p256::ecdsa::VerifyingKey::from_public_key_der(der) {
            return Ok(Self::Ecdsa(key));
        }
        let key = rsa::PublicKey::from_public_key_der(der);
        Self::rsa(key.map_err(|_| KeyError::Unsupported("of another kind".into()))?)
    }

    pub fn rsa(key: rsa::PublicKey) -> Result<Self, KeyError> {
        let usable = matches!(key.n().bit_width_vartime(), 2048 | 4096)
            && [3u32, 65537].iter().any(|&exponent| *key.e() == BoxedUint::from(exponent));
        let key = Self::Rsa(key);
        if usable { Ok(key) } else { Err(KeyError::Unsupported(key.to_string())) }
    }

    pub fn accepts(&self, digest: Digest, hash: &[u8], signature: &[u8]) -> bool {
        match self {
            Self::Rsa(key) => key.verify(digest.rsa_padding(), hash, signature).is_ok(),
            Self::Ecdsa(key) => p256::ecdsa::Signature::from_der(signature)
                .is_ok_and(|signature| key.verify_prehash(hash, &signature).is_ok()),
        }
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Rsa(key) => {
                let (bits, exponent) =
                    (key.n().bit_width_vartime(), key.e().to_string_radix_vartime(10));
                write!(formatter, "RSA-{bits}, exponent {exponent}")
            }
            Self::Ecdsa(_) => formatter.write_str("ECDSA P-256"),
        }
    }
}

/// What a recovery trusts: a key, with one digest only.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Key {
    pub public: PublicKey,
    pub digest: Digest,
}

impl fmt::Display for Key {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}, {}", self.public, self.digest)
    }
}
