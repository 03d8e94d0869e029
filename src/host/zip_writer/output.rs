//! A file that appears at its path whole or not at all.

use std::fmt;
use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use tempfile::NamedTempFile;

use crate::device::{At, parent};

/// Dropping it leaves nothing behind.
pub struct Output {
    path: PathBuf,
    temporary: NamedTempFile,
}

impl Output {
    /// The umask applies to `mode`.
    pub fn new(path: &Path, mode: u32) -> Result<Self> {
        // Renaming would replace a symlink or a device node, and not what it leads to.
        let path = match fs::metadata(path) {
            Ok(found) if found.is_file() => fs::canonicalize(path).at("examine", path)?,
            Ok(_) => bail!("cannot write {}: it is not a regular file", path.display()),
            Err(_) => path.to_owned(),
        };
        let folder = parent(&path);
        fs::metadata(folder).at("write in", folder)?;
        let temporary = tempfile::Builder::new()
            .prefix(".ota-")
            .permissions(Permissions::from_mode(mode))
            .tempfile_in(folder)
            .at("create", &path)?;
        Ok(Self { path, temporary })
    }

    pub fn with_content(path: &Path, mode: u32, content: &[u8]) -> Result<Self> {
        let output = Self::new(path, mode)?;
        output.file().write_all(content).at("write", path)?;
        Ok(output)
    }

    pub fn file(&self) -> &File {
        self.temporary.as_file()
    }

    pub fn temporary_path(&self) -> &Path {
        self.temporary.path()
    }

    /// Gives the file its name, in place of any other.
    pub fn replace(self) -> Result<()> {
        self.file().sync_all().at("write", &self.path)?;
        self.temporary.persist(&self.path).at("create", &self.path)?;
        Ok(())
    }

    /// Gives the file its name, unless something has that name.
    pub fn create_new(self) -> Result<()> {
        self.file().sync_all().at("write", &self.path)?;
        self.temporary.persist_noclobber(&self.path).at("create", &self.path)?;
        Ok(())
    }
}

impl fmt::Display for Output {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.path.display().fmt(formatter)
    }
}
