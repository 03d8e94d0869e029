//! The order that steps run in.
//!
//! A list puts each command after those that read what it overwrites, but it may put it right after
//! them, and then a sync or a copy must come between the two. Sorted into waves, whose steps
//! overwrite nothing that another of them still has to read, many such pairs share one sync.

use super::list::Action;
use super::plan::{NEVER, Plan, Step};

/// A step's place in an [`Order`], as opposed to its index in the list.
pub type Turn = u32;

pub struct Order<'p> {
    /// By turn.
    pub steps: Vec<&'p Step<'p>>,
    /// By index.
    turns: Vec<Turn>,
    /// By index.
    waves: Vec<u32>,
    /// Steps from this index on keep their places.
    sorted: u32,
}

impl<'p> Order<'p> {
    /// Every step is a wave of its own.
    pub fn as_listed(plan: &'p Plan<'p>) -> Self {
        Self::new(plan, plan.steps.iter().map(|step| step.index).collect(), 0)
    }

    /// Sorts each `stretch` of steps by itself. The longer those are, the longer stashes are held.
    /// The list must write no block twice.
    pub fn in_waves(plan: &'p Plan<'p>, done: &[bool], stretch: usize) -> Self {
        let sorted = plan.steps.iter().take_while(|step| step.waits_for() == 0).count();
        let mut waves = vec![0; plan.steps.len()];
        let (mut floor, mut highest, mut last_new) = (0, 0, 0);
        for (index, step) in plan.steps.iter().enumerate() {
            if index >= sorted {
                floor = highest + 1;
            } else if index % stretch == 0 {
                floor = highest;
            }
            let mut wave = floor.max(waves[index]);
            if let Action::New(_) = step.command.action {
                // New data can only be read from start to end.
                wave = wave.max(last_new);
                last_new = wave;
            }
            (waves[index], highest) = (wave, highest.max(wave));
            for piece in step.reads.iter().filter(|_| !done[index]) {
                if piece.overwriter != NEVER && piece.overwriter > step.index {
                    let later = &mut waves[piece.overwriter as usize];
                    *later = (*later).max(wave + 1);
                }
            }
        }
        Self::new(plan, waves, sorted as u32)
    }

    fn new(plan: &'p Plan<'p>, waves: Vec<u32>, sorted: u32) -> Self {
        let mut steps: Vec<_> = plan.steps.iter().collect();
        steps.sort_unstable_by_key(|step| (waves[step.index as usize], step.index));
        let mut turns = vec![0; steps.len()];
        (0..).zip(&steps).for_each(|(turn, step)| turns[step.index as usize] = turn);
        Self { steps, turns, waves, sorted }
    }

    pub fn turn_of(&self, index: u32) -> Turn {
        self.turns[index as usize]
    }

    pub fn in_one_wave(&self, one: &Step<'_>, other: &Step<'_>) -> bool {
        self.waves[one.index as usize] == self.waves[other.index as usize]
    }

    /// Steps before this turn must be written before `step` starts.
    pub fn waits_for(&self, step: &Step<'_>) -> Turn {
        match step.waits_for() {
            0 => 0,
            index => index.max(self.sorted),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::block::TransferList;

    fn indexes(commands: &str, stretch: usize) -> Vec<u32> {
        let list = TransferList::parse(format!("2\n1\n0\n0\n{commands}").as_bytes()).unwrap();
        let plan = Plan::new(&list).unwrap();
        let order = Order::in_waves(&plan, &vec![false; plan.steps.len()], stretch);
        order.steps.iter().map(|step| step.index).collect()
    }

    const TWO_CHAINS: &str = "move 2,0,1 1 2,1,2\nzero 2,1,2\nmove 2,5,6 1 2,6,7\nzero 2,6,7";

    #[test]
    fn chains_advance_together_within_a_stretch() {
        assert_eq!(indexes(TWO_CHAINS, 4), [0, 2, 1, 3]);
        assert_eq!(indexes(TWO_CHAINS, 2), [0, 1, 2, 3]);
    }

    #[test]
    fn new_data_keeps_its_order() {
        assert_eq!(
            indexes("move 2,0,1 1 2,1,2\nnew 2,1,2\nnew 2,5,6\nzero 2,7,8", 9),
            [0, 3, 1, 2]
        );
    }

    #[test]
    fn nothing_passes_a_step_that_reads_a_result() {
        let commands = format!("{TWO_CHAINS}\nmove 2,8,9 1 2,0,1\nzero 2,9,10");
        assert_eq!(indexes(&commands, 9), [0, 2, 1, 3, 4, 5]);
    }
}
