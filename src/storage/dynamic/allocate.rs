//! Growing and shrinking a logical partition without moving what it holds.

use std::ops::Range;

use super::layout::{Layout, Partition, Run, SECTOR};

impl Partition {
    pub(super) fn shrink_to(&mut self, mut left: u64) {
        self.runs.retain_mut(|run| {
            let (Run::Linear { sectors, .. } | Run::Zero { sectors }) = run;
            *sectors = left.min(*sectors);
            left -= *sectors;
            *sectors > 0
        });
    }

    /// The disk and sector that would continue the last extent.
    fn end(&self) -> Option<(usize, u64)> {
        match *self.runs.last()? {
            Run::Linear { disk, first_sector, sectors } => Some((disk, first_sector + sectors)),
            Run::Zero { .. } => None,
        }
    }

    fn append(&mut self, disk: usize, first_sector: u64, count: u64) {
        let is_adjacent = self.end() == Some((disk, first_sector));
        match self.runs.last_mut() {
            Some(Run::Linear { sectors, .. }) if is_adjacent => *sectors += count,
            _ => self.runs.push(Run::Linear { disk, first_sector, sectors: count }),
        }
    }
}

impl Layout {
    /// Takes free space in order of disk and address. Each new extent starts on an alignment boundary.
    pub(super) fn grow(&mut self, index: usize, sectors: u64) -> Result<(), String> {
        let block = u64::from(self.geometry.block_size) / SECTOR;
        let end = self.partitions[index].end();
        let mut offers = Vec::new();
        for (disk, entry) in self.disks.iter().enumerate() {
            let alignment = (u64::from(entry.alignment) / SECTOR).max(1);
            for gap in self.gaps(disk) {
                let boundary = gap.start.next_multiple_of(alignment).min(gap.end);
                // Nobody else could use the sectors between our last extent and the next boundary.
                if end == Some((disk, gap.start)) {
                    offers.insert(0, (disk, gap.start..boundary));
                }
                offers.push((disk, boundary..gap.end));
            }
        }
        let mut missing = sectors;
        for (disk, offer) in offers {
            let count = missing.min((offer.end - offer.start) / block * block);
            if count > 0 {
                self.partitions[index].append(disk, offer.start, count);
                missing -= count;
            }
        }
        match missing {
            0 => Ok(()),
            _ => Err(format!(
                "it needs {} more bytes, but {} are free",
                sectors * SECTOR,
                (sectors - missing) * SECTOR
            )),
        }
    }

    /// The unused sectors of a disk, in order.
    fn gaps(&self, wanted: usize) -> Vec<Range<u64>> {
        let runs = self.partitions.iter().flat_map(|partition| &partition.runs);
        let on_this_disk = runs.filter_map(|run| match *run {
            Run::Linear { disk, first_sector, sectors } if disk == wanted => {
                Some((first_sector, first_sector + sectors))
            }
            _ => None,
        });
        let end = self.disks[wanted].size / SECTOR;
        let mut used: Vec<_> = on_this_disk.chain([(end, end)]).collect();
        used.sort_unstable();
        let mut next = self.disks[wanted].first_sector;
        let mut gaps = Vec::new();
        for (start, end) in used {
            gaps.extend((next < start).then_some(next..start));
            next = next.max(end);
        }
        gaps
    }
}
