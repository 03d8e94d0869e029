//! Which steps are left to do. Saved state only suggests an answer; the blocks decide.

use std::sync::RwLock;

use super::error::check_end;
use super::journal::{Committed, Shelf, Store};
use super::list::Transfer;
use super::plan::{Plan, Step};
use super::record::Record;
use super::state::{Inherited, OpenJournal, State};

use super::view::{Reader, View};
use super::{Action, BLOCK, Error, RangeSet};
use crate::device::{Device, File, Kind};
use crate::hash::Sha1;

pub struct Start {
    /// For each step.
    pub done: Vec<bool>,
    /// The journal to go on with, if `shelf` has its file.
    pub last: Committed,
    pub shelf: RwLock<Shelf>,
    pub inherited: Inherited,
    /// An earlier run may have written part of the result.
    pub resuming: bool,
}

pub struct Survey<'a> {
    pub device: &'a dyn Device,
    pub partition: &'a dyn File,
    pub plan: &'a Plan<'a>,
    pub state: &'a State<'a>,
    pub retry: bool,
    /// The partition will be made larger before anything is written to it.
    pub will_grow: bool,
}

impl Survey<'_> {
    /// With `thorough`, every hash is checked, even on a partition that shows no sign of an earlier run.
    pub fn find_start(&self, thorough: bool) -> Result<Start, Error> {
        let list = self.plan.list;
        let marker = self.state.marker(list.hash)?;
        let resuming = self.retry || marker.is_some() || self.state.was_interrupted()?;
        let mut start = self.fresh(resuming);
        if self.plan.transfers().next().is_none() && self.plan.can_restart() {
            return self.check_bounds(&start).map(|()| start);
        }
        if let Some(marker) = &marker
            && !self.plan.hashes_tell_progress()
            && self.final_witness()? == Some(marker.witness.targets)
        {
            return Ok(self.continuing(marker.clone()));
        }
        if list.has_hashes() {
            start.inherited = self.state.inherited()?;
        }
        let journal = self.state.journal(list.hash)?;
        let result = match list.has_hashes() {
            true => self.by_hashes(start, journal, thorough),
            false => self.by_witness(start, journal, marker.as_ref().filter(|_| self.retry)),
        };
        match (result, marker) {
            // The script may have changed the partition after the update and before the cut.
            (Err(error), Some(marker)) if error.is_mismatch() && self.retry => {
                log::info!(
                    "this update finished earlier, and the partition changed since: {error}"
                );
                Ok(Start { done: vec![true; self.plan.steps.len()], ..self.continuing(marker) })
            }
            (result, _) => result,
        }
    }

    fn fresh(&self, resuming: bool) -> Start {
        Start {
            done: vec![false; self.plan.steps.len()],
            last: Committed { record: Record::start(self.plan.list.hash), chain: Vec::new() },
            shelf: RwLock::new(Shelf { store: Store::Memory(Vec::new()), saved: Vec::new() }),
            inherited: Inherited::new(),
            resuming,
        }
    }

    /// Repeatable steps stay to do: nothing vouches for them, and the new data may differ this time.
    fn continuing(&self, record: Record) -> Start {
        let done = self
            .plan
            .steps
            .iter()
            .map(|step| step.index < record.position && !step.is_repeatable())
            .collect();
        Start { done, last: Committed { record, chain: Vec::new() }, ..self.fresh(true) }
    }

    fn with_journal(&self, (file, last): OpenJournal) -> Start {
        let shelf =
            RwLock::new(Shelf { store: Store::File(file), saved: last.record.saved.clone() });
        Start { shelf, last: last.clone(), ..self.continuing(last.record) }
    }

    fn by_hashes(
        &self,
        fresh: Start,
        journal: Option<OpenJournal>,
        thorough: bool,
    ) -> Result<Start, Error> {
        let mut first_failure = None;
        if let Some(journal) = journal {
            match self.check_hashes(Start {
                inherited: fresh.inherited.clone(),
                ..self.with_journal(journal)
            }) {
                // The partition may have been flashed again since.
                Err(error) if error.is_mismatch() => first_failure = Some(error),
                other => return other,
            }
        }
        let untouched = !thorough
            && !fresh.resuming
            && self.check_bounds(&fresh).is_ok()
            && !self
                .plan
                .transfers()
                .next()
                .map_or(Ok(false), |(step, transfer)| self.has_result(step, transfer))?;
        if untouched {
            Ok(fresh)
        } else {
            self.check_hashes(fresh).map_err(|error| first_failure.unwrap_or(error))
        }
    }

    /// Marks the transfers that are done, and makes sure that the others have their sources.
    fn check_hashes(&self, mut start: Start) -> Result<Start, Error> {
        let reader = Reader {
            device: self.device,
            partition: self.partition,
            shelf: &start.shelf,
            inherited: &start.inherited,
        };
        let position = start.last.record.position;
        let mut first_left = u32::MAX;
        for step in self.plan.steps.iter().filter(|step| !step.writes().is_empty()) {
            let done = &mut start.done[step.index as usize];
            match step.transfer() {
                Some(transfer)
                    if step.index < position
                        && step.lasting
                        && !self.has_result(step, transfer)? =>
                {
                    return Err(Error::ChangedSinceCut.in_command(step.command));
                }
                Some(transfer) if step.index >= position => {
                    *done = step.writes_after <= first_left && self.has_result(step, transfer)?;
                    // A source that is yet to be written gets its check when the step runs.
                    if !*done && step.reads_after <= first_left {
                        self.check_source(reader, step, transfer)
                            .map_err(|error| error.in_command(step.command))?;
                    }
                    start.resuming |= *done;
                }
                _ => {}
            }
            if !*done {
                first_left = first_left.min(step.index);
            }
        }
        self.check_bounds(&start).map(|()| start)
    }

    fn has_result(&self, step: &Step<'_>, transfer: &Transfer) -> Result<bool, Error> {
        let target = View::of_ranges(self.partition, step.writes());
        let inside = u64::from(target.end_on_partition()) <= self.blocks()?;
        Ok(inside && Some(Sha1::of_source(&target)?) == transfer.hashes.map(|hashes| hashes.target))
    }

    fn check_source(
        &self,
        reader: Reader<'_>,
        step: &Step<'_>,
        transfer: &Transfer,
    ) -> Result<(), Error> {
        let source = reader.source(step)?;
        check_end(source.end_on_partition(), self.blocks()?)?;
        match (Sha1::of_source(&source)?, transfer.hashes) {
            (actual, Some(hashes)) if actual != hashes.source => {
                Err(Error::WrongSource { actual, expected: hashes.source })
            }
            _ => Ok(()),
        }
    }

    fn by_witness(
        &self,
        fresh: Start,
        journal: Option<OpenJournal>,
        marker: Option<&Record>,
    ) -> Result<Start, Error> {
        let earlier = journal.as_ref().map(|(_, last)| &last.record).or(marker);
        let Some(&Record { position, witness, .. }) = earlier else {
            return self.check_bounds(&fresh).map(|()| fresh);
        };
        let start = match journal {
            Some(journal) if self.has_targets(position, witness)? => self.with_journal(journal),
            // It has been flashed back to the old build.
            _ if self.has_sources(position, witness)? => fresh,
            _ => return Err(Error::ChangedSinceCut),
        };
        self.check_bounds(&start).map(|()| start)
    }

    /// Only what is left must fit: a dynamic partition may have shrunk since its update.
    fn check_bounds(&self, start: &Start) -> Result<(), Error> {
        let finished = self.plan.transfers().next().is_some()
            && self.plan.transfers().all(|(step, _)| start.done[step.index as usize]);
        let can_grow = self.will_grow || self.partition.kind() == Kind::File;
        let blocks = self.blocks()?;
        for step in self.plan.steps.iter().filter(|step| !start.done[step.index as usize]) {
            let read_end = step.reads.iter().map(|piece| piece.blocks().end).max().unwrap_or(0);
            let end = match &step.command.action {
                Action::Stash { source, .. } if !finished && !can_grow => source.end(),
                Action::Erase(_) if finished => 0,
                _ if can_grow && step.reads_after > 0 => 0,
                _ if can_grow => read_end,
                action => read_end.max(action.target().map_or(0, RangeSet::end)),
            };
            check_end(end, blocks).map_err(|error| error.in_command(step.command))?;
            let pieces: u64 = step.reads.iter().map(|piece| u64::from(piece.len)).sum();
            if start.inherited.is_empty()
                && step.transfer().is_some_and(|transfer| pieces < transfer.source_blocks.into())
            {
                return Err(Error::NoStash.in_command(step.command));
            }
        }
        Ok(())
    }

    pub fn blocks(&self) -> Result<u64, Error> {
        Ok(self.partition.size()? / BLOCK)
    }
}
