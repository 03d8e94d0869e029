//! The superblock, group descriptors and bitmaps.

use super::content::{Content, FIRST_FREE_INODE, JOURNAL_INODE};
use super::layout::{DESCRIPTOR_SIZE, INODE_SIZE, Layout};

const HAS_JOURNAL: u32 = 0x4;
const EXT_ATTR: u32 = 0x8;
const RESIZE_INODE: u32 = 0x10;
const FILETYPE: u32 = 0x2;
const EXTENT: u32 = 0x40;
const SPARSE_SUPER: u32 = 0x1;
const LARGE_FILE: u32 = 0x2;
const UNINIT_BG: u32 = 0x10;

const GROUP_INODES_UNINITIALISED: u16 = 0x1;
const GROUP_TABLE_ZEROED: u16 = 0x4;

/// Little-endian fields, set by offset.
pub trait Fields {
    fn set(&mut self, offset: usize, bytes: &[u8]);

    fn set_u16(&mut self, offset: usize, value: u16) {
        self.set(offset, &value.to_le_bytes());
    }

    fn set_u32(&mut self, offset: usize, value: u32) {
        self.set(offset, &value.to_le_bytes());
    }
}

impl Fields for [u8] {
    fn set(&mut self, offset: usize, bytes: &[u8]) {
        self[offset..][..bytes.len()].copy_from_slice(bytes);
    }
}

/// Every field that is set lies in the first sector, so a torn write cannot leave half of them.
pub fn superblock(layout: &Layout, content: &Content, group: u32) -> [u8; 1024] {
    let inodes = layout.groups * layout.inodes_per_group;
    let free_blocks = (0..layout.groups).map(|group| content.free_blocks(layout, group)).sum();
    let size_code = layout.block_size.ilog2() - 10;
    let labels = if content.has_labels { EXT_ATTR } else { 0 };
    let lazy = if layout.has_lazy_tables() { UNINIT_BG } else { 0 };

    let mut block = [0; 1024];
    block.set_u32(0x00, inodes);
    block.set_u32(0x04, layout.blocks);
    block.set_u32(0x0c, free_blocks);
    block.set_u32(0x10, inodes - Content::used_inodes(0));
    block.set_u32(0x14, layout.start(0));
    block.set_u32(0x18, size_code);
    block.set_u32(0x1c, size_code); // of fragments
    block.set_u32(0x20, layout.blocks_per_group());
    block.set_u32(0x24, layout.blocks_per_group()); // fragments
    block.set_u32(0x28, layout.inodes_per_group);
    block.set_u16(0x36, u16::MAX); // mounts between checks: no limit
    block.set_u16(0x38, 0xef53);
    block.set_u16(0x3a, 1); // clean
    block.set_u16(0x3c, 2); // on errors, remount read-only
    block.set_u32(0x4c, 1); // revision
    block.set_u32(0x54, FIRST_FREE_INODE);
    block.set_u16(0x58, INODE_SIZE as u16);
    block.set_u16(0x5a, group.min(0xffff) as u16);
    block.set_u32(0x5c, HAS_JOURNAL | RESIZE_INODE | labels);
    block.set_u32(0x60, FILETYPE | EXTENT);
    block.set_u32(0x64, SPARSE_SUPER | LARGE_FILE | lazy);
    block.set(0x68, &content.uuid);
    block.set_u16(0xce, layout.spare_descriptor_blocks().len() as u16);
    block.set_u32(0xe0, JOURNAL_INODE);
    block.set(0xfc, &[1, 1]); // half-MD4 folder hashes; a copy of the journal's map follows
    let journal = content.inode(JOURNAL_INODE);
    block.set(0x10c, &journal[0x28..0x64]);
    block.set(0x14c, &journal[0x04..0x08]);
    block.set_u32(0x160, 2); // folder hashes take bytes as unsigned
    block
}

/// The whole table, padded to blocks.
pub fn descriptors(layout: &Layout, content: &Content) -> Vec<u8> {
    let mut table = vec![0; (layout.descriptor_blocks() * layout.block_size) as usize];
    for (group, record) in (0..layout.groups).zip(table.chunks_mut(DESCRIPTOR_SIZE as usize)) {
        let free_inodes = (layout.inodes_per_group - Content::used_inodes(group)) as u16;
        record.set_u32(0x00, layout.block_bitmap(group));
        record.set_u32(0x04, layout.inode_bitmap(group));
        record.set_u32(0x08, layout.inode_table(group));
        record.set_u16(0x0c, content.free_blocks(layout, group) as u16);
        record.set_u16(0x0e, free_inodes);
        record.set_u16(0x10, if group == 0 { 2 } else { 0 }); // folders
        if layout.has_lazy_tables() {
            let zeroed = layout.has_zeroed_table(group);
            record.set_u16(
                0x12,
                if zeroed { GROUP_TABLE_ZEROED } else { GROUP_INODES_UNINITIALISED },
            );
            record.set_u16(0x1c, free_inodes); // never used
            let checksum = crc16(&[&content.uuid, &group.to_le_bytes()[..], &record[..0x1e]]);
            record.set_u16(0x1e, checksum);
        }
    }
    table
}

fn crc16(parts: &[&[u8]]) -> u16 {
    parts.iter().copied().flatten().fold(0xffff, |crc, &byte| {
        (0..8).fold(crc ^ u16::from(byte), |crc, _| (crc >> 1) ^ ((crc & 1) * 0xa001))
    })
}

/// Marks the first `used` of `count` items, and the padding after them all.
pub fn bitmap(layout: &Layout, used: u32, count: u32) -> Vec<u8> {
    let bits_below =
        |limit: u32, first: u32| ((1u16 << limit.saturating_sub(first).min(8)) - 1) as u8;
    (0..layout.block_size)
        .map(|byte| bits_below(used, 8 * byte) | !bits_below(count, 8 * byte))
        .collect()
}
