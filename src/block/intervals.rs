//! A number for each block, stored by ranges.

use std::collections::BTreeMap;
use std::ops::Range;

/// From the start of each range to its end and its value.
#[derive(Default)]
pub struct Intervals(BTreeMap<u32, (u32, u32)>);

impl Intervals {
    pub fn set(&mut self, range: Range<u32>, value: u32) {
        self.remove(range.clone());
        self.0.insert(range.start, (range.end, value));
    }

    pub fn remove(&mut self, range: Range<u32>) {
        while let Some((&start, &(end, value))) = self.0.range(..range.end).next_back()
            && end > range.start
        {
            self.0.remove(&start);
            if end > range.end {
                self.0.insert(range.end, (end, value));
            }
            if start < range.start {
                self.0.insert(start, (range.start, value));
            }
        }
    }

    /// Cuts `range` wherever the value changes; `None` marks blocks that have none.
    pub fn get(&self, mut range: Range<u32>) -> impl Iterator<Item = (Range<u32>, Option<u32>)> {
        std::iter::from_fn(move || {
            if range.is_empty() {
                return None;
            }
            let (end, value) = match self.0.range(..=range.start).next_back() {
                Some((_, &(end, value))) if end > range.start => (end, Some(value)),
                _ => {
                    (self.0.range(range.start..).next().map_or(u32::MAX, |(&start, _)| start), None)
                }
            };
            let part = range.start..end.min(range.end);
            range.start = part.end;
            Some((part, value))
        })
    }

    /// The ranges that have a value, in order.
    pub fn iter(&self) -> impl Iterator<Item = (Range<u32>, u32)> {
        self.0.iter().map(|(&start, &(end, value))| (start..end, value))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_an_array() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut intervals, mut array) = (Intervals::default(), [None; 40]);
        for value in 0..500 {
            let start = random.u32(0..39);
            let range = start..random.u32(start + 1..=40);
            let value = random.bool().then_some(value);
            array[range.start as usize..range.end as usize].fill(value);
            match value {
                Some(value) => intervals.set(range, value),
                None => intervals.remove(range),
            }
            let spread: Vec<_> =
                intervals.get(3..40).flat_map(|(part, value)| part.map(move |_| value)).collect();
            assert_eq!(spread, array[3..]);
        }
    }
}
