//! A failed operation, with the object that it failed on.

use std::io;
use std::path::{Path, PathBuf};

use nix::errno::Errno;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
#[error("cannot {action} {}: {}", object.display(), describe(cause))]
pub struct Error {
    /// A verb that reads well between "cannot" and the object.
    pub action: &'static str,
    pub object: PathBuf,
    pub cause: io::Error,
}

impl Error {
    pub fn new(action: &'static str, object: &Path, cause: impl Into<io::Error>) -> Self {
        Self { action, object: object.to_owned(), cause: cause.into() }
    }

    /// A failure that has no error number.
    pub fn other(action: &'static str, object: &Path, reason: impl Into<String>) -> Self {
        Self::new(action, object, io::Error::other(reason.into()))
    }

    /// The error that crossed `Read` or `Write` inside this one.
    pub fn within(error: &io::Error) -> Option<&Self> {
        error.get_ref()?.downcast_ref()
    }

    pub fn errno(&self) -> Option<Errno> {
        self.cause.raw_os_error().map(Errno::from_raw)
    }

    pub fn is(&self, errno: Errno) -> bool {
        self.errno() == Some(errno)
    }

    /// Nothing has that path.
    pub fn is_missing(&self) -> bool {
        self.is(Errno::ENOENT) || self.is(Errno::ENOTDIR)
    }

    /// The kernel, driver or file system lacks the operation.
    pub fn is_unsupported(&self) -> bool {
        matches!(self.errno(), Some(Errno::EOPNOTSUPP | Errno::ENOSYS | Errno::ENOTTY))
    }
}

/// Lets the error cross `Read` and `Write`; `io::Error::downcast` gets it back.
impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        io::Error::other(error)
    }
}

/// The same words on glibc, musl and bionic, without "(os error 5)".
fn describe(cause: &io::Error) -> String {
    match cause.raw_os_error().map(Errno::from_raw) {
        // MTD drivers report an uncorrectable page this way.
        Some(Errno::EBADMSG) => "it has errors that ECC cannot correct".to_owned(),
        Some(errno) if errno != Errno::UnknownErrno => errno.desc().to_owned(),
        _ => cause.to_string(),
    }
}

/// Names the action and the object of a bare system error.
pub trait At<T> {
    fn at(self, action: &'static str, object: &Path) -> Result<T>;
}

impl<T, E: Into<io::Error>> At<T> for std::result::Result<T, E> {
    fn at(self, action: &'static str, object: &Path) -> Result<T> {
        self.map_err(|cause| Error::new(action, object, cause))
    }
}
