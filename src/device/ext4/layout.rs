//! The geometry of the file system: that of `make_ext4fs`, wherever that one fits.

use std::ops::Range;

pub const INODE_SIZE: u32 = 256;
pub const DESCRIPTOR_SIZE: u32 = 32;
const BYTES_PER_INODE: u64 = 16 << 10;
const MIN_BYTES: u64 = 2 << 20;
/// Block numbers have 32 bits.
const MAX_BYTES: u64 = u32::MAX as u64 * 4096;
/// A journal has at least 1024 blocks, so below this size only small blocks leave room for files.
const SMALL_BLOCKS_BELOW: u64 = 8 << 20;
/// Larger file systems use `uninit_bg` instead of zeroing a 64th of the device.
const MAX_GROUPS_ZEROED: u32 = 4;
/// A last group with less room for data is left out.
const MIN_DATA_BLOCKS: u32 = 64;

pub struct Layout {
    pub block_size: u32,
    pub blocks: u32,
    pub groups: u32,
    pub inodes_per_group: u32,
}

impl Layout {
    pub fn new(bytes: u64) -> Result<Self, String> {
        let whole = bytes / 4096 * 4096;
        if !(MIN_BYTES..=MAX_BYTES).contains(&whole) {
            return Err(format!("ext4 needs from {MIN_BYTES} to {MAX_BYTES} bytes, not {bytes}"));
        }
        let block_size = if whole < SMALL_BLOCKS_BELOW { 1024 } else { 4096 };
        let layout = Self::with_blocks(block_size, (whole / u64::from(block_size)) as u32);
        let last = layout.groups - 1;
        if layout.blocks_in(last) < layout.overhead(last) + MIN_DATA_BLOCKS {
            return Ok(Self::with_blocks(block_size, layout.start(last)));
        }
        Ok(layout)
    }

    fn with_blocks(block_size: u32, blocks: u32) -> Self {
        let groups = blocks.div_ceil(8 * block_size);
        let inodes = (u64::from(blocks) * u64::from(block_size) / BYTES_PER_INODE) as u32;
        let inodes_per_group = inodes.div_ceil(groups).next_multiple_of(16);
        Self { block_size, blocks, groups, inodes_per_group }
    }

    pub fn blocks_per_group(&self) -> u32 {
        8 * self.block_size
    }

    /// Group 0 starts with the block that holds the superblock, at byte 1024.
    pub fn start(&self, group: u32) -> u32 {
        1024 / self.block_size + group * self.blocks_per_group()
    }

    pub fn group_of(&self, block: u32) -> u32 {
        (block - self.start(0)) / self.blocks_per_group()
    }

    pub fn blocks_in(&self, group: u32) -> u32 {
        (self.blocks - self.start(group)).min(self.blocks_per_group())
    }

    pub fn has_superblock(group: u32) -> bool {
        group == 0 || [3u32, 5, 7].iter().any(|base| base.pow(group.ilog(*base)) == group)
    }

    pub fn backup_groups(&self) -> impl Iterator<Item = u32> + use<> {
        (1..self.groups).filter(|&group| Self::has_superblock(group))
    }

    pub fn descriptor_blocks(&self) -> u32 {
        (self.groups * DESCRIPTOR_SIZE).div_ceil(self.block_size)
    }

    /// In group 0: room for the descriptors of a file system 1024 times as large.
    pub fn spare_descriptor_blocks(&self) -> Range<u32> {
        let most = (self.groups * DESCRIPTOR_SIZE / (self.block_size / 1024)).min(1024);
        let first = self.start(0) + 1;
        first + self.descriptor_blocks()..first + most
    }

    fn header_blocks(&self, group: u32) -> u32 {
        match Self::has_superblock(group) {
            true => self.spare_descriptor_blocks().end - self.start(0),
            false => 0,
        }
    }

    pub fn block_bitmap(&self, group: u32) -> u32 {
        self.start(group) + self.header_blocks(group)
    }

    pub fn inode_bitmap(&self, group: u32) -> u32 {
        self.block_bitmap(group) + 1
    }

    pub fn inode_table(&self, group: u32) -> u32 {
        self.block_bitmap(group) + 2
    }

    pub fn table_blocks(&self) -> u32 {
        self.inodes_per_group * INODE_SIZE / self.block_size
    }

    /// The blocks at the start of a group that cannot hold data.
    pub fn overhead(&self, group: u32) -> u32 {
        self.header_blocks(group) + 2 + self.table_blocks()
    }

    pub fn journal_blocks(&self) -> u32 {
        (self.blocks / 64).clamp(1024, 32768)
    }

    pub fn has_lazy_tables(&self) -> bool {
        self.groups > MAX_GROUPS_ZEROED
    }

    pub fn has_zeroed_table(&self, group: u32) -> bool {
        group == 0 || !self.has_lazy_tables()
    }
}
