//! How a function fails, and what that does to the script.

use std::io;
use std::path::Path;

use nix::errno::Errno;

use crate::{block, cache, device, package, patch, storage, verity};

/// The numbers of recovery's `cause:` line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Arguments = 100,
    Stash = 101,
    Open = 102,
    Read = 104,
    Write = 105,
    Sync = 106,
    ErrorCorrection = 107,
    PropertyFile = 108,
    Rename = 109,
    Symlink = 110,
    Metadata = 111,
    Tune2fs = 112,
    Reboot = 113,
    Extraction = 114,
    Patch = 115,
    HashTree = 116,
    InputOutput = 117,
    Vendor = 200,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Severity {
    /// Sound packages meet it: it is logged, and shown only if the script aborts later.
    Quiet,
    /// It is shown, and the call gives false.
    Soft,
    /// Something is half-written, or a write was refused. It aborts unless the script tests the result.
    Grave,
    Fatal,
}

#[derive(Clone)]
pub struct Reason {
    pub message: String,
    pub cause: Option<Cause>,
    /// What the kernel said, if the failure came from there.
    pub errno: Option<Errno>,
}

pub enum Failure {
    /// Passed on unchanged, so that the innermost message survives.
    Stop(Stop),
    Of(Severity, Reason),
}

/// Why a script did not run to its end.
pub enum Stop {
    Abort(Box<Abort>),
    /// A simulated device took `reboot_now`.
    Rebooted,
}

pub struct Abort {
    pub message: Vec<u8>,
    /// Lines that say where it happened and what led to it.
    pub context: Vec<String>,
    pub cause: Option<Cause>,
}

impl From<Stop> for Failure {
    fn from(stop: Stop) -> Self {
        Self::Stop(stop)
    }
}

impl Failure {
    pub fn arguments(message: impl Into<String>) -> Self {
        Self::Of(Severity::Fatal, Reason::from(message.into()).because(Cause::Arguments))
    }
}

/// The medium failed or is full, so a change was lost whatever the script meant to allow for.
pub fn is_fault_of_medium(errno: Option<Errno>) -> bool {
    matches!(
        errno,
        Some(Errno::EIO | Errno::ENOSPC | Errno::EDQUOT | Errno::EBADMSG | Errno::ENOMEM)
    )
}

impl Reason {
    /// An I/O error keeps its own cause, since recovery tries those again.
    pub fn because(self, cause: Cause) -> Self {
        Self { cause: self.cause.filter(|&own| own == Cause::InputOutput).or(Some(cause)), ..self }
    }

    pub fn about(self, subject: impl std::fmt::Display) -> Self {
        Self { message: format!("{subject}: {}", self.message), ..self }
    }

    /// Like [`Reason::about`], unless the message names that path already.
    pub fn on(self, path: &Path) -> Self {
        if self.message.contains(&format!(" {}:", path.display())) {
            self
        } else {
            self.about(path.display())
        }
    }

    pub fn is_fault_of_medium(&self) -> bool {
        is_fault_of_medium(self.errno)
    }

    /// Keeps the words of an outer error, with the cause of the one inside it.
    fn worded(self, outer: &impl ToString) -> Self {
        Self { message: outer.to_string(), ..self }
    }

    fn of_device(error: &device::Error) -> Self {
        let cause = match error.action {
            _ if error.is(Errno::EIO) => Some(Cause::InputOutput),
            "open" | "create" => Some(Cause::Open),
            "read" => Some(Cause::Read),
            "write" => Some(Cause::Write),
            "sync" => Some(Cause::Sync),
            _ => None,
        };
        Self { message: error.to_string(), cause, errno: error.errno() }
    }

    fn of_io(error: &io::Error) -> Self {
        match (device::Error::within(error), error.get_ref()) {
            (Some(inner), _) => Self::of_device(inner),
            (_, Some(inner)) if inner.is::<package::Error>() => {
                Self::from(error.to_string()).because(Cause::Extraction)
            }
            _ => error.to_string().into(),
        }
    }

    fn of_cache(error: &cache::Error) -> Self {
        match error {
            cache::Error::Device(inner) => Self::of_device(inner),
            cache::Error::NoRoom { .. } => Self::from(error.to_string()).because(Cause::Stash),
        }
    }

    fn of_verity(error: &verity::Error, cause: Cause) -> Self {
        match error {
            verity::Error::Device(inner) => Self::of_device(inner),
            verity::Error::Io(inner) => Self::of_io(inner),
            _ => Self::from(error.to_string()).because(cause),
        }
    }
}

impl From<String> for Reason {
    fn from(message: String) -> Self {
        Self { message, cause: None, errno: None }
    }
}

impl From<device::Error> for Reason {
    fn from(error: device::Error) -> Self {
        Self::of_device(&error)
    }
}

impl From<io::Error> for Reason {
    fn from(error: io::Error) -> Self {
        Self::of_io(&error)
    }
}

impl From<package::Error> for Reason {
    fn from(error: package::Error) -> Self {
        io::Error::from(error).into()
    }
}

impl From<cache::Error> for Reason {
    fn from(error: cache::Error) -> Self {
        Self::of_cache(&error)
    }
}

impl From<verity::Error> for Reason {
    fn from(error: verity::Error) -> Self {
        Self::of_verity(&error, Cause::ErrorCorrection)
    }
}

impl From<storage::dynamic::Error> for Reason {
    fn from(error: storage::dynamic::Error) -> Self {
        match error {
            storage::dynamic::Error::Device(inner) => inner.into(),
            other => other.to_string().into(),
        }
    }
}

impl From<patch::Error> for Reason {
    fn from(error: patch::Error) -> Self {
        use patch::Error::{Cache, Io, Missing, Patch, ReadBack, Spec, WrongResult};
        let plain = Self::from(error.to_string());
        match &error {
            Io(inner) => Self::of_io(inner),
            Missing(inner) => Self::of_device(inner),
            Cache(inner) => Self::of_cache(inner),
            Spec { .. } => plain.because(Cause::Arguments),
            Patch { .. } | WrongResult { .. } => plain.because(Cause::Patch),
            ReadBack { .. } => plain.because(Cause::Write),
            _ => plain,
        }
    }
}

impl From<block::Error> for Reason {
    fn from(error: block::Error) -> Self {
        use block::Error::{
            Cache, HashTree, Io, List, NoStashRoom, Patch, ShortResult, WrongResult,
        };
        let plain = Self::from(String::new());
        let inner = match error.innermost() {
            Io(inner) | Patch(patch::PatchError::Io(inner)) => Self::of_io(inner),
            Cache(inner) => Self::of_cache(inner),
            HashTree(inner) => Self::of_verity(inner, Cause::HashTree),
            Patch(_) | ShortResult { .. } | WrongResult { .. } => plain.because(Cause::Patch),
            NoStashRoom { .. } => plain.because(Cause::Stash),
            List(_) => plain.because(Cause::Arguments),
            _ => plain,
        };
        inner.worded(&error)
    }
}

/// Gives an error its severity.
pub trait Explain<T>: Sized {
    fn failing(self, severity: Severity) -> Result<T, Failure>;

    fn quiet(self) -> Result<T, Failure> {
        self.failing(Severity::Quiet)
    }

    fn soft(self) -> Result<T, Failure> {
        self.failing(Severity::Soft)
    }

    fn grave(self) -> Result<T, Failure> {
        self.failing(Severity::Grave)
    }

    fn fatal(self, cause: Cause) -> Result<T, Failure> {
        self.failing(Severity::Fatal).map_err(|failure| match failure {
            Failure::Of(severity, reason) => Failure::Of(severity, reason.because(cause)),
            stop => stop,
        })
    }
}

impl<T, E: Into<Reason>> Explain<T> for Result<T, E> {
    fn failing(self, severity: Severity) -> Result<T, Failure> {
        self.map_err(|error| Failure::Of(severity, error.into()))
    }
}
