//! Running the batches: workers prepare transfers ahead, and this thread writes them in order.

use std::io::{self, BufRead, Write};

use super::batches::Batch;
use super::journal::Journal;
use super::list::{Action, TreeCommand};
use super::order::{Order, Turn};
use super::plan::{Plan, Step};
use super::record::Witness;
use super::transfer::{Outcome, Work};
use super::view::Reader;
use super::writer::Writer;
use super::{BLOCK, Error};
use crate::parallel::{Backlog, Buffer, Buffers, Tuning, Workers};
use crate::source::{CHUNK, Source, at_most, pour};

/// What happens between two batches.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Checkpoints {
    /// Nothing needs to be durable before the end, or nothing can be.
    None,
    /// The list's hashes tell what is done, so the journal is written only to save blocks.
    WhenSaving,
    Always,
}

impl Checkpoints {
    pub fn of(plan: &Plan<'_>) -> Self {
        if plan.can_restart() && (plan.writes_once() || plan.transfers().next().is_none()) {
            Self::None
        } else if plan.hashes_tell_progress() {
            Self::WhenSaving
        } else {
            Self::Always
        }
    }
}

pub struct Execution<'a, 'w> {
    pub order: &'a Order<'a>,
    pub done: &'a [bool],
    pub reader: Reader<'a>,
    pub patches: &'a dyn Source,
    pub tuning: Tuning,
    pub checkpoints: Checkpoints,
    pub journal: Journal<'a>,
    pub writer: Writer<'w>,
    pub witness: Witness,
}

/// The transfers that are being prepared.
struct Ahead<'a> {
    /// Keyed by index.
    backlog: Backlog<'a, u32, Result<Outcome<Buffer>, Error>>,
    buffers: Buffers,
    /// The first turn not yet looked at.
    next: Turn,
}

impl<'a> Execution<'a, '_> {
    /// Leaves the last batch to be synced.
    pub fn run(
        &mut self,
        batches: &[Batch],
        workers: Workers<'a>,
        new_data: &mut dyn BufRead,
    ) -> Result<(), Error> {
        let buffers = Buffers::new(self.tuning.buffer);
        let mut ahead = Ahead { backlog: Backlog::new(workers), buffers, next: 0 };
        let mut batches = batches.iter().enumerate().peekable();
        for (turn, step) in (0..).zip(&self.order.steps) {
            self.look_ahead(&mut ahead, turn);
            if let Some((number, batch)) = batches.next_if(|(_, batch)| batch.first == turn) {
                self.checkpoint(batch, number == 0)?;
            }
            let result = match self.done[step.index as usize] {
                true => self.skip(step, new_data),
                false => self.perform(step, &mut ahead, new_data),
            };
            result.map_err(|error| error.in_command(step.command))?;
        }
        Ok(())
    }

    fn work(&self, step: &'a Step<'a>) -> Option<Work<'a>> {
        Some(Work { reader: self.reader, patches: self.patches, step, transfer: step.transfer()? })
    }

    /// Steps before the turn `written` are on the partition.
    fn look_ahead(&self, ahead: &mut Ahead<'a>, written: Turn) {
        ahead.next = ahead.next.max(written);
        while let Some(step) = self.order.steps.get(ahead.next as usize) {
            if let Some(work) = self.work(step).filter(|_| !self.done[step.index as usize])
                && let [source, target] = work.buffer_sizes()
                && self.tuning.fits(source + target)
            {
                if self.order.waits_for(step) > written || !ahead.backlog.has_room() {
                    break;
                }
                let (Some(target), Some(source)) =
                    (ahead.buffers.take(target), ahead.buffers.take(source))
                else {
                    break;
                };
                ahead.backlog.push(step.index, move || work.prepare(source, target));
            }
            ahead.next += 1;
        }
    }

    fn checkpoint(&mut self, batch: &Batch, first: bool) -> Result<(), Error> {
        let dirty = !first && (self.checkpoints != Checkpoints::None || self.tuning.sync_each);
        if self.checkpoints == Checkpoints::Always || !batch.saves.is_empty() {
            self.journal.commit(batch, self.witness, self.reader.partition, dirty)?;
        } else if dirty {
            self.reader.partition.sync()?;
        }
        Ok(())
    }

    fn skip(&mut self, step: &Step<'_>, new_data: &mut dyn BufRead) -> Result<(), Error> {
        if let Action::New(target) = &step.command.action {
            pour(new_data, target.bytes(), &mut io::sink())?;
        }
        self.writer.pass(counted_bytes(step));
        Ok(())
    }

    fn perform(
        &mut self,
        step: &'a Step<'a>,
        ahead: &mut Ahead<'a>,
        new_data: &mut dyn BufRead,
    ) -> Result<(), Error> {
        if let Some(work) = self.work(step) {
            return self.transfer(work, ahead.backlog.take(&step.index).transpose()?);
        }
        match &step.command.action {
            Action::New(target) => {
                pour(new_data, target.bytes(), &mut self.writer.over(target.ranges()))?
            }
            Action::Zero(target) => {
                let zeros = vec![0; at_most(target.bytes(), CHUNK)];
                let mut output = self.writer.over(target.ranges());
                for offset in (0..target.bytes()).step_by(CHUNK) {
                    output.write_all(&zeros[..at_most(target.bytes() - offset, CHUNK)])?;
                }
            }
            Action::Erase(_) => self.erase(step),
            Action::HashTree(command) => self.hash_tree(step, command)?,
            Action::Transfer(_) | Action::Stash { .. } | Action::Free(_) => {}
        }
        Ok(())
    }

    fn transfer(&mut self, work: Work<'_>, prepared: Option<Outcome<Buffer>>) -> Result<(), Error> {
        let mut output = self.writer.over(work.step.writes());
        let outcome = match prepared {
            None => work.stream(&mut output)?,
            Some(Outcome::AlreadyDone) => Outcome::AlreadyDone,
            Some(Outcome::Made(result, witness)) => {
                Outcome::Made(output.write_all(&result)?, witness)
            }
        };
        match outcome {
            Outcome::AlreadyDone => self.writer.pass(counted_bytes(work.step)),
            Outcome::Made((), witness) => self.witness.add(witness),
        }
        Ok(())
    }

    /// Only advice to the flash, so it cannot fail.
    fn erase(&self, step: &Step<'_>) {
        for blocks in &step.discards {
            let (offset, len) = (u64::from(blocks.start) * BLOCK, blocks.len() as u64 * BLOCK);
            if let Err(error) = self.reader.partition.discard(offset, len, false) {
                log::info!("erase is skipped: {error}");
                break;
            }
        }
    }

    fn hash_tree(&self, step: &Step<'_>, command: &TreeCommand) -> Result<(), Error> {
        let first_block = command.target.ranges().first().map_or(0, |range| range.start);
        Ok(command.tree.write(
            &self.reader.source(step)?,
            self.reader.partition,
            first_block.into(),
        )?)
    }
}

/// A step's share of the progress.
pub fn counted_bytes(step: &Step<'_>) -> u64 {
    match &step.command.action {
        Action::Erase(_) | Action::HashTree(_) => 0,
        action => action.target().map_or(0, super::RangeSet::bytes),
    }
}
