//! NAND flash over an image file, with the faults that the description asks for.

use std::collections::BTreeSet;
use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use nix::errno::Errno;

use super::description::Nand;
use super::disk::Disk;
use super::lock;
use crate::device::{At, Flash, FlashGeometry, MtdPartition, Result};
use crate::source::Source;

pub const ERASED: u8 = 0xff;

pub struct Chip {
    pub number: u32,
    pub description: Nand,
    pub disk: Arc<Disk>,
    pub marked_bad: Mutex<BTreeSet<u32>>,
}

impl Chip {
    pub fn partition(&self) -> MtdPartition {
        MtdPartition {
            number: self.number,
            name: self.description.name.clone().into_bytes(),
            block_device: format!("/dev/block/mtdblock{}", self.number).into(),
        }
    }

    /// The bytes in good blocks.
    pub fn capacity(&self) -> u64 {
        self.good_blocks().count() as u64 * self.description.erase_size.0
    }

    /// Judges by the first page, where an image or a file system would start.
    pub fn is_erased(&self) -> io::Result<bool> {
        let mut page = vec![0; self.description.page_size.0 as usize];
        let Some(first) = self.good_blocks().next() else { return Ok(false) };
        self.disk.read_exact_at(&mut page, self.locate(first, 0)?)?;
        Ok(page.iter().all(|&byte| byte == ERASED))
    }

    fn blocks(&self) -> u32 {
        (self.description.size.0 / self.description.erase_size.0) as u32
    }

    fn good_blocks(&self) -> impl Iterator<Item = u32> {
        (0..self.blocks()).filter(|&block| !self.is_marked(block))
    }

    fn is_marked(&self, block: u32) -> bool {
        self.description.bad_blocks.contains(&block) || lock(&self.marked_bad).contains(&block)
    }

    /// The offset of a block, if `len` bytes fit it.
    fn locate(&self, block: u32, len: usize) -> io::Result<u64> {
        if block >= self.blocks() || len as u64 > self.description.erase_size.0 {
            return Err(Errno::EINVAL.into());
        }
        Ok(u64::from(block) * self.description.erase_size.0)
    }

    fn erase_block(&self, block: u32) -> io::Result<()> {
        if self.is_marked(block) {
            return Err(Errno::EIO.into());
        }
        self.disk.erase(self.locate(block, 0)?, self.description.erase_size.0, ERASED)
    }

    fn program(&self, block: u32, data: &[u8]) -> io::Result<()> {
        let offset = self.locate(block, data.len())?;
        if !(data.len() as u64).is_multiple_of(self.description.page_size.0) {
            return Err(Errno::EINVAL.into());
        }
        if self.is_marked(block) || self.description.worn_blocks.contains(&block) {
            return Err(Errno::EIO.into());
        }
        // Programming can only clear bits, so a missing erase shows.
        let mut cells = vec![0; data.len()];
        self.disk.read_exact_at(&mut cells, offset)?;
        cells.iter_mut().zip(data).for_each(|(cell, byte)| *cell &= byte);
        self.disk.write(&cells, offset)
    }

    fn read_block(&self, block: u32, buffer: &mut [u8]) -> io::Result<()> {
        if self.description.unreadable_blocks.contains(&block) {
            return Err(Errno::EBADMSG.into());
        }
        self.disk.read_exact_at(buffer, self.locate(block, buffer.len())?)
    }

    fn node(&self) -> PathBuf {
        format!("/dev/mtd/mtd{}", self.number).into()
    }
}

impl Flash for Arc<Chip> {
    fn geometry(&self) -> FlashGeometry {
        FlashGeometry {
            blocks: self.blocks(),
            block_size: self.description.erase_size.0 as usize,
            page_size: self.description.page_size.0 as usize,
        }
    }

    fn is_bad(&self, block: u32) -> Result<bool> {
        self.locate(block, 0).map(|_| self.is_marked(block)).at("examine", &self.node())
    }

    fn mark_bad(&self, block: u32) -> Result<()> {
        self.locate(block, 0).at("mark a bad block of", &self.node())?;
        lock(&self.marked_bad).insert(block);
        Ok(())
    }

    fn erase(&self, block: u32) -> Result<()> {
        self.erase_block(block).at("erase", &self.node())
    }

    fn write(&self, block: u32, data: &[u8]) -> Result<()> {
        self.program(block, data).at("write", &self.node())
    }

    fn read(&self, block: u32, buffer: &mut [u8]) -> Result<()> {
        self.read_block(block, buffer).at("read", &self.node())
    }
}
