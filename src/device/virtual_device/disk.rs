//! Block devices: an image file, or runs of other images.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};

use super::description::Size;
use super::store;
use crate::device::{At, Error, File, Kind, Result};
use crate::source::{CHUNK, Source, at_most, for_each_chunk};

pub struct Disk {
    /// The name of its image and of its folder.
    pub name: String,
    pub writes: Arc<Writes>,
    runs: Vec<Run>,
    size: u64,
}

struct Run {
    /// `None` reads as zeros and forgets what is written.
    image: Option<Arc<fs::File>>,
    start: u64,
    len: u64,
}

/// What has been written to a partition since the device was opened.
pub struct Writes {
    bytes: AtomicU64,
    erased: AtomicU64,
    lowest: AtomicU64,
}

impl Default for Writes {
    fn default() -> Self {
        Self { bytes: 0.into(), erased: 0.into(), lowest: u64::MAX.into() }
    }
}

impl Writes {
    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    pub fn erased(&self) -> u64 {
        self.erased.load(Relaxed)
    }

    /// The lowest offset that was changed since the last call.
    pub fn take_lowest(&self) -> u64 {
        self.lowest.swap(u64::MAX, Relaxed)
    }

    fn count(&self, counter: &AtomicU64, offset: u64, len: u64) {
        counter.fetch_add(len, Relaxed);
        self.lowest.fetch_min(offset, Relaxed);
    }
}

impl Disk {
    /// Opens an image, first creating it or filling it up to `size` with `blank`.
    /// Also tells whether it is new.
    pub fn open(name: &str, path: &Path, size: Option<Size>, blank: u8) -> Result<(Self, bool)> {
        let image = match store::open_regular(path, true) {
            Err(error) if error.kind() == ErrorKind::NotFound && size.is_none() => {
                let reason = format!("it does not exist, and partition {name} has no size");
                return Err(Error::other("open", path, reason));
            }
            Err(error) if error.kind() == ErrorKind::NotFound => store::create_new(path),
            other => other,
        };
        let image = image.at("open", path)?;
        let found = image.metadata().at("examine", path)?.len();
        let size = size.map_or(found, |size| size.0);
        if found > size {
            let reason =
                format!("it has {found} bytes, but the size of partition {name} is {size}");
            return Err(Error::other("use", path, reason));
        }
        match blank {
            _ if found == size => Ok(()),
            0 => image.set_len(size),
            _ => fill(&image, found, size - found, blank),
        }
        .at("extend", path)?;
        let runs = vec![Run { image: Some(Arc::new(image)), start: 0, len: size }];
        Ok((Self { name: name.to_owned(), writes: Arc::default(), runs, size }, found == 0))
    }

    pub fn empty(name: String, writes: Arc<Writes>) -> Self {
        Self { name, writes, runs: Vec::new(), size: 0 }
    }

    /// Appends a part of another disk, or zeros.
    pub fn append(&mut self, other: Option<&Disk>, start: u64, len: u64) -> io::Result<()> {
        self.size = self.size.checked_add(len).ok_or(Errno::EINVAL)?;
        let Some(other) = other else {
            self.runs.push(Run { image: None, start: 0, len });
            return Ok(());
        };
        other.for_each_run(start, len, |image, start, len| {
            self.runs.push(Run { image: image.cloned(), start, len });
            Ok(())
        })
    }

    /// The same blocks, for writes that are not the script's.
    pub fn uncounted(&self) -> io::Result<Self> {
        let mut twin = Self::empty(self.name.clone(), Arc::default());
        twin.append(Some(self), 0, self.size)?;
        Ok(twin)
    }

    pub fn write(&self, mut data: &[u8], offset: u64) -> io::Result<()> {
        self.writes.count(&self.writes.bytes, offset, data.len() as u64);
        self.for_each_run(offset, data.len() as u64, |image, start, len| {
            let part;
            (part, data) = data.split_at(len as usize);
            match image {
                Some(image) if part.len() >= 4096 && is_zero(part) => fill(image, start, len, 0),
                Some(image) => image.write_all_at(part, start),
                None => Ok(()),
            }
        })
    }

    pub fn erase(&self, offset: u64, len: u64, blank: u8) -> io::Result<()> {
        self.for_each_run(offset, len, |image, start, len| {
            image.map_or(Ok(()), |image| fill(image, start, len, blank))
        })?;
        self.writes.count(&self.writes.erased, offset, len);
        Ok(())
    }

    /// Copies the content into a new sparse file.
    pub fn copy_to(&self, copy: &fs::File) -> io::Result<()> {
        let mut offset = 0;
        for_each_chunk(self, |chunk| {
            if !is_zero(chunk) {
                copy.write_all_at(chunk, offset)?;
            }
            offset += chunk.len() as u64;
            Ok(())
        })?;
        copy.set_len(self.size)
    }

    fn for_each_run(
        &self,
        mut offset: u64,
        mut len: u64,
        mut visit: impl FnMut(Option<&Arc<fs::File>>, u64, u64) -> io::Result<()>,
    ) -> io::Result<()> {
        if offset.checked_add(len).is_none_or(|end| end > self.size) {
            return Err(Errno::EINVAL.into());
        }
        for run in &self.runs {
            let inside = run.len.saturating_sub(offset).min(len);
            if inside > 0 {
                visit(run.image.as_ref(), run.start + offset, inside)?;
            }
            offset = offset.saturating_sub(run.len);
            len -= inside;
        }
        Ok(())
    }
}

impl Source for Disk {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let mut filled = 0;
        self.for_each_run(offset, buffer.len() as u64, |image, start, len| {
            let part = &mut buffer[filled..][..len as usize];
            filled += part.len();
            match image {
                Some(image) => image.read_exact_at(part, start)?,
                None => part.fill(0),
            }
            Ok(())
        })
    }
}

pub fn is_zero(data: &[u8]) -> bool {
    static ZEROS: [u8; 4096] = [0; 4096];
    data.chunks(ZEROS.len()).all(|chunk| chunk == &ZEROS[..chunk.len()])
}

/// Zeros become a hole where the workstation's file system can make one.
fn fill(image: &fs::File, start: u64, len: u64, byte: u8) -> io::Result<()> {
    let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
    if let (0, Ok(start), Ok(len)) = (byte, start.try_into(), len.try_into())
        && fallocate(image, punch, start, len).is_ok()
    {
        return Ok(());
    }
    let chunk = vec![byte; at_most(len, CHUNK)];
    (0..len)
        .step_by(CHUNK)
        .try_for_each(|done| image.write_all_at(&chunk[..at_most(len - done, CHUNK)], start + done))
}

pub struct OpenDisk {
    pub path: PathBuf,
    pub disk: Arc<Disk>,
    pub writable: bool,
}

impl OpenDisk {
    fn check_writable(&self) -> Result<()> {
        if self.writable { Ok(()) } else { Err(Error::new("write", &self.path, Errno::EBADF)) }
    }
}

impl File for OpenDisk {
    fn path(&self) -> &Path {
        &self.path
    }

    fn kind(&self) -> Kind {
        Kind::BlockDevice
    }

    fn size(&self) -> Result<u64> {
        Ok(self.disk.size)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let count = at_most(self.disk.size.saturating_sub(offset), buffer.len());
        if count > 0 {
            self.disk.read_exact_at(&mut buffer[..count], offset).at("read", &self.path)?;
        }
        Ok(count)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> Result<usize> {
        self.check_writable()?;
        match at_most(self.disk.size.saturating_sub(offset), data.len()) {
            0 if data.is_empty() => Ok(0),
            0 => Err(Error::new("write", &self.path, Errno::ENOSPC)),
            count => {
                self.disk.write(&data[..count], offset).map(|()| count).at("write", &self.path)
            }
        }
    }

    fn sync(&self) -> Result<()> {
        Ok(())
    }

    fn discard(&self, offset: u64, len: u64, _secure: bool) -> Result<()> {
        self.check_writable()?;
        self.disk.erase(offset, len, 0).at("discard", &self.path)
    }
}
