//! An open file or block device, read and written by offset.

use std::io;
use std::path::Path;

use nix::errno::Errno;

use super::{Error, Kind, Result};
use crate::source::Source;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Open {
    Read,
    /// Read and write something that exists, keeping its content.
    Update,
    /// Write only. Creates a missing file and empties an existing one.
    Replace,
    /// Read and write a file that must not exist yet, not even as a symlink.
    CreateNew,
}

pub trait File: Send + Sync {
    /// The path that it was opened with.
    fn path(&self) -> &Path;
    fn kind(&self) -> Kind;
    /// The current size, also of a block device.
    fn size(&self) -> Result<u64>;
    /// May be short. Gives 0 at the end.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize>;
    /// May be short.
    fn write_at(&self, data: &[u8], offset: u64) -> Result<usize>;
    /// Makes its content, size, owner, mode and attributes durable, but not its name.
    fn sync(&self) -> Result<()>;
    /// Tells the flash that a range is unused; its content becomes undefined.
    /// With `secure`, tries a secure discard first. Does nothing to a regular file.
    fn discard(&self, offset: u64, len: u64, secure: bool) -> Result<()>;
    /// Starts writing dirty data out without waiting, so that a later sync has less to do.
    fn start_write_back(&self) {}
    /// Waits for that, and tells of a failure, which before Linux 5.8 a sync of the volume does not.
    /// It is much cheaper than `sync`, and makes nothing durable.
    fn finish_write_back(&self) -> Result<()> {
        Ok(())
    }
    /// Forgets clean cached data, so that the next read comes from the flash.
    fn drop_cache(&self) {}
}

impl dyn File + '_ {
    pub fn read_exact_at(&self, mut buffer: &mut [u8], mut offset: u64) -> Result<()> {
        while !buffer.is_empty() {
            let count = self.read_at(buffer, offset)?;
            if count == 0 {
                let reason = format!("it ends before byte {}", offset + buffer.len() as u64);
                let cause = io::Error::new(io::ErrorKind::UnexpectedEof, reason);
                return Err(Error::new("read", self.path(), cause));
            }
            buffer = &mut buffer[count..];
            offset += count as u64;
        }
        Ok(())
    }

    pub fn write_all_at(&self, mut data: &[u8], mut offset: u64) -> Result<()> {
        while !data.is_empty() {
            let count = self.write_at(data, offset)?;
            if count == 0 {
                return Err(Error::new("write", self.path(), Errno::ENOSPC));
            }
            data = &data[count..];
            offset += count as u64;
        }
        Ok(())
    }

    /// Writes from the start, sending dirty data on its way as it goes.
    pub fn writer(&self) -> impl io::Write {
        Writer { file: self, offset: 0 }
    }

    /// Fixes the length, for code that reads any [`Source`].
    pub fn into_source(self: Box<Self>) -> Result<impl Source> {
        Ok(FileSource { len: self.size()?, file: self })
    }
}

/// Write-back is started after each portion of this size, so that the flash works while we do.
pub const WRITE_BACK: u64 = 4 << 20;

struct Writer<'a> {
    file: &'a dyn File,
    offset: u64,
}

impl io::Write for Writer<'_> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.file.write_all_at(data, self.offset)?;
        let before = self.offset;
        self.offset += data.len() as u64;
        if self.offset / WRITE_BACK != before / WRITE_BACK {
            self.file.start_write_back();
        }
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct FileSource<'a> {
    file: Box<dyn File + 'a>,
    len: u64,
}

impl Source for FileSource<'_> {
    fn size(&self) -> u64 {
        self.len
    }

    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        Ok(self.file.read_exact_at(buffer, offset)?)
    }
}
