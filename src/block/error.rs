//! Why a block update or its verification failed.

use std::io;

use super::list::{Command, ListError};
use crate::hash::Sha1;
use crate::patch::PatchError;
use crate::{cache, device, package, verity};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("{0}")]
    List(#[from] ListError),
    #[error("{0}")]
    Cache(#[from] cache::Error),
    #[error("{0}")]
    Patch(#[from] PatchError),
    #[error("{0}")]
    HashTree(#[from] verity::Error),
    #[error("transfer list line {line} ({name}): {error}")]
    Command { line: usize, name: &'static str, error: Box<Error> },
    #[error("it reaches block {end}, but the partition has {blocks} blocks")]
    BeyondDevice { end: u32, blocks: u64 },
    #[error("its patch ends at byte {end}, but the patch data has {size} bytes")]
    BeyondPatchData { end: u64, size: u64 },
    #[error("the new data in \"{name}\" has {size} bytes, but the list takes {needed}")]
    ShortNewData { name: String, size: u64, needed: u64 },
    #[error(
        "its source has SHA-1 {actual}, not {expected}; \
         the partition is not the build that this package updates, or it was changed"
    )]
    WrongSource { actual: Sha1, expected: Sha1 },
    #[error("it needs a stash that no earlier command makes")]
    NoStash,
    #[error("the patch makes {actual} bytes, but its target has {expected}")]
    ShortResult { actual: u64, expected: u64 },
    #[error("the patch makes SHA-1 {actual}, not {expected}{hint}")]
    WrongResult { actual: Sha1, expected: Sha1, hint: &'static str },
    #[error("the partition changed after this update was interrupted; install a full package")]
    ChangedSinceCut,
    #[error("{path} has format version {version}, so a newer updater must finish this install")]
    NewerState { path: String, version: u32 },
    #[error("the list needs {needed} bytes of stash, more than /cache or memory has")]
    NoStashRoom { needed: u64 },
}

impl Error {
    pub(super) fn in_command(self, command: &Command) -> Self {
        Self::Command { line: command.line, name: command.action.name(), error: Box::new(self) }
    }

    /// The error without the command that it happened in.
    pub fn innermost(&self) -> &Self {
        match self {
            Self::Command { error, .. } => error.innermost(),
            other => other,
        }
    }

    /// Whether it is about what the blocks hold, as opposed to a failure to read them.
    pub(super) fn is_mismatch(&self) -> bool {
        matches!(
            self.innermost(),
            Self::WrongSource { .. }
                | Self::NoStash
                | Self::BeyondDevice { .. }
                | Self::ChangedSinceCut
        )
    }
}

/// `end` is one past the highest block needed, and the partition has `blocks`.
pub(super) fn check_end(end: u32, blocks: u64) -> Result<(), Error> {
    if u64::from(end) > blocks { Err(Error::BeyondDevice { end, blocks }) } else { Ok(()) }
}

impl From<device::Error> for Error {
    fn from(error: device::Error) -> Self {
        Self::Io(error.into())
    }
}

impl From<package::Error> for Error {
    fn from(error: package::Error) -> Self {
        Self::Io(error.into())
    }
}
