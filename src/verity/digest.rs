//! The salted digest of one block.

use sha2::Digest;

use super::{Error, Result};
use crate::text;

/// A digest, padded with zeros.
pub type Padded = [u8; 64];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    Sha1,
    Sha256,
    Sha384,
    Sha512,
    Blake2b256,
}

impl Algorithm {
    pub fn parse(name: &[u8]) -> Result<Self> {
        match &name.to_ascii_lowercase()[..] {
            b"sha1" => Ok(Self::Sha1),
            b"sha256" => Ok(Self::Sha256),
            b"sha384" => Ok(Self::Sha384),
            b"sha512" => Ok(Self::Sha512),
            b"blake2b-256" => Ok(Self::Blake2b256),
            _ => Err(Error::Algorithm(text::excerpt(name))),
        }
    }

    pub fn size(self) -> usize {
        match self {
            Self::Sha1 => 20,
            Self::Sha256 | Self::Blake2b256 => 32,
            Self::Sha384 => 48,
            Self::Sha512 => 64,
        }
    }

    /// The room that a digest takes in the tree.
    pub fn slot_size(self) -> usize {
        self.size().next_power_of_two()
    }

    pub fn digest(self, salt: &[u8], block: &[u8]) -> Padded {
        match self {
            Self::Sha1 => salted::<sha1::Sha1>(salt, block),
            Self::Sha256 => salted::<sha2::Sha256>(salt, block),
            Self::Sha384 => salted::<sha2::Sha384>(salt, block),
            Self::Sha512 => salted::<sha2::Sha512>(salt, block),
            Self::Blake2b256 => salted::<blake2::Blake2b256>(salt, block),
        }
    }
}

fn salted<D: Digest>(salt: &[u8], block: &[u8]) -> Padded {
    pad(&D::new().chain_update(salt).chain_update(block).finalize())
}

pub fn pad(digest: &[u8]) -> Padded {
    let mut padded = [0; 64];
    padded[..digest.len()].copy_from_slice(digest);
    padded
}
