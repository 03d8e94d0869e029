//! Images on raw flash. An image lies in the good erase blocks in order, with no map.

use std::io::{self, Read};
use std::path::{Path, PathBuf};

use nix::errno::Errno;

use crate::device::{Device, Error, Flash, FlashGeometry, MtdPartition, Result};
use crate::source::{Source, at_most};
use crate::text;

/// The lowest-numbered partition of exactly that name.
pub fn find(device: &dyn Device, name: &[u8]) -> Result<MtdPartition> {
    let partitions = device.mtd_partitions()?;
    partitions.iter().find(|partition| partition.name == name).cloned().ok_or_else(|| {
        let names: Vec<_> =
            partitions.iter().map(|partition| text::show(&partition.name)).collect();
        let reason = match names.is_empty() {
            true => "this device has no MTD flash".to_owned(),
            false => format!("the partitions are {}", names.join(", ")),
        };
        Error::other("find", &title(name), reason)
    })
}

/// Fails unless the good blocks can hold `size` bytes.
pub fn check_fits(device: &dyn Device, partition: &MtdPartition, size: u64) -> Result<()> {
    Chip::open(device, partition)?.check_fits(size)
}

/// Writes an image and erases the rest of the partition. Gives the number of blocks
/// that failed and are now marked bad.
///
/// The first block is erased first and written last, so that an interrupted image has no header.
pub fn write_image(
    device: &dyn Device,
    partition: &MtdPartition,
    image: &dyn Source,
) -> Result<usize> {
    let mut chip = Chip::open(device, partition)?;
    chip.check_fits(image.size())?;
    let block_size = chip.geometry.block_size;
    let count = image.size().div_ceil(block_size as u64) as usize;
    let object = chip.title.clone();
    let load = |buffer: &mut [u8], index: usize| {
        let offset = index as u64 * block_size as u64;
        let (data, padding) = buffer.split_at_mut(at_most(image.size() - offset, block_size));
        padding.fill(0);
        image.read_exact_at(data, offset).map_err(|cause| {
            cause
                .downcast()
                .unwrap_or_else(|cause| Error::new("read the image for", &object, cause))
        })
    };
    let (mut header, mut buffer) = (vec![0; block_size], vec![0; block_size]);
    load(&mut header, 0)?;
    if count <= 1 {
        chip.erase_all()?;
        if count == 1 {
            chip.place(0, 1, Some(&header))?;
        }
        return Ok(chip.retired);
    }
    loop {
        chip.place(0, count, None)?;
        for index in 1..count {
            load(&mut buffer, index)?;
            chip.place(index, count, Some(&buffer))?;
        }
        chip.erase_from(count)?;
        match chip.program_with_retry(chip.good[0], Some(&header)) {
            // Everything has to move up by one block.
            Err(error) if is_wear(&error) => chip.retire(0, 1)?,
            outcome => return outcome.map(|()| chip.retired),
        }
        chip.check_fits(image.size())?;
    }
}

/// Leaves an empty yaffs2. Gives the number of blocks that failed and are now marked bad.
pub fn erase_all(device: &dyn Device, partition: &MtdPartition) -> Result<usize> {
    let mut chip = Chip::open(device, partition)?;
    chip.erase_all().map(|()| chip.retired)
}

/// Reads the good blocks in order. A block that ECC cannot correct is an error:
/// skipping it would shift all that follows.
pub fn reader(device: &dyn Device, partition: &MtdPartition) -> Result<impl Read + use<>> {
    let Chip { flash, good, geometry, .. } = Chip::open(device, partition)?;
    let block = vec![0; geometry.block_size];
    Ok(Reader { flash, blocks: good.into_iter(), consumed: block.len(), block })
}

struct Reader {
    flash: Box<dyn Flash>,
    blocks: std::vec::IntoIter<u32>,
    block: Vec<u8>,
    consumed: usize,
}

impl Read for Reader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.consumed == self.block.len() && !buffer.is_empty() {
            let Some(&number) = self.blocks.as_slice().first() else { return Ok(0) };
            self.flash.read(number, &mut self.block)?;
            self.blocks.next();
            self.consumed = 0;
        }
        let count = (&self.block[self.consumed..]).read(buffer)?;
        self.consumed += count;
        Ok(count)
    }
}

/// An open partition and its good blocks.
pub(super) struct Chip {
    flash: Box<dyn Flash>,
    title: PathBuf,
    pub geometry: FlashGeometry,
    good: Vec<u32>,
    retired: usize,
    read_back: Vec<u8>,
}

impl Chip {
    pub fn open(device: &dyn Device, partition: &MtdPartition) -> Result<Self> {
        let flash = device.open_flash(partition)?;
        let geometry = flash.geometry();
        let mut good = Vec::new();
        for block in 0..geometry.blocks {
            if !flash.is_bad(block)? {
                good.push(block);
            }
        }
        let title = title(&partition.name);
        Ok(Self { flash, title, geometry, good, retired: 0, read_back: Vec::new() })
    }

    fn check_fits(&self, size: u64) -> Result<()> {
        let room = self.good.len() as u64 * self.geometry.block_size as u64;
        if size <= room {
            return Ok(());
        }
        let bad = self.geometry.blocks as usize - self.good.len();
        let reason =
            format!("the image is too large: it has {size} bytes, and there is room for {room}");
        let reason = if bad == 0 { reason } else { format!("{reason} beside {bad} bad blocks") };
        Err(Error::other("write", &self.title, reason))
    }

    /// Reads from the start of the first good block.
    pub fn read_first(&self, buffer: &mut [u8]) -> Result<()> {
        self.flash.read(*self.good.first().ok_or_else(|| self.all_bad("read"))?, buffer)
    }

    fn all_bad(&self, action: &'static str) -> Error {
        Error::other(action, &self.title, "all its blocks are bad")
    }

    /// Makes the good block of that index hold `data`, or just erases it. Blocks that fail are
    /// dropped from the good ones, as long as `needed` of those remain.
    ///
    /// A mark is for ever, so it is made only once another block has taken the same request.
    /// Otherwise a write-protected chip, or a sagging supply, would condemn the whole partition.
    pub fn place(&mut self, index: usize, needed: usize, data: Option<&[u8]>) -> Result<()> {
        if self.good.is_empty() {
            return Err(self.all_bad("write"));
        }
        let mut failed = 0;
        while let Err(error) = self.program_with_retry(self.good[index + failed], data) {
            if !is_wear(&error) {
                return Err(error);
            }
            failed += 1;
            if self.good.len() - failed < needed {
                let reason = format!("no good block is left to take over; {error}");
                return Err(Error::other("write", &self.title, reason));
            }
        }
        self.retire(index, failed)
    }

    fn erase_all(&mut self) -> Result<()> {
        self.place(0, 1, None)?;
        self.erase_from(1)
    }

    /// Erases the good blocks from `index` on. The first of all must be erased already.
    fn erase_from(&mut self, mut index: usize) -> Result<()> {
        let mut failed = 0;
        while let Some(&block) = self.good.get(index + failed) {
            match self.program_with_retry(block, None) {
                Ok(()) => {
                    self.retire(index, std::mem::take(&mut failed))?;
                    index += 1;
                }
                Err(error) if is_wear(&error) => failed += 1,
                Err(error) => return Err(error),
            }
        }
        if failed > 0 {
            // No later block is left to show that the chip still works.
            self.program_with_retry(self.good[0], None)?;
        }
        self.retire(index, failed)
    }

    fn retire(&mut self, index: usize, count: usize) -> Result<()> {
        for block in self.good.drain(index..index + count) {
            log::warn!("marking block {block} of {} as bad", self.title.display());
            // Readers would take an unmarked block for data.
            self.flash.mark_bad(block)?;
            self.retired += 1;
        }
        Ok(())
    }

    fn program_with_retry(&mut self, block: u32, data: Option<&[u8]>) -> Result<()> {
        self.program(block, data).or_else(|error| {
            log::warn!("{error}; trying once more");
            self.program(block, data)
        })
    }

    fn program(&mut self, block: u32, data: Option<&[u8]>) -> Result<()> {
        self.flash.erase(block)?;
        let Some(data) = data else { return Ok(()) };
        self.flash.write(block, data)?;
        self.read_back.resize(data.len(), 0);
        self.flash.read(block, &mut self.read_back)?;
        if self.read_back != data {
            let object = format!("block {block} of {}", self.title.display());
            return Err(Error::new("verify", Path::new(&object), Errno::EIO));
        }
        Ok(())
    }
}

/// Other errors, such as a read-only partition or no memory, are not the block's fault.
fn is_wear(error: &Error) -> bool {
    error.is(Errno::EIO) || error.is(Errno::EBADMSG)
}

fn title(name: &[u8]) -> PathBuf {
    format!("MTD partition {}", text::excerpt(name)).into()
}
