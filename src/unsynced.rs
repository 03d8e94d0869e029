//! Changes to files that are not durable yet, so that one sync can cover many.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use nix::errno::Errno;

use crate::device::{self, Device, Kind};

#[derive(Default)]
pub struct Unsynced {
    folders: BTreeSet<PathBuf>,
    /// A patched file has its new name only in memory, and later steps may rely on it.
    pub has_patches: bool,
}

impl Unsynced {
    /// `path` was made, changed or removed.
    pub fn add(&mut self, path: &Path) {
        self.add_folder(device::parent(path));
    }

    /// Something in `folder`, or the folder itself, was changed.
    pub fn add_folder(&mut self, folder: &Path) {
        if !self.folders.contains(folder) {
            self.folders.insert(folder.to_owned());
        }
    }

    /// Syncs each file system concerned, once.
    pub fn settle(&mut self, device: &dyn Device) -> device::Result<()> {
        let mut synced = BTreeSet::new();
        for folder in &self.folders {
            match device.metadata(folder) {
                Ok(found) if found.kind == Kind::Folder && synced.insert(found.volume) => {
                    device.sync_volume(folder)?
                }
                Err(error) if !is_bad_path(&error) => return Err(error),
                // A removed folder has put its parent on the list, and a path that leads to no folder changed nothing.
                _ => {}
            }
        }
        *self = Self::default();
        Ok(())
    }
}

fn is_bad_path(error: &device::Error) -> bool {
    error.is_missing()
        || matches!(
            error.errno(),
            Some(Errno::ELOOP | Errno::ENAMETOOLONG | Errno::EINVAL | Errno::EACCES) | None
        )
}
