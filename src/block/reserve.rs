//! Making /cache ready for a run: old files go, room is made, and the journal is set up.

use std::collections::BTreeSet;
use std::sync::PoisonError;

use super::execute::Checkpoints;
use super::journal::{Journal, Store, read_shelf};
use super::needs::Standing;
use super::plan::Plan;
use super::resume::Start;
use super::schedule::Schedule;
use super::state::State;
use super::view::inherited_parts;
use super::{BLOCK, Error, Update};
use crate::cache;

pub struct Reservation<'p> {
    pub schedule: Schedule<'p>,
    pub checkpoints: Checkpoints,
    /// The slots that the journal may take.
    pub capacity: u64,
}

impl Update<'_> {
    pub(super) fn reserve<'p>(
        &self,
        plan: &'p Plan<'p>,
        state: &State<'_>,
        start: &mut Start,
    ) -> Result<Reservation<'p>, Error> {
        let has_journal = matches!(read_shelf(&start.shelf).store, Store::File(_));
        let finished = start.last.record.position as usize >= plan.steps.len();
        drop_unused_stashes(plan, start);
        state.clear(has_journal, &start.inherited)?;
        if !finished {
            state.remove_marker()?;
        }

        let (done, inherited, held) = (&start.done, &start.inherited, &start.last.record.saved);
        let standing = Standing { done, inherited, held };
        let frugal = Schedule::as_listed(plan, standing, 0, self.tuning);
        let (least, own) = (frugal.most_held(), state.journal_size()?);
        let wanted = if finished { Checkpoints::None } else { Checkpoints::of(plan) };
        let checkpoints = self.make_room(wanted, least, own, has_journal)?;
        if checkpoints == Checkpoints::None {
            state.mark_begun();
            return Ok(Reservation { schedule: frugal, checkpoints, capacity: 0 });
        }
        drop(frugal);

        let capacity = (self.cache.free()? + own) / BLOCK;
        let room = Journal::blocks_within(capacity);
        let spare = Schedule::room_for_waves(room, least);
        let schedule = (checkpoints == Checkpoints::WhenSaving && !self.tuning.sync_each)
            .then(|| Schedule::in_waves(plan, standing, spare, self.tuning))
            .flatten()
            .unwrap_or_else(|| Schedule::as_listed(plan, standing, room, self.tuning));
        log::info!("{} commands run in {} batches", plan.steps.len(), schedule.batches.len());

        let writes_journal = checkpoints == Checkpoints::Always || schedule.saves_blocks();
        match &mut start.shelf.get_mut().unwrap_or_else(PoisonError::into_inner).store {
            Store::File(journal) => journal.sync()?,
            store if writes_journal => *store = Store::File(state.create_journal()?),
            Store::Memory(_) => state.mark_begun(),
        }
        Ok(Reservation { schedule, checkpoints, capacity })
    }

    /// For a journal of `blocks`, of which `own` bytes exist. Gives the checkpoints that can be had.
    fn make_room(
        &self,
        wanted: Checkpoints,
        blocks: u64,
        own: u64,
        has_journal: bool,
    ) -> Result<Checkpoints, Error> {
        if wanted != Checkpoints::Always && blocks == 0 {
            return Ok(wanted);
        }
        match self.cache.make_room((Journal::room_for(blocks) * BLOCK).saturating_sub(own)) {
            Err(error @ cache::Error::NoRoom { .. }) if !self.list.has_hashes() && !has_journal => {
                if blocks * BLOCK > self.tuning.memory as u64 / 2 {
                    return Err(Error::NoStashRoom { needed: blocks * BLOCK });
                }
                log::warn!(
                    "{error}; stashes stay in memory, and a power cut cannot be recovered from"
                );
                Ok(Checkpoints::None)
            }
            other => Ok(other.map(|()| wanted)?),
        }
    }
}

/// Forgets the stash files of an original updater that no step which is left reads.
fn drop_unused_stashes(plan: &Plan<'_>, start: &mut Start) {
    let left = plan.transfers().filter(|(step, _)| !start.done[step.index as usize]);
    let used: BTreeSet<_> = left
        .flat_map(|(_, transfer)| inherited_parts(transfer, &start.inherited))
        .map(|(id, _)| id)
        .collect();
    start.inherited.retain(|id, _| used.contains(id));
}
