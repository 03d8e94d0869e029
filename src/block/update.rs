//! A block update from end to end: every check that can come first, then the writes.

use std::path::Path;
use std::sync::Arc;

use super::execute::{Checkpoints, Execution, counted_bytes};
use super::journal::Journal;
use super::new_data::NewData;
use super::plan::Plan;
use super::record::{Record, Witness};
use super::reserve::Reservation;
use super::resume::{Start, Survey};
use super::state::State;
use super::view::Reader;
use super::writer::Writer;
use super::{BLOCK, Error, TransferList};
use crate::cache::Cache;
use crate::device::{File, Open};

use crate::package::Entry;
use crate::parallel::{Tuning, with_read_ahead, with_workers};
use crate::source::Source;

pub struct Update<'a> {
    pub cache: Cache<'a>,
    pub partition: &'a Path,
    pub list: &'a TransferList,
    pub new_data: Entry,
    pub patch_data: Entry,
    pub retry: bool,
    /// The script has hashed the partition, so the sources need not be checked ahead of their use.
    pub vetted: bool,
    pub tuning: Tuning,
}

#[derive(Default)]
pub struct Summary {
    pub bytes_written: u64,
    pub bytes_stashed: u64,
}

impl TransferList {
    /// One past the highest block that it writes or erases.
    #[cfg(feature = "host")]
    pub fn end(&self) -> u32 {
        self.commands
            .iter()
            .filter_map(|command| command.action.target())
            .map(super::RangeSet::end)
            .max()
            .unwrap_or(0)
    }

    /// Makes the checks that need no device. Gives the bytes that the list needs on /cache.
    #[cfg(feature = "host")]
    pub fn check(&self, new_data: &Entry, patch_data: &Entry) -> Result<u64, Error> {
        Ok(checked_plan(self, new_data, patch_data)?.cache_needed())
    }
}

fn checked_plan<'l>(
    list: &'l TransferList,
    new_data: &Entry,
    patch_data: &Entry,
) -> Result<Plan<'l>, Error> {
    let plan = Plan::new(list)?;
    NewData::open(new_data, list.new_bytes())?;
    for (step, transfer) in plan.transfers() {
        if let Some(patch) = transfer.patch.as_ref().filter(|patch| patch.end > patch_data.size()) {
            return Err(Error::BeyondPatchData { end: patch.end, size: patch_data.size() }
                .in_command(step.command));
        }
    }
    Ok(plan)
}

impl Plan<'_> {
    /// A list without hashes falls back on memory, so it needs none.
    fn cache_needed(&self) -> u64 {
        let blocks =
            if self.list.has_hashes() { self.stash_peak.max(self.list.promised_stash) } else { 0 };
        blocks.saturating_mul(BLOCK)
    }

    /// The room still to be found, given the bytes that an interrupted run holds.
    fn cache_lacking(&self, start: &Start, held: u64) -> u64 {
        let finished =
            start.resuming && self.transfers().all(|(step, _)| start.done[step.index as usize]);
        if finished { 0 } else { self.cache_needed().saturating_sub(held) }
    }
}

impl Update<'_> {
    /// Whether the update could start or go on. It changes nothing, and reads no patches or new data.
    /// Scripts verify a dynamic partition before they resize it, which `will_grow` allows for.
    pub fn verify(&self, will_grow: bool) -> Result<(), Error> {
        let partition = self.cache.device.open(self.partition, Open::Read)?;
        if self.list.commands.is_empty() {
            return Ok(());
        }
        let (plan, state) = (Plan::new(self.list)?, State::new(self.cache, self.partition)?);
        let start =
            Survey { will_grow, ..self.survey(&*partition, &plan, &state) }.find_start(true)?;
        Ok(self.cache.check_room(plan.cache_lacking(&start, state.size()?))?)
    }

    /// `progress` is told the part that is done, from 0 to 1.
    pub fn run(&self, progress: &mut dyn FnMut(f64)) -> Result<Summary, Error> {
        let partition = self.cache.device.open(self.partition, Open::Update)?;
        if self.list.commands.is_empty() {
            return Ok(Summary::default());
        }
        let plan = checked_plan(self.list, &self.new_data, &self.patch_data)?;
        let patches = self.check_entries(&plan)?;
        let state = State::new(self.cache, self.partition)?;
        if state.was_interrupted()? {
            // After a failed write, memory can hold what the flash does not.
            partition.drop_cache();
        }
        let survey = self.survey(&*partition, &plan, &state);
        let mut start = survey.find_start(!self.vetted)?;
        self.cache.make_room(plan.cache_lacking(&start, state.size()?))?;
        if start.resuming {
            let done = start.done.iter().filter(|&&done| done).count();
            log::info!(
                "resuming {}: {done} of {} commands are done",
                self.partition.display(),
                plan.steps.len()
            );
            // What was found done must be durable before its sources are given up.
            partition.sync()?;
        }
        let reservation = self.reserve(&plan, &state, &mut start)?;
        let marker_is_vital = reservation.checkpoints == Checkpoints::Always;
        let (summary, witness) = self.write(&survey, start, reservation, &patches, progress)?;
        self.finish(&survey, witness, marker_is_vital)?;
        Ok(summary)
    }

    /// Runs the steps that are left, durably.
    fn write(
        &self,
        survey: &Survey<'_>,
        mut start: Start,
        reservation: Reservation<'_>,
        patches: &dyn Source,
        progress: &mut dyn FnMut(f64),
    ) -> Result<(Summary, Witness), Error> {
        let Survey { plan, partition, .. } = *survey;
        let Reservation { schedule, checkpoints, capacity } = reservation;
        start.last.record.saved = schedule.held;

        let total = plan.steps.iter().map(counted_bytes).fold(1, u64::saturating_add);
        let mut report = |passed: u64| progress((passed + 1) as f64 / total as f64);
        let reader = Reader {
            device: self.cache.device,
            partition,
            shelf: &start.shelf,
            inherited: &start.inherited,
        };
        let mut execution = Execution {
            order: &schedule.order,
            done: &start.done,
            reader,
            patches,
            tuning: self.tuning,
            checkpoints,
            witness: start.last.record.witness,
            journal: Journal { shelf: &start.shelf, last: start.last, capacity, bytes_saved: 0 },
            writer: Writer::new(partition, start.resuming, &mut report),
        };
        let new_bytes = self.list.new_bytes();
        let workers = if plan.transfers().next().is_some() { self.tuning.workers } else { 0 };
        with_read_ahead(
            &mut NewData::open(&self.new_data, new_bytes)?,
            new_bytes,
            self.tuning,
            |new_data| {
                with_workers(workers, |workers| execution.run(&schedule.batches, workers, new_data))
            },
        )?;
        partition.sync()?;

        let summary = Summary {
            bytes_written: execution.writer.written,
            bytes_stashed: execution.journal.bytes_saved,
        };
        Ok((summary, execution.witness))
    }

    fn survey<'s>(
        &'s self,
        partition: &'s dyn File,
        plan: &'s Plan<'s>,
        state: &'s State<'s>,
    ) -> Survey<'s> {
        Survey {
            device: self.cache.device,
            partition,
            plan,
            state,
            retry: self.retry,
            will_grow: false,
        }
    }

    /// Gives the patch data. A damaged download must not be found halfway through an incremental.
    fn check_entries(&self, plan: &Plan<'_>) -> Result<Arc<dyn Source>, Error> {
        if !plan.can_restart()
            || plan.transfers().next().is_some()
            || self.new_data.is_quick_to_verify()
        {
            self.new_data.verify()?;
        }
        Ok(self.patch_data.source(self.tuning.largest_patch())?)
    }

    /// The marker takes over from the journal, which may go only once the marker is durable.
    fn finish(
        &self,
        survey: &Survey<'_>,
        mut witness: Witness,
        marker_is_vital: bool,
    ) -> Result<(), Error> {
        let (plan, state) = (survey.plan, survey.state);
        if plan.transfers().next().is_some() || !plan.can_restart() {
            if !plan.writes_once() {
                witness.targets = survey.final_witness()?.unwrap_or(0);
            }
            let record = Record {
                position: plan.steps.len() as u32,
                witness,
                ..Record::start(self.list.hash)
            };
            match state.write_marker(&record) {
                Err(error) if marker_is_vital => return Err(error.into()),
                Err(error) => log::warn!("{error}"),
                Ok(()) => {}
            }
        }
        if let Err(error) = state.remove_folder() {
            log::warn!("{error}");
        }
        Ok(())
    }
}
