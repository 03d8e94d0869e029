//! Reading update packages.

mod archive;
pub mod block_map;
mod entry;

pub use archive::Package;
pub use entry::{Entry, EntryInfo};

pub const SCRIPT_ENTRY: &[u8] = b"META-INF/com/google/android/updater-script";
#[cfg(feature = "recovery")]
pub const BINARY_ENTRY: &[u8] = b"META-INF/com/google/android/update-binary";
#[cfg(feature = "recovery")]
pub const METADATA_ENTRY: &[u8] = b"META-INF/com/android/metadata";
/// Each file in this folder is an executable that supplies the script function of its name.
pub const FUNCTIONS_FOLDER: &[u8] = b"META-INF/com/google/android/functions/";

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Io(std::io::Error),
    #[error("it is not a zip file, or its end is missing")]
    NotZip,
    #[error("its zip directory is damaged: {0}")]
    Directory(String),
    #[error("it has {count} entries; the limit is {limit}")]
    TooManyEntries { count: u64, limit: u64 },
    #[error("the package has no entry \"{0}\"")]
    Missing(String),
    #[error("package entry \"{name}\" is damaged: {problem}")]
    Damaged { name: String, problem: String },
    #[error("package entry \"{name}\" cannot be read: {problem}")]
    Unsupported { name: String, problem: String },
    #[error("package entry \"{name}\" has {size} bytes; the limit is {limit}")]
    TooLarge { name: String, size: u64, limit: u64 },
    #[error("block map line {line}: {problem}")]
    BlockMap { line: usize, problem: String },
}

impl From<Error> for std::io::Error {
    fn from(error: Error) -> Self {
        match error {
            Error::Io(cause) => cause,
            other => Self::other(other),
        }
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        error.downcast().unwrap_or_else(Self::Io)
    }
}

impl From<crate::device::Error> for Error {
    fn from(error: crate::device::Error) -> Self {
        Self::Io(error.into())
    }
}
