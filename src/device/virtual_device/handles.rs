//! Open files, and the room that they take on their volume.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use nix::errno::Errno;

use super::lock;
use crate::device::{At, Error, File, Kind, Result};
use crate::source::at_most;

pub const BLOCK: u64 = 4096;

/// The room that an object takes: whole blocks for a file, one for a folder, none for a link.
pub fn footprint(object: &fs::Metadata) -> u64 {
    match object {
        _ if object.is_file() => object.len().next_multiple_of(BLOCK),
        _ if object.is_dir() => BLOCK,
        _ => 0,
    }
}

/// The free bytes of a volume. Negative if a user has put in more than fits.
pub struct Space(Mutex<i128>);

impl Space {
    pub fn new(capacity: u64, used: u64) -> Self {
        Self(Mutex::new(i128::from(capacity) - i128::from(used)))
    }

    pub fn free(&self) -> u64 {
        (*lock(&self.0)).try_into().unwrap_or(0)
    }

    pub fn claim(&self, bytes: u64) -> std::result::Result<(), Errno> {
        let mut free = lock(&self.0);
        if bytes > 0 && *free < bytes.into() {
            return Err(Errno::ENOSPC);
        }
        *free -= i128::from(bytes);
        Ok(())
    }

    pub fn release(&self, bytes: u64) {
        *lock(&self.0) += i128::from(bytes);
    }
}

pub struct OpenFile {
    pub path: PathBuf,
    pub file: fs::File,
    pub space: Arc<Space>,
    pub writable: bool,
}

impl File for OpenFile {
    fn path(&self) -> &Path {
        &self.path
    }

    fn kind(&self) -> Kind {
        Kind::File
    }

    fn size(&self) -> Result<u64> {
        Ok(self.file.metadata().at("examine", &self.path)?.len())
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        self.file.read_at(buffer, offset).at("read", &self.path)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> Result<usize> {
        if !self.writable {
            return Err(Error::new("write", &self.path, Errno::EBADF));
        }
        // Held throughout, so that two writers cannot both claim the last block.
        let mut free = lock(&self.space.0);
        let before = self.file.metadata().at("examine", &self.path)?;
        let room = u64::try_from(*free).unwrap_or(0) / BLOCK * BLOCK;
        let end = footprint(&before).saturating_add(room);
        let count = at_most(end.saturating_sub(offset), data.len());
        if count == 0 && !data.is_empty() {
            return Err(Error::new("write", &self.path, Errno::ENOSPC));
        }
        let count = self.file.write_at(&data[..count], offset).at("write", &self.path)?;
        // A deleted file has given its room back already.
        if count > 0 && before.nlink() > 0 {
            let after = (offset + count as u64).next_multiple_of(BLOCK);
            *free -= i128::from(after.saturating_sub(footprint(&before)));
        }
        Ok(count)
    }

    fn sync(&self) -> Result<()> {
        Ok(())
    }

    fn discard(&self, _offset: u64, _len: u64, _secure: bool) -> Result<()> {
        Ok(())
    }
}

/// A file of the kernel: it reads as fixed text and swallows writes, as `/dev/null` does.
pub struct OpenText {
    pub path: PathBuf,
    pub text: Arc<[u8]>,
}

impl File for OpenText {
    fn path(&self) -> &Path {
        &self.path
    }

    fn kind(&self) -> Kind {
        Kind::Other
    }

    fn size(&self) -> Result<u64> {
        Ok(self.text.len() as u64)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let rest = &self.text[at_most(offset, self.text.len())..];
        let count = rest.len().min(buffer.len());
        buffer[..count].copy_from_slice(&rest[..count]);
        Ok(count)
    }

    fn write_at(&self, data: &[u8], _offset: u64) -> Result<usize> {
        Ok(data.len())
    }

    fn sync(&self) -> Result<()> {
        Ok(())
    }

    fn discard(&self, _offset: u64, _len: u64, _secure: bool) -> Result<()> {
        Ok(())
    }
}
