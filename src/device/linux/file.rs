//! Open files, block devices and streams, and making them durable.

use std::fs;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use nix::errno::Errno;
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use nix::libc;

use super::{describe, system};
use crate::device::{At, File, Kind, Open, Result};

pub struct LinuxFile {
    file: fs::File,
    path: PathBuf,
    kind: Kind,
    /// How many bytes have passed, if it is a stream that cannot seek.
    streamed: Mutex<u64>,
    pub may_discard: bool,
}

impl LinuxFile {
    pub fn open(path: &Path, how: Open) -> Result<Self> {
        let mut options = fs::OpenOptions::new();
        match how {
            Open::Read => options.read(true),
            Open::Update => options.read(true).write(true),
            Open::Replace => options.write(true).create(true).truncate(true),
            Open::CreateNew => options.read(true).write(true).create_new(true),
        };
        let file = options.mode(0o644).custom_flags(libc::O_NOCTTY).open(path).at("open", path)?;
        let kind = describe(&file.metadata().at("open", path)?).kind;
        Ok(Self { file, path: path.to_owned(), kind, streamed: Mutex::new(0), may_discard: false })
    }

    /// Moves data by offset or, where the kernel has no offsets, strictly in order.
    fn transfer(
        &self,
        offset: u64,
        mut attempt: impl FnMut(Option<u64>) -> io::Result<usize>,
    ) -> io::Result<usize> {
        match uninterrupted(|| attempt(Some(offset))) {
            Err(error) if is(&error, Errno::ESPIPE) => {
                let mut streamed = self.streamed.lock().unwrap_or_else(PoisonError::into_inner);
                if offset != *streamed {
                    return Err(error);
                }
                uninterrupted(|| attempt(None)).inspect(|&count| *streamed += count as u64)
            }
            outcome => outcome,
        }
    }

    /// A length of 0 means up to the end. Only a hint, so failures do not matter.
    fn forget(&self, offset: u64, len: u64) {
        if let (Ok(offset), Ok(len)) = (offset.try_into(), len.try_into()) {
            let _ = posix_fadvise(&self.file, offset, len, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
        }
    }
}

impl File for LinuxFile {
    fn path(&self) -> &Path {
        &self.path
    }

    fn kind(&self) -> Kind {
        self.kind
    }

    fn size(&self) -> Result<u64> {
        let end = || (&self.file).seek(SeekFrom::End(0));
        match self.kind {
            Kind::BlockDevice => end(),
            // MTD and UBI character devices have an end; streams have none.
            Kind::Other => Ok(end().unwrap_or(0)),
            _ => self.file.metadata().map(|found| found.len()),
        }
        .at("measure", &self.path)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        self.transfer(offset, |at| match at {
            Some(offset) => self.file.read_at(buffer, offset),
            None => (&self.file).read(buffer),
        })
        .at("read", &self.path)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> Result<usize> {
        self.transfer(offset, |at| match at {
            Some(offset) => self.file.write_at(data, offset),
            None => (&self.file).write(data),
        })
        .at("write", &self.path)
    }

    fn sync(&self) -> Result<()> {
        // Linux calls the pages clean that it failed to write. A rerun must not find them and trust them.
        sync_if_possible(&self.file)
            .map(drop)
            .inspect_err(|_| self.drop_cache())
            .at("sync", &self.path)
    }

    fn discard(&self, offset: u64, len: u64, secure: bool) -> Result<()> {
        if self.kind != Kind::BlockDevice || len == 0 {
            return Ok(());
        }
        if !self.may_discard {
            log::debug!("not discarding on {}: switched off", self.path.display());
            return Ok(());
        }
        let outcome = match secure && system::discard(&self.file, offset, len, true).is_ok() {
            true => Ok(()),
            false => system::discard(&self.file, offset, len, false),
        };
        // Old kernels keep the range cached, and would go on showing what the flash has lost.
        self.forget(offset, len);
        outcome.at("discard blocks of", &self.path)
    }

    fn start_write_back(&self) {
        let _ = system::write_back(&self.file, false);
    }

    fn finish_write_back(&self) -> Result<()> {
        match system::write_back(&self.file, true) {
            // Streams have nothing to write back, and elsewhere a sync tells the same at more cost.
            Err(Errno::ENOSYS | Errno::EINVAL | Errno::ESPIPE) => self.sync(),
            outcome => outcome.inspect_err(|_| self.drop_cache()).at("write", &self.path),
        }
    }

    fn drop_cache(&self) {
        self.forget(0, 0);
    }
}

pub fn sync_folder(folder: &Path) -> io::Result<()> {
    match sync_if_possible(&open_folder(folder)?)? {
        true => Ok(()),
        false => sync_volume(folder),
    }
}

pub fn sync_volume(folder: &Path) -> io::Result<()> {
    let folder = open_folder(folder)?;
    match system::sync_file_system(&folder) {
        // A system call filter answers EPERM where an old kernel answers ENOSYS.
        Err(Errno::ENOSYS | Errno::EPERM) => nix::unistd::sync(),
        outcome => outcome?,
    }
    // Before Linux 5.8 neither call reports errors. This one at least shows a broken journal.
    sync_if_possible(&folder).map(drop)
}

fn open_folder(folder: &Path) -> io::Result<fs::File> {
    fs::OpenOptions::new().read(true).custom_flags(libc::O_DIRECTORY).open(folder)
}

/// False if the object has no such operation, as in /proc, /sys and character devices.
fn sync_if_possible(file: &fs::File) -> io::Result<bool> {
    match file.sync_all() {
        Err(error) if is(&error, Errno::EINVAL) || is(&error, Errno::ENOSYS) => Ok(false),
        outcome => outcome.map(|()| true),
    }
}

fn uninterrupted<T>(mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    loop {
        match call() {
            Err(error) if is(&error, Errno::EINTR) => {}
            outcome => return outcome,
        }
    }
}

pub fn is(error: &io::Error, errno: Errno) -> bool {
    error.raw_os_error() == Some(errno as i32)
}
