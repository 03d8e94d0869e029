//! Where the syncs go, and what must be saved so that there can be few of them.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::needs::{Needs, Save, blocks_in};
use super::order::{Order, Turn};
use super::plan::Step;
use crate::parallel::Tuning;

/// Keeps the journal small, so that its room is used again and again.
const MAX_SAVED_PER_BATCH: u64 = 4096;
/// A commit takes the saves of later batches until they cost this many times its sync.
const SAVED_AHEAD_PER_SYNC: u64 = 16;

/// The steps between two syncs of the partition.
#[derive(Debug, PartialEq, Eq)]
pub struct Batch {
    pub first: Turn,
    /// Every step before this index is in an earlier batch, or has nothing to do.
    pub position: u32,
    /// To be durable before it begins.
    pub saves: Vec<Save>,
    /// The blocks that the journal holds while it runs.
    pub held: u64,
}

/// Splits the steps that are left, holding at most `room` blocks where there is a choice.
pub fn split(
    order: &Order<'_>,
    done: &[bool],
    needs: &Needs,
    room: u64,
    tuning: Tuning,
) -> Vec<Batch> {
    let mut left = order.steps.clone();
    left.retain(|step| !done[step.index as usize] && !step.writes().is_empty());
    let mut splitter = Splitter::new(order, needs, room, tuning);
    left.chunk_by(|one, next| order.in_one_wave(one, next)).for_each(|wave| splitter.add(wave));

    let mut position = u32::MAX;
    for batch in splitter.batches.iter_mut().rev() {
        position = position.min(batch.position);
        batch.position = position;
    }
    splitter.batches
}

/// Lets batches share a commit. The list must write no block twice, so that blocks can be saved early.
pub fn save_ahead(batches: &mut [Batch], room: u64, tuning: Tuning) {
    let mut committing: Option<(&mut Batch, u64)> = None;
    for batch in batches.iter_mut().filter(|batch| !batch.saves.is_empty()) {
        let blocks = blocks_in(&batch.saves);
        match &mut committing {
            Some((earlier, saved))
                if *saved + blocks <= SAVED_AHEAD_PER_SYNC * tuning.sync_cost
                    && earlier.held + blocks <= room =>
            {
                earlier.saves.append(&mut batch.saves);
                earlier.held += blocks;
                *saved += blocks;
            }
            _ => committing = Some((batch, blocks)),
        }
    }
}

struct Splitter<'a> {
    order: &'a Order<'a>,
    room: u64,
    tuning: Tuning,
    /// Those of the steps still to come.
    unsaved: &'a [Save],
    /// The last reader and the size of each run in the journal.
    holding: BinaryHeap<Reverse<(Turn, u64)>>,
    held: u64,
    saved_by_batch: u64,
    batches: Vec<Batch>,
}

impl<'a> Splitter<'a> {
    fn new(order: &'a Order<'a>, needs: &'a Needs, room: u64, tuning: Tuning) -> Self {
        let holding: BinaryHeap<_> = (needs.held.iter())
            .filter_map(|saved| Some(Reverse((saved.last_reader?, u64::from(saved.len)))))
            .collect();
        let held = holding.iter().map(|Reverse((_, blocks))| blocks).sum();
        let unsaved = &needs.unsaved;
        Self { order, room, tuning, unsaved, holding, held, saved_by_batch: 0, batches: Vec::new() }
    }

    fn add(&mut self, wave: &[&Step<'_>]) {
        let mut needs_sync = self.is_worth_a_sync(wave);
        for step in wave {
            let (turn, endangered) = (self.order.turn_of(step.index), self.endangered_until(step));
            self.unsaved = &self.unsaved[endangered.len()..];
            if std::mem::take(&mut needs_sync) || !self.can_join(step, endangered) {
                self.begin_batch(turn);
            }
            let Some(batch) = self.batches.last_mut() else { continue };
            for save in read_from(batch.first, endangered) {
                let blocks = save.blocks.len() as u64;
                self.holding.push(Reverse((save.last_reader, blocks)));
                self.held += blocks;
                self.saved_by_batch += blocks;
                batch.saves.push(save.clone());
            }
            (batch.position, batch.held) = (batch.position.min(step.index), self.held);
        }
    }

    /// What the steps to come overwrite, up to and with `last`.
    fn endangered_until(&self, last: &Step<'_>) -> &'a [Save] {
        let turn = self.order.turn_of(last.index);
        let count = self.unsaved.partition_point(|it| self.order.turn_of(it.overwriter) <= turn);
        &self.unsaved[..count]
    }

    /// Whether a sync before the wave costs less than the copies that it makes needless.
    fn is_worth_a_sync(&self, wave: &[&Step<'_>]) -> bool {
        let (Some(batch), Some(first), Some(last)) =
            (self.batches.last(), wave.first(), wave.last())
        else {
            return false;
        };
        let cost = |turn| blocks_in(read_from(turn, self.endangered_until(last)));
        cost(batch.first) - cost(self.order.turn_of(first.index)) > self.tuning.sync_cost
    }

    fn can_join(&self, step: &Step<'_>, endangered: &[Save]) -> bool {
        self.batches.last().is_some_and(|batch| {
            let blocks = blocks_in(read_from(batch.first, endangered));
            let fits = self.held + blocks <= self.room
                && self.saved_by_batch + blocks <= MAX_SAVED_PER_BATCH.min(self.room / 2);
            !self.tuning.sync_each
                && self.order.waits_for(step) <= batch.first
                && (blocks == 0 || fits)
        })
    }

    fn begin_batch(&mut self, first: Turn) {
        while let Some(&Reverse((last_reader, blocks))) = self.holding.peek()
            && last_reader < first
        {
            self.holding.pop();
            self.held -= blocks;
        }
        self.batches.push(Batch { first, position: u32::MAX, saves: Vec::new(), held: 0 });
        self.saved_by_batch = 0;
    }
}

/// Those that are still read at `turn` or later.
fn read_from(turn: Turn, saves: &[Save]) -> impl Iterator<Item = &Save> {
    saves.iter().filter(move |save| save.last_reader >= turn)
}
