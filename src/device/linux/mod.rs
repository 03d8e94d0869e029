//! The real machine: Linux 2.6.35 or later, 32 or 64 bits.

mod file;
mod flash;
mod format;
mod local_file;
mod mapper;
mod memory;
mod mounts;
mod process;
mod reboot;
#[allow(unsafe_code)]
mod system;
#[cfg(test)]
mod tests;

use std::ffi::OsString;
use std::fs;
use std::os::unix::fs::{self as unix, DirBuilderExt, FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use nix::errno::Errno;
use nix::fcntl::AT_FDCWD;
use nix::sys::stat::{UtimensatFlags, utimensat};
use nix::sys::statvfs::statvfs;
use nix::sys::time::TimeSpec;

use super::{
    At, Device, Extent, File, Finished, Flash, Format, Kind, Metadata, Mount, MtdPartition, Open,
    Program, Result, properties,
};

pub use local_file::LocalFile;
pub use memory::available_memory;
pub use process::prepare_process;
#[cfg(feature = "recovery")]
pub use reboot::power_off;
pub use system::inherited_pipe;

/// Either of these, set to `1` or `true`, turns discards off: they destroy some eMMC chips.
const NO_DISCARD_VARIABLE: &str = "EDIFY_NO_DISCARD";
const NO_DISCARD_PROPERTY: &[u8] = b"ro.edify.no_discard";

/// The machine that this process runs on.
#[derive(Default)]
pub struct Linux {
    may_discard: OnceLock<bool>,
    /// What was mounted through this value, oldest first.
    own_mounts: Mutex<Vec<PathBuf>>,
}

impl Linux {
    pub fn new() -> Self {
        Self::default()
    }

    fn may_discard(&self) -> bool {
        *self.may_discard.get_or_init(|| {
            let variable = std::env::var_os(NO_DISCARD_VARIABLE).unwrap_or_default();
            let property = self.property(NO_DISCARD_PROPERTY).unwrap_or_default();
            !is_on(variable.as_encoded_bytes()) && !is_on(&property)
        })
    }

    fn own_mounts(&self) -> MutexGuard<'_, Vec<PathBuf>> {
        self.own_mounts.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Device for Linux {
    fn open(&self, path: &Path, how: Open) -> Result<Box<dyn File>> {
        let mut file = file::LinuxFile::open(path, how)?;
        file.may_discard =
            how != Open::Read && file.kind() == Kind::BlockDevice && self.may_discard();
        Ok(Box::new(file))
    }

    fn metadata(&self, path: &Path) -> Result<Metadata> {
        fs::metadata(path).map(|found| describe(&found)).at("find", path)
    }

    fn link_metadata(&self, path: &Path) -> Result<Metadata> {
        fs::symlink_metadata(path).map(|found| describe(&found)).at("find", path)
    }

    fn resolve(&self, path: &Path) -> Result<PathBuf> {
        fs::canonicalize(path).at("find", path)
    }

    fn list(&self, folder: &Path) -> Result<Vec<OsString>> {
        let entries = fs::read_dir(folder).at("list", folder)?;
        let names = entries.map(|entry| entry.map(|entry| entry.file_name()).at("list", folder));
        let mut names = names.collect::<Result<Vec<_>>>()?;
        names.sort_unstable();
        Ok(names)
    }

    fn make_folder(&self, path: &Path, mode: u32) -> Result<()> {
        fs::DirBuilder::new().mode(mode).create(path).at("make the folder", path)
    }

    fn symlink(&self, target: &Path, link: &Path) -> Result<()> {
        unix::symlink(target, link).at("make the link", link)
    }

    fn rename(&self, from: &Path, to: &Path) -> Result<()> {
        fs::rename(from, to).at("rename", from)
    }

    fn remove_file(&self, path: &Path) -> Result<()> {
        fs::remove_file(path).at("remove", path)
    }

    fn remove_folder(&self, path: &Path) -> Result<()> {
        fs::remove_dir(path).at("remove", path)
    }

    fn set_owner(&self, path: &Path, uid: Option<u32>, gid: Option<u32>) -> Result<()> {
        unix::chown(path, uid, gid).at("set the owner of", path)
    }

    fn set_mode(&self, path: &Path, mode: u32) -> Result<()> {
        fs::set_permissions(path, fs::Permissions::from_mode(mode)).at("set the mode of", path)
    }

    fn set_time(&self, path: &Path, seconds: u32) -> Result<()> {
        let time = TimeSpec::from_duration(Duration::from_secs(seconds.into()));
        utimensat(AT_FDCWD, path, &time, &time, UtimensatFlags::FollowSymlink)
            .at("set the time of", path)
    }

    fn attribute(&self, path: &Path, name: &str) -> Result<Option<Vec<u8>>> {
        match system::attribute(path, name) {
            Err(Errno::ENODATA | Errno::EOPNOTSUPP | Errno::ENOSYS) => Ok(None),
            other => other.map(Some).at("read an attribute of", path),
        }
    }

    fn set_attribute(&self, path: &Path, name: &str, value: Option<&[u8]>) -> Result<()> {
        match value {
            Some(value) => system::set_attribute(path, name, value).at("set an attribute of", path),
            None => match system::remove_attribute(path, name) {
                Err(Errno::ENODATA | Errno::EOPNOTSUPP | Errno::ENOSYS) => Ok(()),
                other => other.at("remove an attribute of", path),
            },
        }
    }

    fn sync_folder(&self, folder: &Path) -> Result<()> {
        file::sync_folder(folder).at("sync", folder)
    }

    fn sync_volume(&self, path: &Path) -> Result<()> {
        let real = self.resolve(path)?;
        // Opening anything but a folder could block, or reach another file system.
        let folder = if real.is_dir() { &real } else { super::parent(&real) };
        file::sync_volume(folder).at("sync", path)
    }

    fn sync_all(&self) -> Result<()> {
        nix::unistd::sync();
        Ok(())
    }

    fn free_space(&self, path: &Path) -> Result<u64> {
        let volume = statvfs(path).at("measure the free space of", path)?;
        // A root ramdisk has no size of its own: it grows until memory runs out.
        if volume.blocks() == 0 {
            return Ok(available_memory());
        }
        Ok((volume.blocks_available() as u64).saturating_mul(volume.fragment_size() as u64))
    }

    fn files_in_use(&self) -> Vec<PathBuf> {
        process::files_in_use()
    }

    fn mount(&self, mount: &Mount, options: &[u8]) -> Result<()> {
        mounts::mount(mount, options)?;
        self.own_mounts().push(mount.point.clone());
        Ok(())
    }

    fn unmount(&self, point: &Path) -> Result<()> {
        nix::mount::umount(point).at("unmount", point)?;
        self.own_mounts().retain(|own| own != point);
        Ok(())
    }

    fn mounts(&self) -> Result<Vec<Mount>> {
        mounts::table()
    }

    fn is_busy(&self, block_device: &Path) -> Result<bool> {
        mounts::is_busy(block_device)
    }

    fn format(&self, request: &Format<'_>) -> Result<()> {
        format::format(self, request)
    }

    fn mtd_partitions(&self) -> Result<Vec<MtdPartition>> {
        flash::partitions(self)
    }

    fn open_flash(&self, partition: &MtdPartition) -> Result<Box<dyn Flash>> {
        Ok(Box::new(flash::LinuxFlash::open(partition)?))
    }

    fn mapped(&self, name: &str) -> Result<Option<PathBuf>> {
        mapper::mapped(name)
    }

    fn map(&self, name: &str, extents: &[Extent]) -> Result<PathBuf> {
        mapper::map(name, extents)
    }

    fn unmap(&self, name: &str) -> Result<()> {
        mapper::unmap(name)
    }

    fn property(&self, name: &[u8]) -> Result<Vec<u8>> {
        properties::get(self, name, |number| LocalFile::new(system::inherited(number)?))
    }

    fn run(&self, program: &Program<'_>) -> Result<Finished> {
        process::run(program).at("run", program.path)
    }

    fn reboot(&self, target: &[u8]) -> Result<()> {
        Err(reboot::reboot(self, target))
    }

    fn sleep(&self, seconds: u64) {
        std::thread::sleep(Duration::from_secs(seconds));
    }
}

fn is_on(switch: &[u8]) -> bool {
    matches!(switch, b"1" | b"true")
}

fn describe(found: &fs::Metadata) -> Metadata {
    let kind = match found.file_type() {
        kind if kind.is_file() => Kind::File,
        kind if kind.is_dir() => Kind::Folder,
        kind if kind.is_symlink() => Kind::Symlink,
        kind if kind.is_block_device() => Kind::BlockDevice,
        _ => Kind::Other,
    };
    Metadata {
        kind,
        len: found.len(),
        mode: found.mode() & 0o7777,
        uid: found.uid(),
        gid: found.gid(),
        volume: found.dev(),
        inode: found.ino(),
    }
}
