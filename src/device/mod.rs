//! The one seam between the updater and the machine.
//!
//! Every effect of a script goes through [`Device`]. Paths are those of the
//! device, as a script writes them. Nothing is durable until it is synced.

mod attributes;
mod error;
pub mod ext4;
mod file;
mod flash;
mod helpers;
pub mod linux;
pub mod properties;
#[cfg(feature = "host")]
pub mod virtual_device;

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

pub use attributes::Attributes;
pub use error::{At, Error, Result};
pub use file::{File, Open, WRITE_BACK};
pub use flash::{Flash, FlashGeometry, MtdPartition};
pub use helpers::{parent, sibling};

/// The extended attribute that holds an SELinux label.
pub const LABEL_ATTRIBUTE: &str = "security.selinux";
/// The extended attribute that holds file capabilities.
pub const CAPABILITY_ATTRIBUTE: &str = "security.capability";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    File,
    Folder,
    Symlink,
    BlockDevice,
    /// Character devices, pipes and sockets.
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Metadata {
    pub kind: Kind,
    /// Only meaningful for regular files; open a block device to learn its size.
    pub len: u64,
    /// Permission bits, with setuid, setgid and sticky.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    /// Equal for two objects on the same file system.
    pub volume: u64,
    /// With `volume`, equal for two names of the same object.
    pub inode: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mount {
    pub source: PathBuf,
    pub point: PathBuf,
    pub file_system: OsString,
}

/// One run of a logical partition, in 512-byte sectors.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Extent {
    Linear { device: PathBuf, first_sector: u64, sectors: u64 },
    Zero { sectors: u64 },
}

/// A machine that a package can be installed on.
pub trait Device: Send + Sync {
    /// Opens a file or block device, following symlinks. A new file gets mode 0644.
    fn open(&self, path: &Path, how: Open) -> Result<Box<dyn File>>;
    /// Describes what `path` leads to.
    fn metadata(&self, path: &Path) -> Result<Metadata>;
    /// Describes `path` itself, even if it is a symlink.
    fn link_metadata(&self, path: &Path) -> Result<Metadata>;
    /// The absolute path of an existing object, with no symlinks left in it.
    fn resolve(&self, path: &Path) -> Result<PathBuf>;
    /// The names in a folder, sorted.
    fn list(&self, folder: &Path) -> Result<Vec<OsString>>;
    fn make_folder(&self, path: &Path, mode: u32) -> Result<()>;
    fn symlink(&self, target: &Path, link: &Path) -> Result<()>;
    fn rename(&self, from: &Path, to: &Path) -> Result<()>;
    fn remove_file(&self, path: &Path) -> Result<()>;
    fn remove_folder(&self, path: &Path) -> Result<()>;

    /// Follows symlinks. As in Linux, it clears a file's setuid, setgid and capabilities.
    fn set_owner(&self, path: &Path, uid: Option<u32>, gid: Option<u32>) -> Result<()>;
    /// Follows symlinks.
    fn set_mode(&self, path: &Path, mode: u32) -> Result<()>;
    /// Sets the access and modification times, following symlinks.
    fn set_time(&self, path: &Path, seconds: u32) -> Result<()>;
    /// An extended attribute of `path` itself; `None` if absent or not supported.
    fn attribute(&self, path: &Path, name: &str) -> Result<Option<Vec<u8>>>;
    /// Sets an extended attribute of `path` itself. `None` removes it if it is there.
    fn set_attribute(&self, path: &Path, name: &str, value: Option<&[u8]>) -> Result<()>;

    /// Makes the names in a folder durable.
    fn sync_folder(&self, folder: &Path) -> Result<()>;
    /// Makes everything on the file system that holds `path` durable.
    fn sync_volume(&self, path: &Path) -> Result<()>;
    /// Makes everything on every file system durable.
    fn sync_all(&self) -> Result<()>;
    /// Bytes that can still be written on the file system that holds `path`.
    fn free_space(&self, path: &Path) -> Result<u64>;
    /// The files that some process has open, as far as can be told.
    fn files_in_use(&self) -> Vec<PathBuf>;

    /// `options` is a comma-separated list that may mix flags such as `ro` with
    /// the file system's own words. With no flag, the defaults of edify apply.
    fn mount(&self, mount: &Mount, options: &[u8]) -> Result<()>;
    fn unmount(&self, point: &Path) -> Result<()>;
    fn mounts(&self) -> Result<Vec<Mount>>;
    /// Whether a file system is mounted from this block device, under any of its names.
    fn is_busy(&self, block_device: &Path) -> Result<bool>;
    /// Makes an empty `ext2`, `ext3`, `ext4` or `f2fs` in the first `request.bytes` of a device, durably.
    fn format(&self, request: &Format<'_>) -> Result<()>;

    /// The MTD partitions, lowest number first; empty on a machine without MTD.
    fn mtd_partitions(&self) -> Result<Vec<MtdPartition>>;
    fn open_flash(&self, partition: &MtdPartition) -> Result<Box<dyn Flash>>;

    /// The path of the active logical partition of that name.
    fn mapped(&self, name: &str) -> Result<Option<PathBuf>>;
    /// Joins extents into a writable block device and gives its path.
    fn map(&self, name: &str, extents: &[Extent]) -> Result<PathBuf>;
    /// Succeeds also when `name` is not mapped.
    fn unmap(&self, name: &str) -> Result<()>;

    /// A property of the running recovery; empty if unset.
    fn property(&self, name: &[u8]) -> Result<Vec<u8>>;
    /// Runs a program to its end. `Err` means that it could not be started.
    fn run(&self, program: &Program<'_>) -> Result<Finished>;
    /// Syncs and restarts into `target`. Only a simulated device returns `Ok`.
    fn reboot(&self, target: &[u8]) -> Result<()>;
    /// Waits; a simulated device need not.
    fn sleep(&self, seconds: u64);
}

#[derive(Clone, Copy, Debug)]
pub struct Format<'a> {
    pub file_system: &'a str,
    pub block_device: &'a Path,
    pub bytes: u64,
    /// Where it will be mounted, if the script says.
    pub point: Option<&'a Path>,
    /// SELinux labels, without a final NUL.
    pub root_label: Option<&'a [u8]>,
    pub lost_and_found_label: Option<&'a [u8]>,
}

impl Format<'_> {
    /// The bytes to format of a device that has `room`: all for 0, and all but so many for a negative number.
    pub fn size(wanted: i128, room: u64) -> Option<u64> {
        let bytes = if wanted > 0 { wanted } else { i128::from(room) + wanted };
        u64::try_from(bytes).ok().filter(|&bytes| bytes <= room)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Program<'a> {
    /// Executed as given: no shell and no search of `PATH`.
    pub path: &'a Path,
    pub arguments: &'a [&'a OsStr],
    /// Added to the updater's own environment.
    pub environment: &'a [(&'a str, &'a OsStr)],
    /// Collect standard output and error instead of passing them to the log.
    pub capture: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Finished {
    Ran {
        /// As `waitpid` gives it: the exit code times 256, or a signal number.
        wait_status: i32,
        output: Vec<u8>,
        errors: Vec<u8>,
    },
    /// A simulated device only reports the call.
    #[cfg_attr(not(feature = "host"), expect(dead_code, reason = "Linux runs every program"))]
    NotRun,
}
