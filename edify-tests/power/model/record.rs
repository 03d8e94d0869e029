//! The record of a run, and the states that a power cut can leave of it.

use std::collections::BTreeMap;
use std::ops::Range;

use fastrand::Rng;

use super::change::{Change, Medium, Place, Scope};
use super::state::{RAMDISK, SECTOR, State};

#[derive(Clone)]
pub struct Record {
    start: State,
    events: Vec<Event>,
}

#[derive(Clone)]
struct Event {
    /// For reports, such as `sync /cache/saved.file`.
    title: String,
    action: Action,
}

#[derive(Clone)]
enum Action {
    Change(Change),
    /// Data that a failed sync gave up on.
    Dropped(Change),
    Sync(Scope),
    Nothing,
}

/// What happens to the unsynced changes of one medium.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss {
    Everything,
    Nothing,
    /// The changes arrive in order up to some point, where a write is torn.
    Tail,
    /// One change is lost or torn, though all later ones arrive.
    One,
    /// Names arrive, but not the data behind them.
    Data,
    /// Every write is torn, and the other changes are lost.
    Parts,
    /// Each change arrives, is lost or is torn by itself.
    Any,
}

impl Loss {
    pub fn random(rng: &mut Rng) -> Self {
        use Loss::*;
        [Everything, Nothing, Tail, One, Data, Parts, Any, Any][rng.usize(..8)]
    }
}

#[derive(Clone, Copy)]
enum Fate {
    Arrives,
    Lost,
    Torn,
}

impl Record {
    pub(super) fn new(start: State) -> Self {
        Self { start, events: Vec::new() }
    }

    pub(super) fn add_change(&mut self, title: String, change: Change) {
        self.events.push(Event { title, action: Action::Change(change) });
    }

    pub(super) fn add_sync(&mut self, title: String, scope: Scope) {
        self.events.push(Event { title, action: Action::Sync(scope) });
    }

    /// Gives up on the unsynced data in `scope`, and gives the state that the running system then sees.
    pub(super) fn drop_unsynced(&mut self, scope: Scope) -> State {
        for index in self.unsynced(self.events.len()) {
            let action = &mut self.events[index].action;
            if let Action::Change(change @ Change::Write { .. }) = action
                && change.is_covered_by(scope)
            {
                *action = Action::Dropped(change.clone());
            }
        }
        self.replay(self.events.len(), &BTreeMap::new(), &mut Rng::with_seed(0))
    }

    /// The power can go after any number of events, from none to this many.
    pub fn last_cut(&self) -> usize {
        self.events.len()
    }

    pub fn title(&self, index: usize) -> &str {
        self.events.get(index).map_or("the end", |event| &event.title)
    }

    /// The last events before `cut`, for reports.
    pub fn summary(&self, cut: usize) -> String {
        let titles = self.events.iter().take(cut).map(|event| event.title.as_str());
        let mut titles: Vec<_> = titles.filter(|title| !title.starts_with("allocate")).collect();
        titles.dedup();
        format!("[{}]", titles[titles.len().saturating_sub(30)..].join(", "))
    }

    /// The syncs that make anything durable outside the ramdisk.
    pub fn useful_syncs(&self) -> Vec<usize> {
        let is_useful = |&index: &usize| {
            matches!(self.events[index].action, Action::Sync(_))
                && self.unsynced(index + 1).len() < self.unsynced(index).len()
        };
        (0..self.events.len()).filter(is_useful).collect()
    }

    /// The record that a program without that sync would have left, and the cuts at which this shows.
    pub fn without_sync(&self, index: usize) -> (Self, Vec<usize>) {
        let mut record = self.clone();
        record.events[index].action = Action::Nothing;
        let shows = |&cut: &usize| record.unsynced(cut) != self.unsynced(cut);
        let cuts = (index + 1..=self.last_cut()).take_while(shows).collect();
        (record, cuts)
    }

    /// What the next boot finds if the power goes after `cut` events, during the one that follows.
    pub fn crash(
        &self,
        cut: usize,
        rng: &mut Rng,
        mut loss: impl FnMut(&mut Rng) -> Loss,
    ) -> State {
        let mut waiting = BTreeMap::<Medium, Vec<(usize, &Change)>>::new();
        for index in self.unsynced(cut) {
            let Action::Change(change) = &self.events[index].action else { unreachable!() };
            waiting.entry(change.medium().unwrap()).or_default().push((index, change));
        }
        let mut fates = BTreeMap::new();
        for changes in waiting.values() {
            let (loss, chosen) = (loss(rng), rng.usize(..changes.len()));
            for (position, &(index, change)) in changes.iter().enumerate() {
                let fate = match loss {
                    Loss::Everything => Fate::Lost,
                    Loss::Tail if position > chosen => Fate::Lost,
                    Loss::Tail if position == chosen => Fate::Torn,
                    Loss::One if position == chosen => [Fate::Lost, Fate::Torn][rng.usize(..2)],
                    Loss::Data if !matches!(change, Change::Name { .. }) => Fate::Lost,
                    Loss::Parts => Fate::Torn,
                    Loss::Any => [Fate::Arrives, Fate::Lost, Fate::Torn][rng.usize(..3)],
                    _ => Fate::Arrives,
                };
                fates.insert(index, fate);
            }
        }
        let mut state = self.replay(cut, &fates, rng);
        if let Some(Event { action: Action::Change(change), .. }) = self.events.get(cut)
            && !matches!(loss(rng), Loss::Everything | Loss::Nothing)
        {
            interrupt_flash(change, &mut state, rng);
        }
        // Space that a lost removal did not free cannot have been given to another file.
        if state.volumes.iter().any(|volume| volume.used([].into_iter()) > volume.capacity) {
            state = self.replay(cut, &BTreeMap::new(), rng);
        }
        state.volumes[RAMDISK] = self.start.volumes[RAMDISK].clone();
        state
    }

    /// What is certain to be there after the whole run.
    pub fn durable_end(&self) -> State {
        self.crash(self.last_cut(), &mut Rng::with_seed(0), |_| Loss::Everything)
    }

    /// What is there after the whole run, if all of it reaches the flash.
    pub fn final_state(&self) -> State {
        self.crash(self.last_cut(), &mut Rng::with_seed(0), |_| Loss::Nothing)
    }

    /// The changes among the first `cut` events that still wait for a sync.
    fn unsynced(&self, cut: usize) -> Vec<usize> {
        let mut waiting = Vec::<(usize, &Change)>::new();
        for (index, event) in self.events[..cut].iter().enumerate() {
            match &event.action {
                Action::Change(change)
                    if change.medium().is_some_and(|medium| medium != Medium::Volume(RAMDISK)) =>
                {
                    waiting.push((index, change));
                }
                Action::Sync(scope) => waiting.retain(|(_, change)| !change.is_covered_by(*scope)),
                _ => {}
            }
        }
        waiting.into_iter().map(|(index, _)| index).collect()
    }

    fn replay(&self, cut: usize, fates: &BTreeMap<usize, Fate>, rng: &mut Rng) -> State {
        let mut state = self.start.clone();
        for (index, event) in self.events[..cut].iter().enumerate() {
            match (&event.action, fates.get(&index)) {
                (Action::Change(change), None) => change.apply(&mut state),
                (Action::Change(change), Some(Fate::Arrives)) if change.can_apply_to(&state) => {
                    change.apply(&mut state)
                }
                (Action::Change(change @ Change::Write { offset, data, .. }), Some(Fate::Torn)) => {
                    surviving_parts(*offset, data.len(), rng)
                        .into_iter()
                        .for_each(|part| change.write_part(&mut state, part));
                }
                (
                    Action::Dropped(change @ Change::Write { place: Place::File(_), data, .. }),
                    _,
                ) => {
                    change.write_part(&mut state, data.len()..data.len());
                }
                _ => {}
            }
        }
        state
    }
}

/// Some first sectors of a write or any of its sectors, and perhaps the size that it gave a file.
fn surviving_parts(offset: usize, len: usize, rng: &mut Rng) -> Vec<Range<usize>> {
    let sectors = offset / SECTOR..(offset + len).div_ceil(SECTOR);
    let (is_in_order, stop) = (rng.bool(), rng.usize(sectors.start..=sectors.end));
    let size = rng.bool().then_some(len..len);
    let within = |sector: usize| (sector * SECTOR).clamp(offset, offset + len) - offset;
    let kept = sectors.filter(|&sector| if is_in_order { sector < stop } else { rng.bool() });
    kept.map(|sector| within(sector)..within(sector + 1)).chain(size).collect()
}

/// NAND is programmed page by page. The page that loses power, or any page of an erase, may become unreadable.
fn interrupt_flash(change: &Change, state: &mut State, rng: &mut Rng) {
    let (&Change::Erase { chip, block } | &Change::Program { chip, block, .. }) = change else {
        return;
    };
    let geometry = state.chips[chip].geometry;
    let page = match change {
        Change::Program { data, .. } => {
            let page = rng.usize(..data.len() / geometry.page_size);
            change.write_part(state, 0..page * geometry.page_size);
            page
        }
        _ => {
            let page = rng.usize(..geometry.block_size / geometry.page_size);
            let bytes = std::sync::Arc::make_mut(&mut state.chips[chip].blocks[block].bytes);
            bytes[page * geometry.page_size..].fill(super::state::ERASED);
            page
        }
    };
    if rng.bool() {
        state.chips[chip].blocks[block].unreadable_from = Some(page);
    }
}
