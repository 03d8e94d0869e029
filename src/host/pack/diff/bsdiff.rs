//! BSDIFF40 patches, by Colin Percival's method: exact matches grown into approximate ones.

use std::io::{self, Write};

use bzip2::Compression;
use bzip2::write::BzEncoder;

/// A match must beat the current alignment by this many bytes to pay for a control record.
const WORTH_A_RECORD: usize = 8;
/// A long match that falls just short of that is searched again at each of its bytes,
/// which takes quadratic time. After this many such searches it is accepted.
const PATIENCE: usize = 64;
const LONG_MATCH: usize = 512;

pub fn bsdiff(old: &[u8], new: &[u8]) -> io::Result<Vec<u8>> {
    Suffixes::of(old, Search::Longest)?.diff(new)
}

#[derive(Clone, Copy, PartialEq)]
pub enum Search {
    Longest,
    /// As the first bsdiff searched, and so with its very bytes. It misses matches that pass
    /// through text that the old data ends in, which makes it slow on long runs of padding.
    Original,
}

/// An old text with its suffixes sorted, from which any number of patches can be made.
pub struct Suffixes<'a> {
    old: &'a [u8],
    sorted: Vec<i32>,
    search: Search,
}

/// Where a stretch of the new text starts, and the place in the old text that it is compared to.
#[derive(Clone, Copy, Default)]
struct Alignment {
    new: usize,
    old: usize,
}

impl<'a> Suffixes<'a> {
    pub fn of(old: &'a [u8], search: Search) -> io::Result<Self> {
        let len = i32::try_from(old.len() + 1).map_err(|_| io::ErrorKind::FileTooLarge)? - 1;
        // The empty suffix sorts first.
        let mut sorted = vec![len; old.len() + 1];
        divsufsort::sort_in_place(old, &mut sorted[1..]);
        Ok(Self { old, sorted, search })
    }

    pub fn diff(&self, new: &[u8]) -> io::Result<Vec<u8>> {
        let (mut control, mut difference, mut extra) = (Vec::new(), Vec::new(), Vec::new());
        let mut current = Alignment::default();
        let mut from = 0;
        while current.new < new.len() {
            let (found, length) = self.next_alignment(new, from, current);
            let (kept, next) = self.divide(new, current, found);
            let pairs = new[current.new..][..kept].iter().zip(&self.old[current.old..]);
            difference.extend(pairs.map(|(new, old)| new.wrapping_sub(*old)));
            let unmatched = &new[current.new + kept..next.new];
            extra.extend_from_slice(unmatched);
            let seek = next.old as i64 - (current.old + kept) as i64;
            control.extend([kept as i64, unmatched.len() as i64, seek].map(number).as_flattened());
            (current, from) = (next, found.new + length);
        }
        let (control, difference) = (self.compress(&control)?, self.compress(&difference)?);
        let sizes = [control.len(), difference.len(), new.len()].map(|size| number(size as i64));
        Ok([&b"BSDIFF40"[..], sizes.as_flattened(), &control, &difference, &self.compress(&extra)?]
            .concat())
    }

    /// A decoder takes memory by the block size, so that is no larger than the data needs.
    fn compress(&self, data: &[u8]) -> io::Result<Vec<u8>> {
        // The first stage of bzip2 can grow its input by a quarter.
        let level =
            if self.search == Search::Original { 9 } else { (data.len() / 79_000 + 1).min(9) };
        let mut encoder = BzEncoder::new(Vec::new(), Compression::new(level as u32));
        encoder.write_all(data)?;
        encoder.finish()
    }

    /// The first exact match, with its length, that is clearly better than going on as `current`.
    /// Without one, the alignment is at the end of `new`.
    fn next_alignment(&self, new: &[u8], from: usize, current: Alignment) -> (Alignment, usize) {
        let agrees = |at: usize| self.old.get(at - current.new + current.old) == Some(&new[at]);
        let (mut at, mut place) = (from, 0);
        // `agreeing` counts the bytes of at..counted that `current` explains.
        let (mut counted, mut agreeing, mut near_misses) = (from, 0_isize, 0);
        while at < new.len() {
            let length;
            (place, length) = self.longest_match(&new[at..]);
            agreeing += (counted..at + length).filter(|&at| agrees(at)).count() as isize;
            counted = counted.max(at + length);
            let gain = length as isize - agreeing;
            near_misses += usize::from(length > LONG_MATCH);
            if gain == 0 && length > 0 {
                at += length;
                (counted, agreeing, near_misses) = (at, 0, 0);
            } else if gain > WORTH_A_RECORD as isize || near_misses > PATIENCE {
                return (Alignment { new: at, old: place }, length);
            } else {
                agreeing -= isize::from(agrees(at));
                at += 1;
            }
        }
        (Alignment { new: new.len(), old: place }, 0)
    }

    /// Shares the text between two alignments: how many bytes the first keeps,
    /// and the second moved back as far as it fits.
    fn divide(&self, new: &[u8], first: Alignment, second: Alignment) -> (usize, Alignment) {
        let between = &new[first.new..second.new];
        let equal = |(new, old): (&u8, &u8)| if new == old { 1 } else { -1 };
        let mut forward = best_prefix(between.iter().zip(&self.old[first.old..]).map(equal));
        let mut backward = 0;
        if second.new < new.len() {
            let before = self.old[..second.old].iter().rev();
            backward = best_prefix(between.iter().rev().zip(before).map(equal));
        }
        if let Some(disputed @ 1..) = (forward + backward).checked_sub(between.len()) {
            let start = forward - disputed;
            let to_first = best_prefix((0..disputed).map(|step| {
                let byte = between[start + step];
                isize::from(byte == self.old[first.old + start + step])
                    - isize::from(byte == self.old[second.old - backward + step])
            }));
            forward = start + to_first;
            backward -= to_first;
        }
        (forward, Alignment { new: second.new - backward, old: second.old - backward })
    }

    /// The place and length of the longest prefix of `text` that the old text has.
    fn longest_match(&self, text: &[u8]) -> (usize, usize) {
        let suffix = |rank: usize| &self.old[self.sorted[rank] as usize..];
        let (mut low, mut high) = (0, self.old.len());
        while high - low > 1 {
            let middle = low + (high - low) / 2;
            let (probe, common) = (suffix(middle), suffix(middle).len().min(text.len()));
            let lower = if self.search == Search::Original {
                probe[..common] < text[..common]
            } else {
                probe < text
            };
            if lower { low = middle } else { high = middle }
        }
        let [below, above] = [low, high].map(|rank| {
            let length = suffix(rank).iter().zip(text).take_while(|(a, b)| a == b).count();
            (self.sorted[rank] as usize, length)
        });
        if below.1 > above.1 { below } else { above }
    }
}

/// The length of the shortest prefix with the highest positive sum.
fn best_prefix(scores: impl Iterator<Item = isize>) -> usize {
    let (mut sum, mut best, mut length) = (0, 0, 0);
    for (index, score) in scores.enumerate() {
        sum += score;
        if sum > best {
            (best, length) = (sum, index + 1);
        }
    }
    length
}

/// Sign and magnitude, not two's complement.
fn number(value: i64) -> [u8; 8] {
    (value.unsigned_abs() | u64::from(value < 0) << 63).to_le_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::host::pack::diff::prove;

    #[test]
    fn patches_of_random_edits_apply() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..150 {
            let alphabet = random.u8(1..);
            let old: Vec<u8> = (0..random.usize(..1500)).map(|_| random.u8(..alphabet)).collect();
            let mut new = old.clone();
            for _ in 0..random.usize(..6) {
                let start = random.usize(..=new.len());
                let end = random.usize(start..=new.len().min(start + 200));
                let added: Vec<u8> = (0..random.usize(..30)).map(|_| random.u8(..)).collect();
                new.splice(start..end, added);
                let turn = random.usize(..=new.len());
                new.rotate_left(turn);
            }
            prove(&bsdiff(&old, &new).unwrap(), &old, &new, &[]).unwrap();
        }
    }

    #[test]
    fn either_side_may_be_empty_or_tiny() {
        let texts: [&[u8]; 4] = [b"", b"a", b"ab", b"bab"];
        for (old, new) in texts.iter().flat_map(|old| texts.map(|new| (old, new))) {
            prove(&bsdiff(old, new).unwrap(), old, new, &[]).unwrap();
        }
    }

    #[test]
    fn a_small_edit_makes_a_small_patch() {
        let mut old = vec![0; 100_000];
        fastrand::Rng::with_seed(2).fill(&mut old);
        let new = [&old[50_000..], b"inserted", &old[..50_000]].concat();
        assert!(bsdiff(&old, &new).unwrap().len() < 250);
    }
}
