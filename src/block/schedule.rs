//! Fitting the steps that are left to the room on /cache.

use std::collections::BTreeSet;
use std::sync::PoisonError;

use super::batches::{Batch, Needs};
use super::execute::Checkpoints;
use super::journal::{Journal, Store, read_shelf};
use super::plan::Plan;
use super::resume::Start;
use super::state::State;
use super::view::inherited_parts;
use super::{BLOCK, Error, Update};
use crate::cache;
use crate::hash::Sha1;

pub struct Schedule {
    pub batches: Vec<Batch>,
    pub checkpoints: Checkpoints,
    /// The slots that the journal may take.
    pub capacity: u64,
}

impl Update<'_> {
    /// Decides on the batches by the room there is, and sets up the journal that they need.
    pub(super) fn schedule(
        &self,
        plan: &Plan<'_>,
        state: &State<'_>,
        start: &mut Start,
    ) -> Result<Schedule, Error> {
        let left = || plan.transfers().filter(|(step, _)| !start.done[step.index as usize]);
        let used = left()
            .flat_map(|(_, transfer)| inherited_parts(transfer, &start.inherited))
            .map(|(id, _)| id);
        let used: BTreeSet<Sha1> = used.collect();
        let finished = start.last.record.position as usize >= plan.steps.len();
        start.inherited.retain(|id, _| used.contains(id));
        let has_journal = matches!(read_shelf(&start.shelf).store, Store::File(_));
        state.clear(has_journal, &start.inherited)?;
        if !finished {
            state.remove_marker()?;
        }

        let needs = Needs::new(plan, &start.done, &start.inherited, &mut start.last.record.saved);
        let split = |room| needs.split(plan, &start.done, room, self.tuning.sync_each);
        let (frugal, least) = split(0);
        let mut checkpoints = match self.list.has_hashes() && plan.writes_once() {
            _ if finished || (plan.can_restart() && plan.writes_once()) => Checkpoints::None,
            _ if plan.can_restart() && plan.transfers().next().is_none() => Checkpoints::None,
            true => Checkpoints::WhenSaving,
            false => Checkpoints::Always,
        };
        let own = state.journal_size()?;
        if checkpoints == Checkpoints::Always || least > 0 {
            let needed = (Journal::room_for(least) * BLOCK).saturating_sub(own);
            match self.cache.make_room(needed) {
                Err(error @ cache::Error::NoRoom { .. })
                    if !self.list.has_hashes() && !has_journal =>
                {
                    if least * BLOCK > self.tuning.memory as u64 / 2 {
                        return Err(Error::NoStashRoom { needed: least * BLOCK });
                    }
                    log::warn!(
                        "{error}; stashes stay in memory, and a power cut cannot be recovered from"
                    );
                    checkpoints = Checkpoints::None;
                }
                other => other?,
            }
        }
        if checkpoints == Checkpoints::None {
            state.mark_begun();
            return Ok(Schedule { batches: frugal, checkpoints, capacity: 0 });
        }

        let capacity = (self.cache.free()? + own) / BLOCK;
        let (batches, _) = split(Journal::blocks_within(capacity));
        let writes_journal = checkpoints == Checkpoints::Always
            || batches.iter().any(|batch| !batch.saves.is_empty());
        match &mut start.shelf.get_mut().unwrap_or_else(PoisonError::into_inner).store {
            Store::File(journal) => journal.sync()?,
            store if writes_journal => *store = Store::File(state.create_journal()?),
            Store::Memory(_) => state.mark_begun(),
        }
        log::info!("{} commands run in {} batches", plan.steps.len(), batches.len());
        Ok(Schedule { batches, checkpoints, capacity })
    }
}
