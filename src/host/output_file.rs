//! A file that the user asked for. It appears at its path whole or not at all.

use std::fmt;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use crate::device::{At, parent};
use crate::new_file::NewFile;

pub struct OutputFile {
    path: PathBuf,
    new: NewFile,
}

impl OutputFile {
    /// The umask applies to `mode`.
    pub fn new(path: &Path, mode: u32) -> Result<Self> {
        let found = fs::metadata(path).ok();
        let names_a_folder = path.as_os_str().as_bytes().ends_with(b"/");
        ensure!(
            !names_a_folder && found.as_ref().is_none_or(fs::Metadata::is_file),
            "cannot write {}: it is not a regular file",
            path.display()
        );
        // Renaming would replace a symlink, and not what it leads to.
        let path = match found {
            Some(_) => fs::canonicalize(path).at("examine", path)?,
            None => path.to_owned(),
        };
        let new = NewFile::new(parent(&path), mode).at("write in", parent(&path))?;
        Ok(Self { path, new })
    }

    /// A file in the folder for temporary files, which is never to get its name.
    pub fn scratch() -> Result<Self> {
        let path = std::env::temp_dir();
        Ok(Self { new: NewFile::new(&path, 0o600).at("write in", &path)?, path })
    }

    pub fn with_content(path: &Path, mode: u32, content: &[u8]) -> Result<Self> {
        let output = Self::new(path, mode)?;
        output.file().write_all(content).at("write", path)?;
        Ok(output)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn file(&self) -> &File {
        self.new.file()
    }

    /// Gives the file its name, in place of any other.
    pub fn replace(self) -> Result<()> {
        self.file().sync_all().at("write", &self.path)?;
        Ok(self.new.replace(&self.path).at("create", &self.path)?)
    }

    /// Gives the file its name, unless something has that name.
    pub fn create_new(self) -> Result<()> {
        self.file().sync_all().at("write", &self.path)?;
        Ok(self.new.create_new(&self.path).at("create", &self.path)?)
    }
}

impl fmt::Display for OutputFile {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.path.display().fmt(formatter)
    }
}
