//! dm-verity hash trees, and repairing blocks from their error-correction data.

mod digest;
pub mod footer;
mod parity;
mod recover;
mod reed_solomon;
#[cfg(test)]
pub mod samples;
#[cfg(test)]
mod tests;
mod tree;

pub use recover::recover;
pub use tree::HashTree;

const BLOCK: usize = 4096;
const BLOCK_BYTES: u64 = BLOCK as u64;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Device(#[from] crate::device::Error),
    #[error("{0}")]
    Io(std::io::Error),
    #[error("hash algorithm \"{0}\" is not sha1, sha256, sha384, sha512 or blake2b-256")]
    Algorithm(String),
    #[error("the {what} \"{text}\" is not {expected}")]
    Hex { what: &'static str, text: String, expected: String },
    #[error("a hash tree needs whole blocks of data, not {0} bytes")]
    DataSize(u64),
    #[error("the root of the hash tree is {actual}, not {expected}")]
    Root { expected: String, actual: String },
    #[error("the partition has no error-correction data")]
    NoParity,
    #[error("the partition's verity data is unusable: {0}")]
    Metadata(String),
    #[error("block {0} is damaged beyond repair")]
    BeyondRepair(u64),
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        error.downcast().map_or_else(Self::Io, Self::Device)
    }
}
