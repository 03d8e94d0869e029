//! How the error-correction data interleaves the blocks of a partition.

use super::reed_solomon::{MAX_ROOTS, Syndromes, WORD};
use super::{BLOCK, BLOCK_BYTES, Error, Result};
use crate::source::Source;

pub type Block = [u8; BLOCK];

/// `None` if the flash cannot give it, which is damage like any other.
pub fn read_block(partition: &dyn Source, index: u64) -> Option<Block> {
    let mut block = [0; BLOCK];
    let outcome = partition.read_exact_at(&mut block, index * BLOCK_BYTES);
    outcome.inspect_err(|error| log::debug!("block {index}: {error}")).ok().map(|()| block)
}

#[derive(Clone, Copy, Debug)]
pub struct Parity {
    /// Parity bytes in a word.
    pub roots: usize,
    /// The parity covers this many blocks, and follows them.
    pub blocks: u64,
}

/// The 4096 words that pass through one block.
pub struct Words {
    parity: Parity,
    block: u64,
    as_read: Block,
    syndromes: Syndromes,
}

impl Parity {
    pub fn new(roots: u64, start: u64, size: u64, partition_size: u64) -> Result<Self> {
        let wrong = |problem| Err(Error::Metadata(problem));
        if !(2..=MAX_ROOTS as u64).contains(&roots) {
            return wrong(format!("it has {roots} parity bytes in a word, not 2 to {MAX_ROOTS}"));
        }
        if start == 0
            || !start.is_multiple_of(BLOCK_BYTES)
            || start.saturating_add(size) > partition_size
        {
            return wrong(format!(
                "{size} bytes of parity cannot start at {start} of {partition_size}"
            ));
        }
        let parity = Self { roots: roots as usize, blocks: start / BLOCK_BYTES };
        let needed = parity.rounds() * BLOCK_BYTES * roots;
        if size < needed {
            return wrong(format!("it has {size} bytes of parity, not {needed}"));
        }
        Ok(parity)
    }

    fn rounds(self) -> u64 {
        self.blocks.div_ceil((WORD - self.roots) as u64)
    }

    /// The blocks that share their words with `block`, itself included.
    pub fn group(self, block: u64) -> impl Iterator<Item = u64> {
        let rounds = self.rounds();
        (0..)
            .map(move |step| block % rounds + step * rounds)
            .take_while(move |&it| it < self.blocks)
    }

    pub fn words(self, partition: &dyn Source, block: u64) -> Result<Words> {
        let (mut as_read, mut syndromes) = ([0; BLOCK], Syndromes::new(self.roots, BLOCK));
        let mut group = self.group(block);
        for _ in 0..WORD - self.roots {
            let member = group.next();
            let bytes = member.and_then(|it| read_block(partition, it)).unwrap_or([0; BLOCK]);
            if member == Some(block) {
                as_read = bytes;
            }
            syndromes.push(&bytes);
        }
        let mut parity = vec![0; self.roots * BLOCK];
        let first = self.blocks + block % self.rounds() * self.roots as u64;
        partition.read_exact_at(&mut parity, first * BLOCK_BYTES)?;
        for root in 0..self.roots {
            syndromes.push(&parity.chunks(self.roots).map(|word| word[root]).collect::<Vec<_>>());
        }
        Ok(Words { parity: self, block, as_read, syndromes })
    }
}

impl Words {
    /// The likeliest content of the block if the `erased` ones, `roots` at most, are damaged.
    pub fn decode(&self, erased: &[u64]) -> Block {
        let position = |block: &u64| (block / self.parity.rounds()) as usize;
        let erased: Vec<usize> = erased.iter().map(position).collect();
        let mut block = self.as_read;
        self.syndromes.correct(&mut block, position(&self.block), &erased);
        block
    }
}
