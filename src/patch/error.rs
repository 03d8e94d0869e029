//! Why a file or partition could not be checked or patched.

use std::io;

use super::PatchError;
use crate::hash::Sha1;
use crate::{cache, device, package};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("{0}")]
    Cache(#[from] cache::Error),
    #[error("\"{spec}\" is not a partition spec: {problem}")]
    Spec { spec: String, problem: &'static str },
    /// Nothing was changed.
    #[error("{0}")]
    Missing(device::Error),
    #[error("{object} has SHA-1 {actual}, not {}", either(expected))]
    WrongContent { object: String, actual: Sha1, expected: Vec<Sha1> },
    #[error("{object} does not start with any content that its spec lists")]
    UnknownContent { object: String },
    #[error("{object}: {error}")]
    Patch { object: String, error: PatchError },
    #[error("{object}: the patch makes SHA-1 {actual}, not {expected}{hint}")]
    WrongResult { object: String, actual: Sha1, expected: Sha1, hint: &'static str },
    #[error("{object} has {room} bytes, too few for an image of {size}")]
    TooLarge { object: String, size: u64, room: u64 },
    #[error("{object} reads back as SHA-1 {actual}, not {expected}; the flash may be worn out")]
    ReadBack { object: String, actual: Sha1, expected: Sha1 },
}

fn either(hashes: &[Sha1]) -> String {
    match hashes {
        [] => "any well-formed hash given".into(),
        _ => hashes.iter().map(Sha1::to_string).collect::<Vec<_>>().join(" or "),
    }
}

impl Error {
    /// Whether it is about what was found, as opposed to a failure of the patch or the device.
    pub fn is_mismatch(&self) -> bool {
        matches!(
            self,
            Self::Spec { .. }
                | Self::Missing(_)
                | Self::WrongContent { .. }
                | Self::UnknownContent { .. }
        )
    }
}

impl From<device::Error> for Error {
    fn from(error: device::Error) -> Self {
        if error.is_missing() { Self::Missing(error) } else { Self::Io(error.into()) }
    }
}

impl From<package::Error> for Error {
    fn from(error: package::Error) -> Self {
        Self::Io(error.into())
    }
}
