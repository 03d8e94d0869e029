//! Where the syncs go, and what must be saved so that there can be few of them.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;

use super::intervals::Intervals;
use super::plan::{NEVER, Plan};
use super::record::Saved;
use super::state::Inherited;
use super::view::own_pieces;

/// Writing this many blocks to /cache takes about as long as a sync on eMMC.
const WORTH_A_SYNC: u64 = 64;
/// Keeps the journal small, so that its room is used again and again.
const MAX_SAVED_PER_BATCH: u64 = 4096;

/// Blocks to keep from before `overwriter` runs until `last_reader` is durable.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Save {
    pub overwriter: u32,
    pub blocks: Range<u32>,
    pub last_reader: u32,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Batch {
    pub steps: Range<u32>,
    pub saves: Vec<Save>,
}

/// What the remaining steps read of the blocks that they overwrite.
pub struct Needs {
    /// Sorted by overwriter; not in the journal yet.
    unsaved: Vec<Save>,
    /// The last reader and the size of each run that the journal has.
    held: Vec<(u32, u64)>,
}

impl Needs {
    /// Also sets the last reader of all that the journal has `held`.
    pub fn new(plan: &Plan<'_>, done: &[bool], inherited: &Inherited, held: &mut [Saved]) -> Self {
        let mut reads: Vec<Save> = (plan.steps.iter().filter(|step| !done[step.index as usize]))
            .flat_map(|step| own_pieces(step, inherited).map(|piece| (piece, step.index)))
            .filter(|(piece, _)| piece.overwriter != NEVER)
            .map(|(piece, last_reader)| Save {
                overwriter: piece.overwriter,
                blocks: piece.blocks(),
                last_reader,
            })
            .collect();
        reads.sort_unstable_by_key(|read| (read.overwriter, read.last_reader));
        held.iter_mut().for_each(|saved| saved.last_reader = None);

        let mut unsaved = Vec::new();
        for group in reads.chunk_by(|a, b| a.overwriter == b.overwriter) {
            let overwriter = group[0].overwriter;
            let mut last_readers = Intervals::default();
            group.iter().for_each(|read| last_readers.set(read.blocks.clone(), read.last_reader));
            let first = held.partition_point(|saved| saved.overwriter < overwriter);
            for saved in held[first..].iter_mut().take_while(|saved| saved.overwriter == overwriter)
            {
                saved.last_reader =
                    last_readers.get(saved.blocks()).filter_map(|(_, reader)| reader).max();
                last_readers.remove(saved.blocks());
            }
            if !done[overwriter as usize] {
                unsaved.extend(last_readers.iter().map(|(blocks, last_reader)| Save {
                    overwriter,
                    blocks,
                    last_reader,
                }));
            }
        }
        let held = held
            .iter()
            .filter_map(|saved| Some((saved.last_reader?, u64::from(saved.len))))
            .collect();
        Self { unsaved, held }
    }

    /// Splits the plan, holding at most `room` blocks where there is a choice. Also gives the most ever held.
    pub fn split(
        &self,
        plan: &Plan<'_>,
        done: &[bool],
        room: u64,
        sync_each: bool,
    ) -> (Vec<Batch>, u64) {
        let mut holding: BinaryHeap<_> = self.held.iter().copied().map(Reverse).collect();
        let mut held: u64 = self.held.iter().map(|(_, blocks)| blocks).sum();
        let (mut batches, mut peak, mut saved_by_batch) = (Vec::<Batch>::new(), held, 0);
        let mut unsaved = &self.unsaved[..];
        for step in
            plan.steps.iter().filter(|step| !done[step.index as usize] && !step.writes().is_empty())
        {
            let endangered;
            (endangered, unsaved) =
                unsaved.split_at(unsaved.partition_point(|save| save.overwriter <= step.index));
            let needed_from =
                |first| endangered.iter().filter(move |save| save.last_reader >= first);
            let cost = |first| needed_from(first).map(|save| save.blocks.len() as u64).sum::<u64>();

            let joins = batches.last().is_some_and(|batch| {
                let (joining, alone) = (cost(batch.steps.start), cost(step.index));
                let affordable = joining - alone <= WORTH_A_SYNC
                    && held + joining <= room
                    && saved_by_batch + joining <= MAX_SAVED_PER_BATCH.min(room / 2);
                !sync_each && step.waits_for() <= batch.steps.start && (joining == 0 || affordable)
            });
            if !joins {
                while let Some(&Reverse((last_reader, blocks))) = holding.peek()
                    && last_reader < step.index
                {
                    holding.pop();
                    held -= blocks;
                }
                batches.push(Batch { steps: step.index..step.index, saves: Vec::new() });
                saved_by_batch = 0;
            }
            let Some(batch) = batches.last_mut() else { continue };
            batch.steps.end = step.index + 1;
            for save in needed_from(batch.steps.start) {
                let blocks = save.blocks.len() as u64;
                holding.push(Reverse((save.last_reader, blocks)));
                (held, saved_by_batch) = (held + blocks, saved_by_batch + blocks);
                batch.saves.push(save.clone());
            }
            peak = peak.max(held);
        }
        (batches, peak)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::block::TransferList;

    /// The first step of each batch, and the most blocks held.
    fn split(commands: &str, room: u64) -> (Vec<u32>, u64) {
        let list = TransferList::parse(format!("2\n1\n0\n0\n{commands}").as_bytes()).unwrap();
        let plan = Plan::new(&list).unwrap();
        let done = vec![false; plan.steps.len()];
        let (batches, peak) =
            Needs::new(&plan, &done, &Inherited::new(), &mut []).split(&plan, &done, room, false);
        (batches.iter().map(|batch| batch.steps.start).collect(), peak)
    }

    #[test]
    fn small_sources_are_saved_and_large_ones_waited_for() {
        let chain = |n: u32| {
            format!("move 2,0,{n} {n} 2,{n},{0}\nmove 2,{n},{0} {n} 2,{0},{1}", 2 * n, 3 * n)
        };
        assert_eq!(split(&chain(2), 1000), (vec![0], 2));
        assert_eq!(split(&chain(2), 0), (vec![0, 1], 0));
        assert_eq!(split(&chain(100), 1000), (vec![0, 1], 0));
    }

    #[test]
    fn only_the_overwritten_part_of_a_stash_or_overlap_is_saved() {
        assert_eq!(split("stash 0 2,0,9\nzero 2,0,3\nmove 2,20,29 9 - 0:2,0,9", 0).1, 3);
        assert_eq!(split("move 2,0,5 5 2,3,8", 0), (vec![0], 2));
    }

    #[test]
    fn a_step_waits_for_the_writer_of_its_blocks() {
        assert_eq!(
            split("new 2,0,1\nnew 2,5,6\nmove 2,2,3 1 2,0,1\nzero 2,2,3", 1000).0,
            [0, 2, 3]
        );
    }
}
