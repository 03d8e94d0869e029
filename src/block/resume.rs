//! Which steps are left to do. Saved state only suggests an answer; the blocks decide.

use std::sync::RwLock;

use super::journal::{Committed, Shelf, Store};
use super::list::Transfer;
use super::plan::{Plan, Step};
use super::record::{Record, Witness};
use super::state::{Inherited, OpenJournal, State};
use super::transfer::crc_of;
use super::view::{Reader, View};
use super::{BLOCK, Error};
use crate::device::{Device, File, Kind};
use crate::hash::Sha1;
use crate::source::Source;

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
            && self.needs_marker()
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

    /// Whether the list's own hashes cannot show that it has been run to its end.
    pub fn needs_marker(&self) -> bool {
        !(self.plan.list.has_hashes() && self.plan.writes_once())
    }

    /// What the marker of a finished update holds; `None` if the partition is too small for that.
    pub fn final_witness(&self) -> Result<Option<u64>, Error> {
        if self.plan.writes_once() {
            return self.sum(u32::MAX, Self::target_witness);
        }
        let steps = self.plan.steps.iter().filter(|step| step.discards.is_empty());
        let written = View::of_ranges(
            self.partition,
            &steps.flat_map(Step::writes).cloned().collect::<Vec<_>>(),
        );
        Ok(self.crc_within(&written)?.map(u64::from))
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
        self.check_end(source.end_on_partition())?;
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
            Some(journal) if self.sum(position, Self::target_witness)? == Some(witness.targets) => {
                self.with_journal(journal)
            }
            // It has been flashed back to the old build.
            _ if self.sum(position, Self::source_witness)? == Some(witness.sources) => fresh,
            _ => return Err(Error::ChangedSinceCut),
        };
        self.check_bounds(&start).map(|()| start)
    }

    /// Adds up `term` for the transfers before `position`.
    fn sum(
        &self,
        position: u32,
        term: fn(&Self, &Step<'_>) -> Result<Option<u64>, Error>,
    ) -> Result<Option<u64>, Error> {
        let mut sum = 0u64;
        for (step, _) in self.plan.transfers().take_while(|(step, _)| step.index < position) {
            let Some(term) = term(self, step)? else { return Ok(None) };
            sum = sum.wrapping_add(term);
        }
        Ok(Some(sum))
    }

    fn target_witness(&self, step: &Step<'_>) -> Result<Option<u64>, Error> {
        Ok(self
            .crc_within(&View::of_ranges(self.partition, step.writes()))?
            .map(|crc| Witness::of(step, 0, crc).targets))
    }

    fn source_witness(&self, step: &Step<'_>) -> Result<Option<u64>, Error> {
        let ranges: Vec<_> = step.reads.iter().map(|piece| piece.blocks()).collect();
        Ok(self
            .crc_within(&View::of_ranges(self.partition, &ranges))?
            .map(|crc| Witness::of(step, crc, 0).sources))
    }

    fn crc_within(&self, view: &View<'_>) -> Result<Option<u32>, Error> {
        let inside = u64::from(view.end_on_partition()) <= self.blocks()?;
        Ok(inside.then(|| crc_of(view as &dyn Source)).transpose()?)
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
                super::Action::Stash { source, .. } if !finished && !can_grow => source.end(),
                super::Action::Erase(_) if finished => 0,
                _ if can_grow => {
                    if step.reads_after == 0 {
                        read_end
                    } else {
                        0
                    }
                }
                action => read_end.max(action.target().map_or(0, super::RangeSet::end)),
            };
            if u64::from(end) > blocks {
                return Err(Error::BeyondDevice { end, blocks }.in_command(step.command));
            }
            let pieces: u64 = step.reads.iter().map(|piece| u64::from(piece.len)).sum();
            if start.inherited.is_empty()
                && step.transfer().is_some_and(|transfer| pieces < transfer.source_blocks.into())
            {
                return Err(Error::NoStash.in_command(step.command));
            }
        }
        Ok(())
    }

    fn check_end(&self, end: u32) -> Result<(), Error> {
        match self.blocks()? {
            blocks if u64::from(end) > blocks => Err(Error::BeyondDevice { end, blocks }),
            _ => Ok(()),
        }
    }

    fn blocks(&self) -> Result<u64, Error> {
        Ok(self.partition.size()? / BLOCK)
    }
}
