//! Building a hash tree in bounded memory.

use std::ops::Range;

use super::digest::{Algorithm, Padded, pad};
use super::{BLOCK, BLOCK_BYTES, Error, Result};
use crate::device::File;
use crate::hash::{from_hex, to_hex};
use crate::source::{Source, for_each_chunk};
use crate::text;

/// A larger tree (over 2 GiB of data with SHA-256) is computed twice instead of being held.
const MAX_HELD_BLOCKS: u64 = 4200;
/// The kernel's tools allow no more.
const MAX_SALT: usize = 256;

/// What a hash tree is made with, and the root that it must have.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HashTree {
    pub(super) algorithm: Algorithm,
    pub(super) salt: Vec<u8>,
    pub(super) root: Padded,
}

impl HashTree {
    /// `salt` and `root` are hex; the root may have its padding or not.
    pub fn parse(algorithm: &[u8], salt: &[u8], root: &[u8]) -> Result<Self> {
        let algorithm = Algorithm::parse(algorithm)?;
        let wrong = |what, hex, expected| Error::Hex { what, text: text::excerpt(hex), expected };
        let salt = from_hex(salt)
            .filter(|salt| salt.len() <= MAX_SALT)
            .ok_or_else(|| wrong("salt", salt, format!("up to {MAX_SALT} bytes in hex")))?;
        let root = from_hex(root)
            .filter(|root| [algorithm.size(), algorithm.slot_size()].contains(&root.len()))
            .ok_or_else(|| wrong("root", root, format!("{} bytes in hex", algorithm.size())))?;
        Ok(Self { algorithm, salt, root: pad(&root) })
    }

    pub fn size_in_blocks(&self, data_blocks: u64) -> u64 {
        self.levels(data_blocks)[0].end
    }

    /// The blocks of each level, counted from the start of the tree. The bottom level comes
    /// first here, and last on the device.
    pub(super) fn levels(&self, data_blocks: u64) -> Vec<Range<u64>> {
        let above = |blocks: u64| blocks.div_ceil(self.slots_per_block());
        let sizes: Vec<u64> = std::iter::successors(Some(above(data_blocks)), |&blocks| {
            (blocks > 1).then(|| above(blocks))
        })
        .collect();
        let start = |level: usize| sizes[level + 1..].iter().sum::<u64>();
        (0..sizes.len()).map(|level| start(level)..start(level) + sizes[level]).collect()
    }

    pub(super) fn slots_per_block(&self) -> u64 {
        (BLOCK / self.algorithm.slot_size()) as u64
    }

    pub(super) fn digest(&self, block: &[u8]) -> Padded {
        self.algorithm.digest(&self.salt, block)
    }

    /// Writes the tree of `data`, without syncing. If its root is wrong, nothing is written.
    pub fn write(&self, data: &dyn Source, file: &dyn File, first_tree_block: u64) -> Result<()> {
        self.write_holding(MAX_HELD_BLOCKS, data, file, first_tree_block)
    }

    pub(super) fn write_holding(
        &self,
        max_held_blocks: u64,
        data: &dyn Source,
        file: &dyn File,
        first_tree_block: u64,
    ) -> Result<()> {
        if data.size() == 0 || !data.size().is_multiple_of(BLOCK_BYTES) {
            return Err(Error::DataSize(data.size()));
        }
        let blocks = self.size_in_blocks(data.size() / BLOCK_BYTES);
        let mut held = vec![0; if blocks <= max_held_blocks { blocks as usize * BLOCK } else { 0 }];
        let mut hold = |index: u64, block: &[u8]| {
            if !held.is_empty() {
                held[index as usize * BLOCK..][..BLOCK].copy_from_slice(block);
            }
            Ok(())
        };
        // The originals read the salt as a number, so a package may depend on losing these.
        let zeros = self.salt.iter().take_while(|&&byte| byte == 0).count();
        let stripped = Self { salt: self.salt[zeros..].to_vec(), ..*self };
        let tree = match self.build(data, &mut hold) {
            Err(mismatch @ Error::Root { .. }) if zeros > 0 => {
                match stripped.build(data, &mut hold) {
                    Err(Error::Root { .. }) => return Err(mismatch),
                    other => other.map(|()| &stripped)?,
                }
            }
            other => other.map(|()| self)?,
        };

        let mut write = |index: u64, blocks: &[u8]| {
            Ok(file.write_all_at(blocks, (first_tree_block + index) * BLOCK_BYTES)?)
        };
        if held.is_empty() { tree.build(data, &mut write) } else { Ok(write(0, &held)?) }
    }

    /// Hands each block of the tree to `take`, with its index, and checks the root.
    fn build(&self, data: &dyn Source, take: Take<'_>) -> Result<()> {
        let levels = self.levels(data.size() / BLOCK_BYTES).into_iter();
        let levels = levels.map(|blocks| Level { next: blocks.start, open: Vec::new() }).collect();
        let mut builder = Builder { tree: self, levels, take, root: pad(&[]) };
        for_each_chunk(data, |chunk| {
            chunk.chunks(BLOCK).try_for_each(|block| builder.add(0, self.digest(block)))
        })?;
        for level in 0..builder.levels.len() {
            if !builder.levels[level].open.is_empty() {
                builder.close(level)?;
            }
        }
        if builder.root != self.root {
            let show = |root: Padded| to_hex(&root[..self.algorithm.size()]);
            return Err(Error::Root { expected: show(self.root), actual: show(builder.root) });
        }
        Ok(())
    }
}

type Take<'a> = &'a mut dyn FnMut(u64, &[u8]) -> std::io::Result<()>;

/// Holds one unfinished block for each level.
struct Builder<'a, 'b> {
    tree: &'a HashTree,
    levels: Vec<Level>,
    take: Take<'b>,
    root: Padded,
}

struct Level {
    next: u64,
    open: Vec<u8>,
}

impl Builder<'_, '_> {
    fn add(&mut self, level: usize, digest: Padded) -> std::io::Result<()> {
        let Some(Level { open, .. }) = self.levels.get_mut(level) else {
            self.root = digest;
            return Ok(());
        };
        open.extend_from_slice(&digest[..self.tree.algorithm.slot_size()]);
        if open.len() == BLOCK { self.close(level) } else { Ok(()) }
    }

    fn close(&mut self, level: usize) -> std::io::Result<()> {
        let Level { next, open } = &mut self.levels[level];
        open.resize(BLOCK, 0);
        (self.take)(*next, open)?;
        let digest = self.tree.digest(open);
        *next += 1;
        open.clear();
        self.add(level + 1, digest)
    }
}
