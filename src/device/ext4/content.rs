//! What an empty file system holds: two folders, the journal and the resize inode.

use super::layout::{INODE_SIZE, Layout};
use super::records::Fields;
use crate::device::Format;
use crate::hash::Sha1;

const ROOT_INODE: u32 = 2;
const RESIZE_INODE: u32 = 7;
pub const JOURNAL_INODE: u32 = 8;
/// Taken by `lost+found`.
pub const FIRST_FREE_INODE: u32 = 11;

const FOLDER: u16 = 0o040_000;
const PRIVATE_FILE: u16 = 0o100_600;
const USES_EXTENTS: u32 = 0x8_0000;
/// What fits the smallest block, with room for the headers.
const MAX_LABEL: usize = 900;

/// Consecutive blocks that hold `head` and then zeros.
pub struct Run {
    pub start: u32,
    pub blocks: u32,
    pub head: Vec<u8>,
}

pub struct Content {
    pub uuid: [u8; 16],
    pub has_labels: bool,
    /// The start of the first inode table.
    pub inodes: Vec<u8>,
    /// In rising order, with no gap but the metadata of a group.
    pub runs: Vec<Run>,
}

struct Inode {
    mode: u16,
    links: u16,
    size: u64,
    blocks: u32,
    flags: u32,
    map: [u8; 60],
}

impl Content {
    pub fn new(layout: &Layout, request: &Format<'_>) -> Result<Self, String> {
        let labels = [request.root_label, request.lost_and_found_label];
        if let Some(label) = labels.iter().flatten().find(|label| label.len() > MAX_LABEL) {
            return Err(format!("a label has {} bytes; the limit is {MAX_LABEL}", label.len()));
        }
        let mut content = Self {
            uuid: uuid(request),
            has_labels: labels.iter().any(Option::is_some),
            inodes: vec![0; (FIRST_FREE_INODE * INODE_SIZE) as usize],
            runs: Vec::new(),
        };
        let root = [(".", ROOT_INODE), ("..", ROOT_INODE), ("lost+found", FIRST_FREE_INODE)];
        content.add_folder(layout, &root, 0o755, request.root_label);
        let lost = [(".", FIRST_FREE_INODE), ("..", ROOT_INODE)];
        content.add_folder(layout, &lost, 0o700, request.lost_and_found_label);
        content.add_resize_inode(layout);
        content.add_journal(layout);
        Ok(content)
    }

    pub fn used_inodes(group: u32) -> u32 {
        if group == 0 { FIRST_FREE_INODE } else { 0 }
    }

    pub fn used_blocks(&self, layout: &Layout, group: u32) -> u32 {
        let runs = self.runs.iter().filter(|run| layout.group_of(run.start) == group);
        layout.overhead(group) + runs.map(|run| run.blocks).sum::<u32>()
    }

    pub fn free_blocks(&self, layout: &Layout, group: u32) -> u32 {
        layout.blocks_in(group) - self.used_blocks(layout, group)
    }

    pub fn inode(&self, number: u32) -> &[u8] {
        &self.inodes[((number - 1) * INODE_SIZE) as usize..]
    }

    /// Takes the next free blocks, up to `wanted`, from one group. Gives the first and the count.
    fn allocate(&mut self, layout: &Layout, wanted: u32, head: Vec<u8>) -> (u32, u32) {
        let mut group = 0;
        while self.free_blocks(layout, group) == 0 {
            group += 1;
        }
        let start = layout.start(group) + self.used_blocks(layout, group);
        let blocks = wanted.min(self.free_blocks(layout, group));
        self.runs.push(Run { start, blocks, head });
        (start, blocks)
    }

    fn add_inode(&mut self, layout: &Layout, number: u32, inode: Inode, label: Option<&[u8]>) {
        let (label_block, label_blocks) =
            label.map_or((0, 0), |label| self.allocate(layout, 1, label_block(layout, label)));
        let record = &mut self.inodes[((number - 1) * INODE_SIZE) as usize..];
        record.set_u16(0x00, inode.mode);
        record.set_u32(0x04, inode.size as u32);
        record.set_u16(0x1a, inode.links);
        record.set_u32(0x1c, (inode.blocks + label_blocks) * (layout.block_size / 512));
        record.set_u32(0x20, inode.flags);
        record.set(0x28, &inode.map);
        record.set_u32(0x68, label_block);
        record.set_u32(0x6c, (inode.size >> 32) as u32);
    }

    /// All the entries are folders, and the first is the folder itself.
    fn add_folder(
        &mut self,
        layout: &Layout,
        entries: &[(&str, u32)],
        mode: u16,
        label: Option<&[u8]>,
    ) {
        let mut block = vec![0; layout.block_size as usize];
        let mut offset = 0;
        for (index, &(name, inode)) in entries.iter().enumerate() {
            let is_last = index + 1 == entries.len();
            let len =
                if is_last { block.len() - offset } else { 8 + name.len().next_multiple_of(4) };
            block.set_u32(offset, inode);
            block.set_u16(offset + 4, len as u16);
            block.set(offset + 6, &[name.len() as u8, 2]);
            block.set(offset + 8, name.as_bytes());
            offset += len;
        }
        let extent = self.allocate(layout, 1, block);
        let inode = Inode::with_extents(layout, FOLDER | mode, entries.len() as u16, &[extent]);
        self.add_inode(layout, entries[0].1, inode, label);
    }

    /// It owns the spare descriptor blocks as its indirect blocks, and their backups as its data.
    fn add_resize_inode(&mut self, layout: &Layout) {
        let spare = layout.spare_descriptor_blocks();
        let mut double_indirect = vec![0; layout.block_size as usize];
        for block in spare.clone() {
            double_indirect.set_u32(4 * (block - layout.start(0) - 1) as usize, block);
        }
        let mut map = [0; 60];
        map.set_u32(13 * 4, self.allocate(layout, 1, double_indirect).0);
        let per_block = u64::from(layout.block_size / 4);
        let size = (12 + per_block + per_block * per_block) * u64::from(layout.block_size);
        let blocks = 1 + (spare.len() * (1 + layout.backup_groups().count())) as u32;
        let inode = Inode { mode: PRIVATE_FILE, links: 1, size, blocks, flags: 0, map };
        self.add_inode(layout, RESIZE_INODE, inode, None);
    }

    /// All of it is zeroed, or recovery after a crash could replay an earlier file system's records.
    fn add_journal(&mut self, layout: &Layout) {
        let mut left = layout.journal_blocks();
        let mut header = vec![0; 0x44];
        let fields = [
            (0x00, 0xc03b_3998),
            (0x04, 4), // a superblock of version 2
            (0x0c, layout.block_size),
            (0x10, left),
            (0x14, 1), // first block of the log
            (0x18, 1), // first transaction
            (0x40, 1), // file systems that use it
        ];
        for (offset, value) in fields {
            header.set(offset, &value.to_be_bytes());
        }
        header.set(0x30, &self.uuid);

        let mut extents = Vec::new();
        while left > 0 {
            let (start, blocks) = self.allocate(layout, left, std::mem::take(&mut header));
            extents.push((start, blocks));
            left -= blocks;
        }
        let inode = Inode::with_extents(layout, PRIVATE_FILE, 1, &extents);
        self.add_inode(layout, JOURNAL_INODE, inode, None);
    }
}

impl Inode {
    /// An inode has room for four extents; the largest journal spans two groups.
    fn with_extents(layout: &Layout, mode: u16, links: u16, extents: &[(u32, u32)]) -> Self {
        let mut map = [0; 60];
        map.set_u16(0, 0xf30a);
        map.set_u16(2, extents.len() as u16);
        map.set_u16(4, 4);
        let mut blocks = 0;
        for (record, &(start, count)) in map[12..].chunks_mut(12).zip(extents) {
            record.set_u32(0, blocks);
            record.set_u16(4, count as u16);
            record.set_u32(8, start);
            blocks += count;
        }
        let size = u64::from(blocks) * u64::from(layout.block_size);
        Self { mode, links, size, blocks, flags: USES_EXTENTS, map }
    }
}

/// The content of a spare descriptor block: where its copies are.
pub fn backups_of(layout: &Layout, block: u32) -> Vec<u8> {
    let copies = layout.backup_groups().map(|group| block + group * layout.blocks_per_group());
    let mut list: Vec<u8> = copies.flat_map(u32::to_le_bytes).collect();
    list.resize(layout.block_size as usize, 0);
    list
}

/// A block of extended attributes that holds only `security.selinux`.
fn label_block(layout: &Layout, label: &[u8]) -> Vec<u8> {
    const SECURITY: u8 = 6;
    const NAME: &[u8] = b"selinux";
    let mut block = vec![0; layout.block_size as usize];
    let len = label.len() + 1;
    let start = block.len() - len.next_multiple_of(4);
    block.set(start, label);
    let hash = NAME.iter().fold(0u32, |hash, &byte| hash.rotate_left(5) ^ u32::from(byte));
    let words = block[start..].as_chunks().0.iter();
    let hash = words.fold(hash, |hash, &word| hash.rotate_left(16) ^ u32::from_le_bytes(word));

    block.set_u32(0x00, 0xea02_0000);
    block.set_u32(0x04, 1); // inodes that share it
    block.set_u32(0x08, 1); // blocks
    block.set_u32(0x0c, hash);
    block.set(0x20, &[NAME.len() as u8, SECURITY]);
    block.set_u16(0x22, start as u16);
    block.set_u32(0x28, len as u32);
    block.set_u32(0x2c, hash);
    block.set(0x30, NAME);
    block
}

/// Differs between the partitions of a device, and needs no source of randomness.
fn uuid(request: &Format<'_>) -> [u8; 16] {
    let name = request.block_device.as_os_str().as_encoded_bytes();
    let Sha1(hash) = Sha1::of(&[name, &request.bytes.to_le_bytes()].concat());
    let mut uuid: [u8; 16] = std::array::from_fn(|index| hash[index]);
    uuid[6] = uuid[6] & 0x0f | 0x50; // version: made from a name
    uuid[8] = uuid[8] & 0x3f | 0x80; // variant
    uuid
}
