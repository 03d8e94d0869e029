//! Finding the hash tree and the parity of a partition, in either Verified Boot layout.

use super::digest::Algorithm;
use super::parity::{Block, Parity, read_block};
use super::{BLOCK, BLOCK_BYTES, Error, HashTree, Result};
use crate::hash::to_hex;
use crate::source::Source;
use crate::text;

const FEC_MAGIC: u64 = 0xfecf_ecfe;
const FEC_HEADER: usize = 60;
/// The second says that verity is switched off, which does not spoil the tree.
const METADATA_MAGICS: [u64; 2] = [0xb001_b001, 0x4646_4f56];
const METADATA_BLOCKS: u64 = 8;
const AVB_FOOTER: usize = 64;
const AVB_HEADER: u64 = 256;
const AVB_HASH_TREE_TAG: u64 = 1;
/// libavb's own limit.
const MAX_VBMETA: u64 = 64 << 10;

/// The data comes first, then the tree, and the parity covers both.
#[derive(Debug)]
pub struct Protection {
    pub(super) tree: HashTree,
    pub(super) data_blocks: u64,
    pub(super) first_tree_block: u64,
    pub(super) parity: Parity,
}

fn unusable(problem: impl Into<String>) -> Error {
    Error::Metadata(problem.into())
}

fn part(record: &[u8], offset: u64, len: u64) -> Result<&[u8]> {
    match offset.saturating_add(len) {
        end if end > record.len() as u64 => {
            Err(unusable(format!("a record of {} bytes has a field up to {end}", record.len())))
        }
        end => Ok(&record[offset as usize..end as usize]),
    }
}

fn big_endian(record: &[u8], offset: u64, len: u64) -> Result<u64> {
    Ok(part(record, offset, len)?.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte)))
}

fn little_endian(record: &[u8], offset: u64, len: u64) -> Result<u64> {
    Ok(part(record, offset, len)?.iter().rfold(0, |sum, &byte| sum << 8 | u64::from(byte)))
}

impl Protection {
    pub fn find(partition: &dyn Source) -> Result<Self> {
        let start = partition.size().checked_sub(BLOCK_BYTES).ok_or(Error::NoParity)?;
        let mut last = [0; BLOCK];
        partition.read_exact_at(&mut last, start)?;
        if let footer @ [b'A', b'V', b'B', b'f', ..] = &last[BLOCK - AVB_FOOTER..] {
            return Self::from_avb(partition, footer);
        }
        let parity = fec_header(partition, &last).or_else(|first_error| {
            fec_header(partition, &last[BLOCK - FEC_HEADER..]).map_err(|error| match error {
                Error::NoParity => first_error,
                other => other,
            })
        })?;
        Self::from_metadata(partition, parity)
    }

    fn new(
        tree: HashTree,
        data_blocks: u64,
        first_tree_block: u64,
        parity: Parity,
    ) -> Result<Self> {
        let end = first_tree_block.saturating_add(tree.size_in_blocks(data_blocks));
        if data_blocks == 0 || first_tree_block < data_blocks || end > parity.blocks {
            return Err(unusable(format!(
                "{data_blocks} blocks of data and a tree at {first_tree_block} do not fit {} blocks",
                parity.blocks
            )));
        }
        Ok(Self { tree, data_blocks, first_tree_block, parity })
    }

    /// The metadata is outside the tree, so it is tried as it lies and as the parity has it.
    fn from_metadata(partition: &dyn Source, parity: Parity) -> Result<Self> {
        let mut outcome = Err(unusable("it has parity but no verity metadata"));
        let places = metadata_places(partition, parity);
        let as_read = places.iter().filter_map(|&place| read_block(partition, place));
        let decoded =
            places.iter().filter_map(|&it| Some(parity.words(partition, it).ok()?.decode(&[])));
        for block in as_read.chain(decoded) {
            if !METADATA_MAGICS.contains(&little_endian(&block, 0, 4)?) {
                continue;
            }
            match Self::from_table(&block, parity) {
                Ok(found) if found.has_its_root(partition) => return Ok(found),
                // The top of the tree may be what is damaged.
                other if outcome.is_err() => outcome = other,
                _ => {}
            }
        }
        outcome
    }

    fn has_its_root(&self, partition: &dyn Source) -> bool {
        read_block(partition, self.first_tree_block)
            .is_some_and(|top| self.tree.digest(&top) == self.tree.root)
    }

    fn from_table(metadata: &Block, parity: Parity) -> Result<Self> {
        let version = little_endian(metadata, 4, 4)?;
        if version != 0 {
            return Err(unusable(format!("its metadata has version {version}, not 0")));
        }
        let table = text::until_nul(part(metadata, 268, little_endian(metadata, 264, 4)?)?);
        let wrong = || unusable(format!("its table is \"{}\"", text::excerpt(table)));
        let words: Vec<_> = text::words(table).collect();
        let [b"1", _, _, b"4096", b"4096", data, first, algorithm, root, salt, ..] = words[..]
        else {
            return Err(wrong());
        };
        let tree = HashTree::parse(algorithm, if salt == b"-" { b"" } else { salt }, root)?;
        let (data, first) = text::decimal(data).zip(text::decimal(first)).ok_or_else(wrong)?;
        Self::new(tree, data, first, parity)
    }

    fn from_avb(partition: &dyn Source, footer: &[u8]) -> Result<Self> {
        let (start, size) = (big_endian(footer, 20, 8)?, big_endian(footer, 28, 8)?);
        if size > MAX_VBMETA {
            return Err(unusable(format!(
                "its vbmeta has {size} bytes; the limit is {MAX_VBMETA}"
            )));
        }
        if start.saturating_add(size) > partition.size() {
            return Err(unusable(format!("its vbmeta at byte {start} passes the end")));
        }
        let mut vbmeta = vec![0; size as usize];
        partition.read_exact_at(&mut vbmeta, start)?;
        if !vbmeta.starts_with(b"AVB0") {
            return Err(unusable(format!("there is no vbmeta at byte {start}")));
        }
        let auxiliary = AVB_HEADER.saturating_add(big_endian(&vbmeta, 12, 8)?);
        let first = auxiliary.saturating_add(big_endian(&vbmeta, 96, 8)?);
        let mut descriptors = part(&vbmeta, first, big_endian(&vbmeta, 104, 8)?)?;
        while !descriptors.is_empty() {
            let descriptor =
                part(descriptors, 0, big_endian(descriptors, 8, 8)?.saturating_add(16))?;
            if big_endian(descriptor, 0, 8)? == AVB_HASH_TREE_TAG {
                return Self::from_descriptor(descriptor, partition.size());
            }
            descriptors = &descriptors[descriptor.len()..];
        }
        Err(Error::NoParity)
    }

    fn from_descriptor(descriptor: &[u8], partition_size: u64) -> Result<Self> {
        let field = |offset, len| big_endian(descriptor, offset, len);
        let (data_size, tree_start, roots) = (field(20, 8)?, field(28, 8)?, field(52, 4)?);
        if roots == 0 {
            return Err(Error::NoParity);
        }
        if [field(44, 4)?, field(48, 4)?] != [BLOCK_BYTES; 2]
            || (data_size | tree_start) % BLOCK_BYTES != 0
        {
            return Err(unusable("it is not made of 4096-byte blocks"));
        }
        let parity = Parity::new(roots, field(56, 8)?, field(64, 8)?, partition_size)?;
        let salt_start = 180 + field(104, 4)?;
        let salt = part(descriptor, salt_start, field(108, 4)?)?;
        let root = part(descriptor, salt_start + salt.len() as u64, field(112, 4)?)?;
        let algorithm = text::until_nul(part(descriptor, 72, 32)?);
        let tree = HashTree::parse(algorithm, to_hex(salt).as_bytes(), to_hex(root).as_bytes())?;
        Self::new(tree, data_size / BLOCK_BYTES, tree_start / BLOCK_BYTES, parity)
    }
}

/// The hash of the parity is not checked: each repair is checked against the tree instead.
fn fec_header(partition: &dyn Source, header: &[u8]) -> Result<Parity> {
    let field = |offset, len| little_endian(header, offset, len);
    match (field(0, 4)?, field(4, 4)?) {
        (FEC_MAGIC, 0) => {
            Parity::new(field(12, 4)?, field(20, 8)?, field(16, 4)?, partition.size())
        }
        (FEC_MAGIC, version) => Err(unusable(format!("its parity has version {version}, not 0"))),
        _ => Err(Error::NoParity),
    }
}

/// Just before the parity or, in older images, between the file system and the tree.
fn metadata_places(partition: &dyn Source, parity: Parity) -> Vec<u64> {
    let Some(after_tree) = parity.blocks.checked_sub(METADATA_BLOCKS) else { return Vec::new() };
    // The size of the data follows from the total, whatever the file system and its state.
    let shape = HashTree { algorithm: Algorithm::Sha256, salt: Vec::new(), root: [0; 64] };
    let fits = |data: &u64| data + shape.size_in_blocks(*data) <= after_tree;
    let least = after_tree.saturating_sub(shape.size_in_blocks(after_tree));
    let before_tree = (least..).take_while(fits).last();
    // That fails if the image has padding, so ask ext4 too.
    let after_ext4 = read_block(partition, 0)
        .filter(|block| block[1080..1082] == [0x53, 0xef])
        .and_then(|block| little_endian(&block, 1028, 4).ok())
        .filter(|&blocks| blocks < after_tree);
    [Some(after_tree), before_tree, after_ext4].into_iter().flatten().collect()
}
