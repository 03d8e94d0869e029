//! Deciding where each block of the new image comes from.

use anyhow::Result;

use super::file_map::FileMap;
use super::image::{Image, Survey};
use super::similarity::Similarity;
use crate::host::pack::diff;
use crate::host::pack::workers::Workers;

/// Blocks this close together share a command.
const NEAR: u32 = 16;
/// Less than this is not worth a command of its own, with its hashes and its sync.
const FEW: usize = 8;
const LARGEST_MOVE: usize = 1024;
/// How many old blocks of equal content are tried for the one that starts a longer run.
const CANDIDATES: usize = 8;

/// One `move`, if `exact`, or one diff.
#[derive(Default)]
pub struct Transfer {
    pub source: Vec<u32>,
    pub target: Vec<u32>,
    pub exact: bool,
}

/// One side of an incremental update.
pub struct Side<'a> {
    pub image: &'a Image,
    pub survey: &'a Survey,
    pub files: &'a FileMap,
}

#[derive(Clone, Copy, PartialEq)]
enum Origin {
    Unknown,
    Equal(u32),
    Diffed,
}

struct Matcher<'a> {
    old: &'a Side<'a>,
    new: &'a Side<'a>,
    /// The most blocks that one command may read or write.
    largest: usize,
    origins: Vec<Origin>,
}

/// The transfers, and the blocks that are right already. Any other block must be sent.
pub fn find(
    old: &Side,
    new: &Side,
    largest: usize,
    workers: Workers,
) -> Result<(Vec<Transfer>, Vec<u32>)> {
    let origins = vec![Origin::Unknown; new.survey.end() as usize];
    let mut matcher = Matcher { old, new, largest, origins };
    let mut transfers = matcher.match_files()?;
    matcher.match_contents();
    matcher.dissolve_islands();
    transfers.extend(matcher.moves());
    transfers.extend(matcher.match_similar(workers)?);
    transfers.sort_by_key(|transfer| transfer.target[0]);
    let kept = matcher.equal_pairs().filter(|(from, to)| from == to).map(|(_, to)| to).collect();
    Ok((transfers, kept))
}

impl Matcher<'_> {
    fn origin(&self, block: u32) -> Origin {
        self.origins.get(block as usize).copied().unwrap_or(Origin::Unknown)
    }

    fn is_open(&self, block: u32) -> bool {
        self.new.survey.hash(block).is_some() && self.origin(block) == Origin::Unknown
    }

    fn is_unmatched(&self, block: u32) -> bool {
        self.is_open(block) && self.new.survey.has_data(block)
    }

    fn equal(&self, from: u32, to: u32) -> bool {
        self.new.survey.hash(to).is_some_and(|hash| self.old.survey.hash(from) == Some(hash))
    }

    fn equal_pairs(&self) -> impl Iterator<Item = (u32, u32)> {
        (0..).zip(&self.origins).filter_map(|(to, origin)| match origin {
            Origin::Equal(from) => Some((*from, to)),
            _ => None,
        })
    }

    /// Follows the block maps. Files too large for one command are left to be matched by content.
    fn match_files(&mut self) -> Result<Vec<Transfer>> {
        let (old, new) = (self.old, self.new);
        let mut diffs = Vec::new();
        for (from, to) in FileMap::counterparts((old.files, old.survey), (new.files, new.survey)) {
            let pairs = || from.iter().copied().zip(to.iter().copied());
            if from.len() == to.len() && pairs().all(|(from, to)| self.equal(from, to)) {
                for (from, to) in pairs() {
                    if self.is_open(to) {
                        self.origins[to as usize] =
                            Origin::Equal(if self.equal(to, to) { to } else { from });
                    }
                }
            } else if from.len().max(to.len()) <= self.largest {
                diffs.extend(self.diff_file(from, to)?);
            }
        }
        diffs.sort_by_key(|diff| diff.target[0]);
        diffs.dedup_by(|later, first| {
            let small = |diff: &Transfer| diff.source.len().max(diff.target.len());
            let near =
                first.target.last().is_some_and(|last| last.abs_diff(later.target[0]) <= NEAR);
            let join = near && small(first) + small(later) <= FEW.min(self.largest);
            if join {
                first.source.append(&mut later.source);
                first.target.append(&mut later.target);
            }
            join
        });
        Ok(diffs)
    }

    fn diff_file(&mut self, from: &[u32], to: &[u32]) -> Result<Option<Transfer>> {
        let Some(&first) = to.iter().find(|&&block| self.is_open(block)) else { return Ok(None) };
        // Imgdiff needs its streams whole, even where they have not changed.
        let whole = diff::starts_archive(&self.new.image.read(&[first])?);
        let mut source = from.to_vec();
        source.retain(|&block| self.old.survey.hash(block).is_some());
        let mut target = Vec::new();
        for &block in to {
            if self.is_open(block) && (whole || !self.equal(block, block)) {
                self.origins[block as usize] = Origin::Diffed;
                target.push(block);
            }
        }
        Ok((!target.is_empty()).then_some(Transfer { source, target, exact: false }))
    }

    /// Looks up the remaining blocks by their hash, favouring those that stay or continue a run.
    fn match_contents(&mut self) {
        let (old, new) = (self.old.survey, self.new.survey);
        let mut by_hash: Vec<u32> = (0..old.end()).filter(|&block| old.has_data(block)).collect();
        by_hash.sort_by_key(|&block| old.hash(block));
        let mut shift = 0;
        for to in 0..new.end() {
            if self.is_open(to) && self.equal(to, to) {
                self.origins[to as usize] = Origin::Equal(to);
            } else if self.is_unmatched(to) {
                let first = by_hash.partition_point(|&block| old.hash(block) < new.hash(to));
                let alike = by_hash[first..].iter().take(CANDIDATES).copied();
                let found = std::iter::once(to.wrapping_add(shift))
                    .chain(alike)
                    .filter(|&from| self.equal(from, to))
                    .min_by_key(|&from| !self.equal(from + 1, to + 1));
                self.origins[to as usize] = found.map_or(Origin::Unknown, Origin::Equal);
            }
            if let (Origin::Equal(from), true) = (self.origin(to), new.has_data(to)) {
                shift = from.wrapping_sub(to);
            }
        }
    }

    /// A few moved blocks amid changed ones cost less as a part of their diff.
    fn dissolve_islands(&mut self) {
        let moved: Vec<u32> =
            self.equal_pairs().filter(|(from, to)| from != to).map(|(_, to)| to).collect();
        for island in super::image::runs(&moved).filter(|run| run.len() <= FEW / 2) {
            if self.is_unmatched(island.start - 1) && self.is_unmatched(island.end) {
                island.for_each(|block| self.origins[block as usize] = Origin::Unknown);
            }
        }
    }

    /// One move for each file, if they are known: a move that overlaps itself must be stashed.
    fn moves(&self) -> Vec<Transfer> {
        let mut file_starts: Vec<u32> = self.new.files.first_blocks().collect();
        file_starts.sort_unstable();
        let mut moves: Vec<Transfer> = Vec::new();
        for (from, to) in self.equal_pairs().filter(|(from, to)| from != to) {
            let continues = |last: &&mut Transfer| {
                let count = last.target.len();
                let step = to - last.target[count - 1];
                step <= NEAR
                    && last.source[count - 1] + step == from
                    && count < self.largest.min(LARGEST_MOVE)
                    && (count < FEW || file_starts.binary_search(&to).is_err())
            };
            if let Some(last) = moves.last_mut().filter(continues) {
                last.source.push(from);
                last.target.push(to);
            } else {
                moves.push(Transfer { source: vec![from], target: vec![to], exact: true });
            }
        }
        moves
    }

    /// Diffs what is left against the old blocks that resemble it and found no other use.
    fn match_similar(&self, workers: Workers) -> Result<Vec<Transfer>> {
        let pieces = self.unmatched_pieces();
        if pieces.is_empty() {
            return Ok(Vec::new());
        }
        let old = self.old.survey;
        let mut spare: Vec<bool> = (0..old.end()).map(|block| old.has_data(block)).collect();
        self.equal_pairs().for_each(|(from, _)| spare[from as usize] = false);
        let similarity = Similarity::index(self.old.image, spare, workers)?;
        let mut diffs = workers.map("Matching", &pieces, |piece| {
            let (target, guesses): (Vec<u32>, Vec<u32>) = piece.iter().copied().unzip();
            let source = similarity.sources(&self.new.image.read(&target)?, &guesses, self.largest);
            Ok(Transfer { source, target, exact: false })
        })?;
        diffs.retain(|diff| !diff.source.is_empty());
        Ok(diffs)
    }

    /// Groups the unmatched blocks, each with the place that it had if it moved with its neighbour.
    fn unmatched_pieces(&self) -> Vec<Vec<(u32, u32)>> {
        let mut pieces: Vec<Vec<(u32, u32)>> = Vec::new();
        let mut shift = 0;
        for to in 0..self.new.survey.end() {
            if let (Origin::Equal(from), true) = (self.origin(to), self.new.survey.has_data(to)) {
                shift = from.wrapping_sub(to);
            }
            if !self.is_unmatched(to) {
                continue;
            }
            let takes_more = |piece: &&mut Vec<(u32, u32)>| {
                // The other half of a command's size is room for a source that is larger.
                piece.len() < self.largest / 2
                    && (piece.len() < FEW || to - piece[piece.len() - 1].0 <= NEAR)
            };
            let block = (to, to.wrapping_add(shift));
            match pieces.last_mut().filter(takes_more) {
                Some(piece) => piece.push(block),
                None => pieces.push(vec![block]),
            }
        }
        pieces
    }
}
