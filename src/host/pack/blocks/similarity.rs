//! Finding old blocks that share content with new ones at any offset, by min-hashing.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use anyhow::Result;

use super::image::{BATCH, BLOCK, Image};
use crate::host::pack::diff;
use crate::host::pack::workers::Workers;

/// The smallest hashes kept of each block. Shifted data lands in two blocks, so one is not enough.
const SAMPLES: usize = 6;
const WINDOW: usize = 16;
/// A sample that more blocks share says nothing about any of them.
const TOO_COMMON: usize = 4;
/// Old blocks that resemble new ones and are this close together count as one stretch.
const LONGEST_GAP: u32 = 12;
/// So few blocks are diffed on a mere guess, since trying costs little.
const CHEAP_TO_TRY: usize = 64;

pub struct Similarity {
    spare: Vec<bool>,
    /// Pairs of sample and block, sorted.
    samples: Vec<(u32, u32)>,
}

impl Similarity {
    pub fn index(old: &Image, spare: Vec<bool>, workers: Workers) -> Result<Self> {
        let blocks: Vec<u32> =
            (0..).zip(&spare).filter_map(|(block, &spare)| spare.then_some(block)).collect();
        let batches: Vec<&[u32]> = blocks.chunks(BATCH).collect();
        let mut samples = Vec::with_capacity(blocks.len() * SAMPLES);
        workers.run(
            "Indexing",
            &batches,
            |_| 0,
            |batch| Ok(old.read(batch)?.chunks(BLOCK).map(sample).collect::<Vec<_>>()),
            |batch, found| {
                for (&block, hashes) in batch.iter().zip(found) {
                    samples.extend(hashes.into_iter().map(|hash| (hash, block)));
                }
                Ok(())
            },
        )?;
        samples.sort_unstable();
        Ok(Self { spare, samples })
    }

    /// At most `limit` spare blocks to diff `data` against, in ascending order. Each one that
    /// is not needed may have to be stashed, so this is no place to be generous.
    pub fn sources(&self, data: &[u8], guesses: &[u32], limit: usize) -> Vec<u32> {
        let (alike, explained) = self.stretches_like(data);
        let mut chosen = BTreeSet::new();
        let mut choose = |block: u32| {
            self.spare.get(block as usize) == Some(&true)
                && chosen.len() < limit
                && chosen.insert(block)
        };
        let mut edge: Vec<u32> =
            alike.into_iter().flatten().filter(|&block| choose(block)).collect();
        // Changed deflate streams share no bytes, but lie next to headers that do.
        let mut count = edge.len();
        while !edge.is_empty() {
            let neighbours = edge.iter().flat_map(|&block| [block.wrapping_sub(1), block + 1]);
            edge = neighbours.filter(|&block| choose(block)).collect();
            count += edge.len();
            if count > guesses.len() {
                break;
            }
        }
        let compressed = data.chunks(BLOCK).any(diff::starts_archive);
        if guesses.len() <= CHEAP_TO_TRY || (compressed && count < guesses.len()) {
            for (_, &guess) in
                guesses.iter().enumerate().filter(|(index, _)| !explained.contains(index))
            {
                choose(guess);
                choose(guess.wrapping_add(1));
            }
        }
        chosen.into_iter().collect()
    }

    /// The fewest stretches of old blocks that resemble `data`, and which of its blocks they explain.
    fn stretches_like(&self, data: &[u8]) -> (Vec<RangeInclusive<u32>>, BTreeSet<usize>) {
        let mut hits = Vec::new();
        for (index, block) in data.chunks(BLOCK).enumerate() {
            let alike = sample(block).into_iter().flat_map(|hash| self.blocks_with(hash));
            hits.extend(alike.map(|old| (old, index)));
        }
        hits.sort_unstable();
        let mut stretches: Vec<_> = hits.chunk_by(|a, b| b.0 - a.0 <= LONGEST_GAP).collect();
        stretches.sort_by_key(|hits| Reverse(hits.len()));
        let (mut useful, mut explained) = (Vec::new(), BTreeSet::new());
        for hits in stretches {
            let fresh = hits.iter().filter(|(_, index)| !explained.contains(index)).count();
            if fresh >= 2 && 2 * fresh > hits.len() {
                explained.extend(hits.iter().map(|&(_, index)| index));
                useful.push(hits[0].0..=hits[hits.len() - 1].0);
            }
        }
        (useful, explained)
    }

    fn blocks_with(&self, hash: u32) -> impl Iterator<Item = u32> {
        let from = &self.samples[self.samples.partition_point(|&(other, _)| other < hash)..];
        let count =
            from.iter().take(TOO_COMMON + 1).take_while(|&&(other, _)| other == hash).count();
        from[..if count > TOO_COMMON { 0 } else { count }].iter().map(|&(_, block)| block)
    }
}

/// The smallest distinct hashes of the block's windows.
fn sample(block: &[u8]) -> Vec<u32> {
    let mut smallest = Vec::with_capacity(SAMPLES + 1);
    let (mut window, mut bound) = (0_u128, u32::MAX);
    for (index, &byte) in block.iter().enumerate() {
        window = window << 8 | u128::from(byte);
        let folded = ((window >> 64) as u64).wrapping_mul(0xff51_afd7_ed55_8ccd) ^ window as u64;
        let hash = ((!folded).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32;
        if hash < bound
            && index + 1 >= WINDOW
            && let Err(place) = smallest.binary_search(&hash)
        {
            smallest.insert(place, hash);
            smallest.truncate(SAMPLES);
            bound = smallest.get(SAMPLES - 1).copied().unwrap_or(u32::MAX);
        }
    }
    smallest
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    #[test]
    fn a_weaker_resemblance_and_a_wrong_guess_are_left_out() {
        let mut old = vec![0; 140 * BLOCK];
        fastrand::Rng::with_seed(1).fill(&mut old);
        old.copy_within(20 * BLOCK..23 * BLOCK, 100 * BLOCK);
        let new = old[10 * BLOCK + 1000..][..70 * BLOCK].to_vec();
        let image = Image::new(Arc::new(old)).unwrap();
        let similarity =
            Similarity::index(&image, vec![true; 140], Workers { threads: 1 }).unwrap();
        let sources = similarity.sources(&new, &Vec::from_iter(60..130), 1000);
        assert!((10..=80).all(|block| sources.contains(&block)), "{sources:?}");
        assert!(sources.iter().all(|block| (9..=81).contains(block)), "{sources:?}");
    }
}
