//! Changes to files that are not durable yet, so that one sync can cover many.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use crate::device::{self, Device};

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
            // The removal of a folder has put its parent on the list.
            if let Some(found) = device.find(folder)?
                && synced.insert(found.volume)
            {
                device.sync_volume(folder)?;
            }
        }
        *self = Self::default();
        Ok(())
    }
}
