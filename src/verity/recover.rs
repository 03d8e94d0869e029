//! Repairing blocks in place. Only content that the hash tree confirms is ever written.

use std::ops::Range;

use super::digest::{Padded, pad};
use super::footer::Protection;
use super::parity::{Block, read_block};
use super::{BLOCK, BLOCK_BYTES, Error, Result};
use crate::device::File;
use crate::source::Source;

/// Checks the listed blocks of file system data, repairs the damaged ones and the tree, and
/// syncs. Gives the number of blocks repaired.
pub fn recover(file: &dyn File, blocks: &[Range<u32>]) -> Result<u64> {
    let partition = Partition { file, size: file.size()? };
    let protection = Protection::find(&partition)?;
    let first = protection.first_tree_block;
    let levels = protection.tree.levels(protection.data_blocks);
    let levels = levels.into_iter().map(|level| first + level.start..first + level.end);
    let levels: Vec<_> = std::iter::once(0..protection.data_blocks).chain(levels).collect();
    let trusted = vec![None; levels.len()];
    let mut repairer = Repairer { partition, protection, levels, trusted, repaired: 0 };

    let outcome = repairer.repair_all(blocks);
    if repairer.repaired > 0 {
        file.sync()?;
    }
    outcome.map(|()| repairer.repaired)
}

struct Partition<'a> {
    file: &'a dyn File,
    size: u64,
}

impl Source for Partition<'_> {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> std::io::Result<()> {
        Ok(self.file.read_exact_at(buffer, offset)?)
    }
}

struct Repairer<'a> {
    partition: Partition<'a>,
    protection: Protection,
    /// The blocks of the data, and then of each level of the tree above it.
    levels: Vec<Range<u64>>,
    /// For each level, the block that last passed its check.
    trusted: Vec<Option<(u64, Block)>>,
    repaired: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Good,
    Damaged,
    /// Outside the tree, or below a damaged part of it.
    Unknown,
}

impl Repairer<'_> {
    fn repair_all(&mut self, blocks: &[Range<u32>]) -> Result<()> {
        let mut tree = self.protection.first_tree_block..self.levels[1].end;
        match tree.try_for_each(|block| self.make_good(block)) {
            // The listed blocks may not depend on that part of the tree.
            Err(error @ Error::BeyondRepair(_)) => log::warn!("hash tree: {error}"),
            other => other?,
        }
        let data_blocks = self.protection.data_blocks;
        let mut listed =
            blocks.iter().flat_map(|it| it.start.into()..data_blocks.min(it.end.into()));
        listed.try_for_each(|block| self.make_good(block))
    }

    fn level_of(&self, block: u64) -> Option<usize> {
        self.levels.iter().position(|level| level.contains(&block))
    }

    /// The block that holds the digest of this one, and its slot there. The top has none.
    fn parent(&self, block: u64) -> Option<(u64, usize)> {
        let level = self.level_of(block)?;
        let (index, slots) =
            (block - self.levels[level].start, self.protection.tree.slots_per_block());
        Some((self.levels.get(level + 1)?.start + index / slots, (index % slots) as usize))
    }

    /// What the tree says of a block, if the way to it from the root is sound.
    fn expected(&mut self, block: u64) -> Option<Padded> {
        let level = self.level_of(block)?;
        let Some((parent, slot)) = self.parent(block) else {
            return Some(self.protection.tree.root);
        };
        if self.check(parent) != State::Good {
            return None;
        }
        let size = self.protection.tree.algorithm.slot_size();
        self.trusted[level + 1].as_ref().map(|(_, digests)| pad(&digests[slot * size..][..size]))
    }

    fn check(&mut self, block: u64) -> State {
        let Some(level) = self.level_of(block) else { return State::Unknown };
        if self.trusted[level].as_ref().is_some_and(|(trusted, _)| *trusted == block) {
            return State::Good;
        }
        let Some(expected) = self.expected(block) else { return State::Unknown };
        match read_block(&self.partition, block) {
            Some(content) if self.protection.tree.digest(&content) == expected => {
                self.trusted[level] = Some((block, content));
                State::Good
            }
            _ => State::Damaged,
        }
    }

    fn make_good(&mut self, block: u64) -> Result<()> {
        if let Some((parent, _)) = self.parent(block)
            && self.check(parent) != State::Good
        {
            self.make_good(parent)?;
        }
        if self.check(block) != State::Good {
            let content = self.rebuild(block)?.ok_or(Error::BeyondRepair(block))?;
            self.partition.file.write_all_at(&content, block * BLOCK_BYTES)?;
            self.repaired += 1;
        }
        Ok(())
    }

    fn rebuild(&mut self, block: u64) -> Result<Option<Block>> {
        let (tree, parity) = (self.protection.tree.clone(), self.protection.parity);
        let expected = self.expected(block);
        let confirmed =
            |content: Block| (Some(tree.digest(&content)) == expected).then_some(content);
        if let Some(zeros) = confirmed([0; BLOCK]) {
            return Ok(Some(zeros));
        }
        let words = parity.words(&self.partition, block)?;
        if let Some(content) = confirmed(words.decode(&[])) {
            return Ok(Some(content));
        }

        // Knowing where the damage is doubles what the parity can repair.
        let states: Vec<_> =
            parity.group(block).map(|member| (member, self.check(member))).collect();
        let members = |wanted| states.iter().filter(move |it| it.1 == wanted).map(|it| it.0);
        let damaged: Vec<u64> = members(State::Damaged).collect();
        let suspects = members(State::Unknown).map(|suspect| [&damaged[..], &[suspect]].concat());
        let guesses = std::iter::once(damaged.clone()).chain(suspects);
        Ok(guesses
            .filter(|it| it.len() <= parity.roots)
            .find_map(|it| confirmed(words.decode(&it))))
    }
}
