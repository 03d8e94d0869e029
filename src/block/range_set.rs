//! Lists of block ranges, in the order that their data has.

use std::fmt;
use std::ops::Range;

use super::BLOCK;
use crate::text;

const MAX_BLOCK: u32 = i32::MAX as u32;
const MAX_NUMBERS: usize = 2_000_000;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum RangeError {
    #[error("\"{0}\" in a range set is not a block number")]
    NotANumber(String),
    #[error(
        "a range set promises {promised} numbers and has {found}; it needs an even count above 0"
    )]
    Count { promised: u32, found: usize },
    #[error("the range {0},{1} is empty or runs backwards")]
    Backwards(u32, u32),
    #[error("a range set has {0} numbers; the limit is {MAX_NUMBERS}")]
    TooLong(usize),
}

/// Never sorted or merged: order and repeats matter.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RangeSet(Box<[Range<u32>]>);

impl RangeSet {
    pub fn parse(set: &[u8]) -> Result<Self, RangeError> {
        let found = memchr::memchr_iter(b',', set).count();
        if found > MAX_NUMBERS {
            return Err(RangeError::TooLong(found));
        }
        let mut numbers = set.split(|&byte| byte == b',').map(|word| {
            text::decimal(word.trim_ascii())
                .filter(|&block| block <= MAX_BLOCK)
                .ok_or_else(|| RangeError::NotANumber(text::excerpt(word)))
        });
        let promised = numbers.next().unwrap_or(Ok(0))?;
        let bounds = numbers.collect::<Result<Vec<u32>, _>>()?;
        if promised == 0 || promised % 2 == 1 || bounds.len() != promised as usize {
            return Err(RangeError::Count { promised, found: bounds.len() });
        }
        let range = |&[start, end]: &[u32; 2]| {
            if start < end { Ok(start..end) } else { Err(RangeError::Backwards(start, end)) }
        };
        bounds.as_chunks().0.iter().map(range).collect()
    }

    pub fn ranges(&self) -> &[Range<u32>] {
        &self.0
    }

    pub fn blocks(&self) -> u64 {
        self.0.iter().map(|range| range.len() as u64).sum()
    }

    pub fn bytes(&self) -> u64 {
        self.blocks() * BLOCK
    }

    /// One past the highest block.
    pub fn end(&self) -> u32 {
        self.0.iter().map(|range| range.end).max().unwrap_or(0)
    }
}

/// The ranges must not be empty.
impl FromIterator<Range<u32>> for RangeSet {
    fn from_iter<I: IntoIterator<Item = Range<u32>>>(ranges: I) -> Self {
        Self(ranges.into_iter().collect())
    }
}

/// As a transfer list writes it.
impl fmt::Display for RangeSet {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}", self.0.len() * 2)?;
        self.0.iter().try_for_each(|range| write!(formatter, ",{},{}", range.start, range.end))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn order_is_kept() {
        let set = RangeSet::parse(b"4,10,12,3,4").unwrap();
        assert_eq!((set.ranges(), set.blocks(), set.end()), (&[10..12, 3..4][..], 3, 12));
        assert_eq!(set.to_string(), "4,10,12,3,4");
    }

    #[test]
    fn malformed_sets_are_refused() {
        assert_eq!(RangeSet::parse(b"4,1,2"), Err(RangeError::Count { promised: 4, found: 2 }));
        assert_eq!(RangeSet::parse(b"0"), Err(RangeError::Count { promised: 0, found: 0 }));
        assert_eq!(RangeSet::parse(b"2,5,5"), Err(RangeError::Backwards(5, 5)));
        assert_eq!(
            RangeSet::parse(b"2,0,2147483648"),
            Err(RangeError::NotANumber("2147483648".into()))
        );
    }
}
