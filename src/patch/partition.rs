//! Patching into a partition: nothing is written until the result is known to be right.

use std::io::{self, Write};
use std::path::Path;

use super::job::Input;
use super::{Content, Error, Job, Location, Medium, Patcher};
use crate::device::{Attributes, File, Kind, Open};
use crate::hash::Sha1;
use crate::source::{Source, Window, for_each_chunk};
use crate::storage::mtd;

/// Android 2.3 judges a recovery image by its start alone, so that part is written last.
const HEADER: usize = 2048;
const ATTEMPTS: u32 = 2;

/// Writes an image from its start; it can do so more than once.
type Producer<'a> = &'a dyn Fn(&mut dyn Write) -> Result<(), Error>;

impl Patcher<'_> {
    pub(super) fn patch_partition(
        &mut self,
        job: &Job,
        mut input: Input,
        target: &Medium,
    ) -> Result<(), Error> {
        // NAND is written out of order, so its image cannot be streamed.
        let limit =
            if let Medium::Mtd(_) = target { self.tuning.memory } else { self.tuning.memory / 4 };
        let mut held = Held { bytes: Some(Vec::new()), limit };
        let size = job.produce(&input, &mut held)?;
        self.check_fits(target, size)?;
        if !input.is_backup && self.is_same(&job.source, target)? {
            input = Input {
                source: self.save(&input.source, &Attributes::OF_PARTITION)?,
                is_backup: true,
                ..input
            };
        }
        match (held.bytes, target) {
            (Some(image), _) => self.write_image(target, &image, job.target_hash)?,
            (None, Medium::Emmc(path)) => {
                self.write_emmc(path, size, job.target_hash, &|output| {
                    job.produce(&input, output).map(drop)
                })?;
            }
            (None, Medium::Mtd(_)) => {
                return Err(io::Error::from(io::ErrorKind::OutOfMemory).into());
            }
        }
        if input.is_backup {
            self.remove_backup()?;
        }
        Ok(())
    }

    /// Writes the first `size` bytes of a file, unless the partition starts with them already.
    pub fn flash(&self, image: &Path, target: &Medium, size: u64, hash: Sha1) -> Result<(), Error> {
        if Content::of_partition(self.device(), target, &[(size, hash)]).is_ok() {
            return self.sync_partition(target);
        }
        let file = self.device().open(image, Open::Read)?.into_source()?;
        let data = Window::new(&file, 0, size.min(file.size()))?;
        match Sha1::of_source(&data)? {
            actual if actual == hash => self
                .check_fits(target, data.size())
                .and_then(|()| self.write_image(target, &data, hash)),
            actual => Err(Error::WrongContent {
                object: image.display().to_string(),
                actual,
                expected: vec![hash],
            }),
        }
    }

    pub(super) fn sync_partition(&self, partition: &Medium) -> Result<(), Error> {
        match partition {
            Medium::Emmc(path) => Ok(self.device().open(path, Open::Read)?.sync()?),
            Medium::Mtd(_) => Ok(()),
        }
    }

    fn is_same(&self, source: &Location, target: &Medium) -> Result<bool, Error> {
        let device = self.device();
        Ok(match (source, target) {
            (Location::Partition(source), _) if source.medium == *target => true,
            (
                Location::Partition(super::Spec { medium: Medium::Emmc(source), .. })
                | Location::File(source),
                Medium::Emmc(target),
            ) => device.resolve(source)? == device.resolve(target)?,
            _ => false,
        })
    }

    fn check_fits(&self, target: &Medium, size: u64) -> Result<(), Error> {
        let device = self.device();
        match target {
            Medium::Mtd(name) => Ok(mtd::check_fits(device, &mtd::find(device, name)?, size)?),
            Medium::Emmc(path) => {
                let partition = device.open(path, Open::Read)?;
                match partition.size()? {
                    room if room < size && partition.kind() == Kind::BlockDevice => {
                        Err(Error::TooLarge { object: target.to_string(), size, room })
                    }
                    _ => Ok(()),
                }
            }
        }
    }

    fn write_image(&self, target: &Medium, image: &dyn Source, hash: Sha1) -> Result<(), Error> {
        match target {
            Medium::Mtd(name) => {
                Ok(mtd::write_image(self.device(), &mtd::find(self.device(), name)?, image)
                    .map(drop)?)
            }
            Medium::Emmc(path) => self.write_emmc(path, image.size(), hash, &|output| {
                Ok(for_each_chunk(image, |chunk| output.write_all(chunk))?)
            }),
        }
    }

    fn write_emmc(
        &self,
        path: &Path,
        size: u64,
        expected: Sha1,
        produce: Producer<'_>,
    ) -> Result<(), Error> {
        let partition = self.device().open(path, Open::Update)?;
        let mut attempts = 0;
        loop {
            let mut output = HeaderLast { partition: &*partition, header: Vec::new(), offset: 0 };
            produce(&mut output)?;
            partition.sync()?;
            partition.write_all_at(&output.header, 0)?;
            partition.sync()?;
            partition.drop_cache();
            let written = self.device().open(path, Open::Read)?.into_source()?;
            let actual = Sha1::of_source(&Window::new(written, 0, size)?)?;
            attempts += 1;
            let error = Error::ReadBack { object: path.display().to_string(), actual, expected };
            match error {
                _ if actual == expected => return Ok(()),
                error if attempts == ATTEMPTS => return Err(error),
                error => log::warn!("{error}; writing it again"),
            }
        }
    }
}

/// Keeps what is written to it, unless that grows past the limit.
struct Held {
    bytes: Option<Vec<u8>>,
    limit: usize,
}

impl Write for Held {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.bytes.take_if(|bytes| {
            bytes.len() + data.len() > self.limit || bytes.try_reserve(data.len()).is_err()
        });
        if let Some(bytes) = &mut self.bytes {
            bytes.extend_from_slice(data);
        }
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct HeaderLast<'a> {
    partition: &'a dyn File,
    header: Vec<u8>,
    offset: u64,
}

impl Write for HeaderLast<'_> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        let count = match HEADER - self.header.len() {
            0 => self.partition.write_all_at(data, self.offset).map(|()| data.len())?,
            room => self.header.write(&data[..room.min(data.len())])?,
        };
        self.offset += count as u64;
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
