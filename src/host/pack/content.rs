//! Data that goes into a package, left where it lies until it is needed.

use std::fs::File;
use std::io::{self, Cursor, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use crate::device::At;
use crate::device::linux::LocalFile;
use crate::hash::{Hashing, Sha1};
use crate::package::Entry;
use crate::source::{Source, Window};
use crate::text;

/// The most that is read into memory as one piece.
pub const LARGEST_IN_MEMORY: u64 = 256 << 20;

#[derive(Clone)]
pub enum Content {
    Bytes(Arc<[u8]>),
    Entry(Entry),
    File { path: PathBuf, size: u64 },
    Spooled(Window<Arc<dyn Source>>),
}

impl<T: Into<Vec<u8>>> From<T> for Content {
    fn from(bytes: T) -> Self {
        Self::Bytes(bytes.into().into())
    }
}

impl Content {
    pub fn of_file(path: &Path) -> Result<Self> {
        let found = path.metadata().at("read", path)?;
        ensure!(found.is_file(), "{} is not a regular file", path.display());
        Ok(Self::File { path: path.to_owned(), size: found.len() })
    }

    pub fn size(&self) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes.len() as u64,
            Self::Entry(entry) => entry.size(),
            Self::File { size, .. } => *size,
            Self::Spooled(part) => part.size(),
        }
    }

    pub fn name(&self) -> String {
        match self {
            Self::Entry(entry) => entry.shown_name(),
            Self::File { path, .. } => path.display().to_string(),
            Self::Bytes(_) | Self::Spooled(_) => "generated data".into(),
        }
    }

    pub fn reader(&self) -> Result<Box<dyn Read>> {
        Ok(match self {
            Self::Bytes(bytes) => Box::new(Cursor::new(bytes.clone())),
            Self::Entry(entry) => Box::new(entry.reader()?),
            Self::File { path, size } => Box::new(Window::all(open(path, *size)?)),
            Self::Spooled(part) => Box::new(part.clone()),
        })
    }

    pub fn read(&self) -> Result<Vec<u8>> {
        let size = self.size();
        ensure!(
            size <= LARGEST_IN_MEMORY,
            "{} has {size} bytes; the limit is {LARGEST_IN_MEMORY}",
            self.name()
        );
        let mut bytes = Vec::with_capacity(size as usize);
        self.reader()?.read_to_end(&mut bytes).with_context(|| self.unreadable())?;
        Ok(bytes)
    }

    /// The content of a file that people edit.
    pub fn text(&self) -> Result<Vec<u8>> {
        Ok(text::plain(&self.read()?).with_context(|| self.unreadable())?.to_vec())
    }

    pub fn sha1(&self) -> Result<Sha1> {
        let mut hashing = Hashing::new(io::sink());
        io::copy(&mut self.reader()?, &mut hashing).with_context(|| self.unreadable())?;
        Ok(hashing.finish())
    }

    /// For reading by offset. Anything but a plain file is unpacked into `scratch` first.
    pub fn source(&self, scratch: &Path) -> Result<Arc<dyn Source>> {
        if let Self::File { path, size } = self {
            return Ok(Arc::new(open(path, *size)?));
        }
        let mut spool = Spool::new(scratch)?;
        io::copy(&mut self.reader()?, &mut spool)
            .with_context(|| format!("cannot unpack {}", self.name()))?;
        Ok(spool.source())
    }

    fn unreadable(&self) -> String {
        format!("cannot read {}", self.name())
    }
}

/// A nameless temporary file that keeps results out of memory.
pub struct Spool {
    file: Arc<File>,
    size: u64,
}

impl Spool {
    pub fn new(folder: &Path) -> Result<Self> {
        let file = tempfile::tempfile_in(folder).at("write in", folder)?;
        Ok(Self { file: Arc::new(file), size: 0 })
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn append(&mut self, data: &[u8]) -> Result<Content> {
        let start = self.size;
        self.write_all(data).context("cannot write a temporary file")?;
        Ok(Content::Spooled(Window::new(self.source(), start, data.len() as u64)?))
    }

    /// All that was written so far.
    pub fn content(&self) -> Content {
        Content::Spooled(Window::all(self.source()))
    }

    fn source(&self) -> Arc<dyn Source> {
        Arc::new(LocalFile { file: self.file.clone(), size: self.size })
    }
}

impl Write for Spool {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.file.write_all_at(data, self.size)?;
        self.size += data.len() as u64;
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn open(path: &Path, size: u64) -> Result<LocalFile> {
    let file = File::open(path).at("read", path)?;
    let found = file.metadata().at("read", path)?;
    ensure!(found.len() == size, "{} changed while it was packed", path.display());
    Ok(LocalFile { file: file.into(), size })
}
