//! Choosing the order and the batches that suit the room on /cache.

use super::batches::{self, Batch};
use super::needs::{Needs, Standing};
use super::order::Order;
use super::plan::Plan;
use super::record::Saved;
use crate::parallel::Tuning;

/// Into how many stretches the list is cut for sorting, until what it holds fits.
const STRETCHES: [usize; 3] = [1, 8, 64];

pub struct Schedule<'p> {
    pub order: Order<'p>,
    pub batches: Vec<Batch>,
    /// What the journal has already, with the turns of its last readers.
    pub held: Vec<Saved>,
}

impl<'p> Schedule<'p> {
    /// Holds at most `room` blocks where there is a choice.
    pub fn as_listed(
        plan: &'p Plan<'p>,
        standing: Standing<'_>,
        room: u64,
        tuning: Tuning,
    ) -> Self {
        Self::new(Order::as_listed(plan), standing, room, tuning)
    }

    /// After a cut in any wave, the rest must still fit as it is listed, which takes `least` beside
    /// what is held then. Half of what remains is for the journal's record before.
    pub fn room_for_waves(room: u64, least: u64) -> u64 {
        room.saturating_sub(least) / 2
    }

    /// `None` unless it holds at most `room` blocks. Only for a list that writes no block twice.
    pub fn in_waves(
        plan: &'p Plan<'p>,
        standing: Standing<'_>,
        room: u64,
        tuning: Tuning,
    ) -> Option<Self> {
        let sort = |stretches| {
            let stretch = plan.steps.len().div_ceil(stretches);
            Self::new(Order::in_waves(plan, standing.done, stretch), standing, room, tuning)
        };
        let mut schedule = STRETCHES.into_iter().map(sort).find(|it| it.most_held() <= room)?;
        batches::save_ahead(&mut schedule.batches, room, tuning);
        Some(schedule)
    }

    fn new(order: Order<'p>, standing: Standing<'_>, room: u64, tuning: Tuning) -> Self {
        let needs = Needs::new(&order, standing);
        let batches = batches::split(&order, standing.done, &needs, room, tuning);
        Self { order, batches, held: needs.held }
    }

    /// The most blocks that the journal holds at once.
    pub fn most_held(&self) -> u64 {
        let still_read = self.held.iter().filter(|saved| saved.last_reader.is_some());
        let at_start = still_read.map(|saved| u64::from(saved.len)).sum();
        self.batches.iter().map(|batch| batch.held).fold(at_start, u64::max)
    }

    pub fn saves_blocks(&self) -> bool {
        self.batches.iter().any(|batch| !batch.saves.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::block::TransferList;
    use crate::block::needs::blocks_in;

    #[derive(Debug, PartialEq)]
    struct Outline {
        /// Of each batch: its position in the list, and the blocks that it saves.
        batches: Vec<(u32, u64)>,
        most_held: u64,
    }

    fn outline(commands: &str, room: u64, in_waves: bool) -> Option<Outline> {
        let list = TransferList::parse(format!("2\n1\n0\n0\n{commands}").as_bytes()).unwrap();
        let plan = Plan::new(&list).unwrap();
        let done = vec![false; plan.steps.len()];
        let standing = Standing { done: &done, inherited: &Default::default(), held: &[] };
        let tuning = Tuning { sync_cost: 64, sync_each: false, ..Tuning::detect() };
        let schedule = match in_waves {
            true => Schedule::in_waves(&plan, standing, room, tuning)?,
            false => Schedule::as_listed(&plan, standing, room, tuning),
        };
        let batches = schedule.batches.iter().map(|it| (it.position, blocks_in(&it.saves)));
        Some(Outline { batches: batches.collect(), most_held: schedule.most_held() })
    }

    fn listed(commands: &str, room: u64) -> Vec<(u32, u64)> {
        outline(commands, room, false).unwrap().batches
    }

    /// Each of `links` moves takes `size` blocks from `distance` blocks further on.
    fn chain(start: u32, links: u32, size: u32, distance: u32) -> String {
        let blocks = |first: u32| format!("2,{first},{}", first + size);
        let link = |to| format!("move {} {size} {}\n", blocks(to), blocks(to + distance));
        (0..links).map(|number| link(start + number * size)).collect()
    }

    #[test]
    fn small_sources_are_saved_and_large_ones_waited_for() {
        assert_eq!(listed(&chain(0, 2, 2, 2), 1000), [(0, 2)]);
        assert_eq!(listed(&chain(0, 2, 2, 2), 0), [(0, 0), (1, 0)]);
        assert_eq!(listed(&chain(0, 2, 100, 100), 1000), [(0, 0), (1, 0)]);
    }

    #[test]
    fn only_the_overwritten_part_of_a_stash_or_overlap_is_saved() {
        let stash = "stash 0 2,0,9\nzero 2,0,3\nmove 2,20,29 9 - 0:2,0,9";
        assert_eq!(outline(stash, 0, false).unwrap().most_held, 3);
        assert_eq!(listed("move 2,0,5 5 2,3,8", 0), [(0, 2)]);
    }

    #[test]
    fn a_step_waits_for_the_writer_of_its_blocks() {
        let commands = "new 2,0,1\nnew 2,5,6\nmove 2,2,3 1 2,0,1\nzero 2,2,3";
        assert_eq!(listed(commands, 1000), [(0, 0), (2, 0), (3, 0)]);
    }

    #[test]
    fn chains_share_their_syncs_in_waves() {
        let chains = chain(0, 3, 100, 100) + &chain(1000, 3, 100, 100);
        assert_eq!(listed(&chains, 1000), [(0, 0), (1, 0), (2, 0), (4, 0), (5, 0)]);
        assert_eq!(outline(&chains, 1000, true).unwrap().batches, [(0, 0), (1, 0), (2, 0)]);
    }

    #[test]
    fn batches_share_a_commit_as_far_as_there_is_room() {
        let overlapping = chain(0, 3, 200, 100);
        let roomy = Outline { batches: vec![(0, 300), (1, 0), (2, 0)], most_held: 300 };
        let tight = Outline { batches: vec![(0, 200), (1, 0), (2, 100)], most_held: 200 };
        assert_eq!(outline(&overlapping, 300, true), Some(roomy));
        assert_eq!(outline(&overlapping, 299, true), Some(tight));
        assert_eq!(outline(&overlapping, 99, true), None);
    }

    #[test]
    fn shorter_stretches_are_sorted_when_stashes_would_pile_up() {
        // Each stash is used at the end of a chain, so one wave would make them all.
        let cycle = |start: u32| {
            let (head, tail) = (format!("2,{start},{}", start + 100), start + 200);
            let links = chain(start, 2, 100, 100);
            format!("stash 0 {head}\n{links}move 2,{tail},{} 100 - 0:2,0,100\n", tail + 100)
        };
        let cycles: String = (0..8).map(|number| cycle(1000 * number)).collect();
        assert_eq!(outline(&cycles, 2000, true).unwrap().batches.len(), 3);
        assert_eq!(outline(&cycles, 300, true).unwrap().batches.len(), 17);
    }

    #[test]
    fn waves_leave_room_to_go_on_as_listed() {
        // In waves the second stash is made first. After a cut then, the list's order holds both.
        let cycle = |at: u32| {
            let (blocks, to) = (format!("2,{at},{}", at + 100), at + 500);
            format!("stash 0 {blocks}\nzero {blocks}\nmove 2,{to},{} 100 - 0:2,0,100\n", to + 100)
        };
        let commands = chain(0, 3, 100, 100) + &cycle(300) + &cycle(1000);
        let least = outline(&commands, 0, false).unwrap().most_held;
        let in_waves = |room| outline(&commands, Schedule::room_for_waves(room, least), true);
        assert_eq!((least, in_waves(2 * least - 1)), (100, None));
        assert!(in_waves(1000).is_some());
    }
}
