//! Everyday operations built from those of the seam.

use std::ffi::OsString;
use std::path::{Component, Path, PathBuf};

use nix::errno::Errno;

use super::{Device, Error, Kind, Metadata, Open, Result};

impl dyn Device + '_ {
    /// Like `metadata`, but a missing path is no error.
    pub fn find(&self, path: &Path) -> Result<Option<Metadata>> {
        unless_missing(self.metadata(path))
    }

    /// A kernel without the mtdblock driver has no node for its flash, and then nothing is mounted from it.
    pub fn is_busy_if_present(&self, block_device: &Path) -> Result<bool> {
        Ok(unless_missing(self.is_busy(block_device))?.unwrap_or(false))
    }

    /// Reads to the end, whatever size the file claims, as /proc and /sys need.
    pub fn read(&self, path: &Path, limit: usize) -> Result<Vec<u8>> {
        let file = self.open(path, Open::Read)?;
        let mut content = Vec::new();
        loop {
            let filled = content.len();
            content.resize(filled + filled.clamp(4096, 1 << 20), 0);
            let count = file.read_at(&mut content[filled..], filled as u64)?;
            content.truncate(filled + count);
            if content.len() > limit {
                return Err(Error::other("read", path, format!("it is larger than {limit} bytes")));
            }
            if count == 0 {
                return Ok(content);
            }
        }
    }

    /// Like `read`, but a missing file is no error.
    pub fn read_if_present(&self, path: &Path, limit: usize) -> Result<Option<Vec<u8>>> {
        unless_missing(self.read(path, limit))
    }

    /// Like `list`, but a missing folder is empty.
    pub fn list_if_present(&self, folder: &Path) -> Result<Vec<OsString>> {
        Ok(unless_missing(self.list(folder))?.unwrap_or_default())
    }

    /// Tells whether there was a file to remove.
    pub fn remove_if_present(&self, path: &Path) -> Result<bool> {
        Ok(unless_missing(self.remove_file(path))?.is_some())
    }

    /// Replaces a small file so that a power cut leaves the old content or the new.
    pub fn write_atomically(&self, path: &Path, content: &[u8]) -> Result<()> {
        let temporary = sibling(path, ".tmp");
        self.remove_if_present(&temporary)?;
        let file = self.open(&temporary, Open::CreateNew)?;
        let written = file.write_all_at(content, 0).and_then(|()| file.sync());
        if let Err(error) = written.and_then(|()| self.rename(&temporary, path)) {
            // The usual cause is a full volume, which the remains would keep full.
            self.remove_file(&temporary).unwrap_or_else(|error| log::info!("{error}"));
            return Err(error);
        }
        self.sync_parent(path)
    }

    /// Makes the name of `path` durable.
    pub fn sync_parent(&self, path: &Path) -> Result<()> {
        self.sync_folder(parent(path))
    }

    /// Makes a folder and its missing parents with mode 0755. Gives the new ones, outermost first.
    pub fn make_folders(&self, folder: &Path) -> Result<Vec<PathBuf>> {
        let folder: PathBuf = folder.components().collect();
        let is_folder = |path: &Path| match self.find(path)? {
            Some(found) if found.kind != Kind::Folder => {
                Err(Error::new("make the folder", path, Errno::EEXIST))
            }
            found => Ok(found.is_some()),
        };
        let mut missing = Vec::new();
        for path in folder.ancestors().filter(|path| !path.as_os_str().is_empty()) {
            if is_folder(path)? {
                break;
            }
            missing.push(path);
        }
        // What follows a `..` may be there, once what comes before it is.
        let doubles_back = folder.components().any(|component| component == Component::ParentDir);
        let mut made = Vec::new();
        for path in missing.into_iter().rev() {
            if !(doubles_back && is_folder(path)?) {
                self.make_folder(path, 0o755)?;
                made.push(path.to_owned());
            }
        }
        Ok(made)
    }
}

/// The folder that holds `path`.
pub fn parent(path: &Path) -> &Path {
    match path.parent() {
        Some(parent) if parent.as_os_str().is_empty() => Path::new("."),
        Some(parent) => parent,
        None => path,
    }
}

/// `path` with `suffix` added to its last name.
pub fn sibling(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

fn unless_missing<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.is_missing() => Ok(None),
        other => other.map(Some),
    }
}
