//! Room on /cache, where everything that outlives a power cut is kept.

use std::cmp::Reverse;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::device::{self, Device, Kind};
use crate::hash::Sha1;
use crate::text;

const ROOT: &str = "/cache";
pub const RECOVERY_FOLDER: &str = "/cache/recovery";
/// The source of the file or partition that is being patched. Originals use the same name.
pub const BACKUP: &str = "/cache/saved.file";
/// The backup while it is being written.
pub const PARTIAL_BACKUP: &str = "/cache/saved.file.tmp";

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("/cache needs {needed} free bytes, and has {obtainable} at best")]
    NoRoom { needed: u64, obtainable: u64 },
    #[error("{0}")]
    Device(#[from] device::Error),
}

#[derive(Clone, Copy)]
pub struct Cache<'a> {
    pub device: &'a dyn Device,
    /// The package or its block map, which making room must never delete.
    pub spared: &'a Path,
}

impl Cache<'_> {
    pub fn free(&self) -> device::Result<u64> {
        match self.device.free_space(ROOT.as_ref()) {
            Err(error) if error.is_missing() => Ok(0),
            other => other,
        }
    }

    /// Deletes loose files until `needed` bytes are free, but none unless that can be reached.
    pub fn make_room(&self, needed: u64) -> Result<(), Error> {
        for (path, size) in self.plan(needed)? {
            if self.free()? >= needed {
                break;
            }
            log::info!("deleting {} ({size} bytes) to make room", path.display());
            self.device.remove_file(&path)?;
        }
        match self.free()? {
            free if free < needed => Err(Error::NoRoom { needed, obtainable: free }),
            _ => Ok(()),
        }
    }

    /// Whether [`Cache::make_room`] would succeed. It changes nothing.
    pub fn check_room(&self, needed: u64) -> Result<(), Error> {
        self.plan(needed).map(drop)
    }

    /// The bytes that an interrupted install holds, and will use or release when it goes on.
    pub fn held_for_resuming(&self) -> device::Result<u64> {
        let recovery = Path::new(RECOVERY_FOLDER);
        let mut held = self.size_of(BACKUP.as_ref())? + self.size_of(PARTIAL_BACKUP.as_ref())?;
        for name in self.device.list_if_present(recovery)? {
            if Sha1::parse(name.as_bytes()).is_some() {
                held +=
                    self.files_in(&recovery.join(name))?.iter().map(|(_, size)| size).sum::<u64>();
            }
        }
        Ok(held)
    }

    /// The regular files directly in a folder, with the room that they take.
    pub fn files_in(&self, folder: &Path) -> device::Result<Vec<(PathBuf, u64)>> {
        let mut files = Vec::new();
        for name in self.device.list_if_present(folder)? {
            let path = folder.join(name);
            let metadata = self.device.link_metadata(&path)?;
            if metadata.kind == Kind::File {
                files.push((path, metadata.len.next_multiple_of(4096)));
            }
        }
        Ok(files)
    }

    fn size_of(&self, path: &Path) -> device::Result<u64> {
        Ok(self.device.find(path)?.map_or(0, |found| found.len.next_multiple_of(4096)))
    }

    /// The files to delete, in order, until there is room.
    fn plan(&self, needed: u64) -> Result<Vec<(PathBuf, u64)>, Error> {
        let free = self.free()?;
        if free >= needed {
            return Ok(Vec::new());
        }
        let recovery = Path::new(RECOVERY_FOLDER);
        let mut logs = self.files_in(recovery)?;
        logs.retain(|(path, _)| log_age(path).is_some());
        logs.sort_by_key(|(path, _)| Reverse(log_age(path)));
        let loose =
            [self.files_in(ROOT.as_ref())?, self.files_in(&recovery.join("otatest"))?, logs]
                .concat();

        let identity =
            |path: &Path| Ok(self.device.find(path)?.map(|found| (found.volume, found.inode)));
        let mut spared = vec![identity(self.spared)?, identity(BACKUP.as_ref())?];
        spared.extend(self.device.files_in_use().iter().filter_map(|path| identity(path).ok()));
        let mut candidates = Vec::new();
        for (path, size) in loose {
            let found: device::Result<_> = identity(&path);
            if !spared.contains(&found?) {
                candidates.push((path, size));
            }
        }
        match free + candidates.iter().map(|(_, size)| size).sum::<u64>() {
            obtainable if obtainable < needed => Err(Error::NoRoom { needed, obtainable }),
            _ => Ok(candidates),
        }
    }
}

/// How often one of recovery's logs was rotated; `None` for other files.
fn log_age(path: &Path) -> Option<u32> {
    let name = path.file_name()?.as_bytes();
    match name.strip_prefix(b"last_log").or(name.strip_prefix(b"last_kmsg"))? {
        [] => Some(0),
        [b'.', number @ ..] => text::decimal(number),
        _ => None,
    }
}
