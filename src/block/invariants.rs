//! What must hold for the plan and the schedules of any list. The fuzzer calls this.

use super::TransferList;
use super::needs::Standing;
use super::order::Turn;
use super::plan::{NEVER, Plan};
use super::schedule::Schedule;
use crate::parallel::Tuning;

/// `None` if the list cannot be planned.
pub fn check_plan(list: &TransferList) -> Option<()> {
    let plan = Plan::new(list).ok()?;
    for (step, transfer) in plan.transfers() {
        let end = step.reads.iter().try_fold(0, |end, it| (it.at >= end).then(|| it.at + it.len));
        assert!(end.is_some_and(|end| end <= transfer.source_blocks));
    }
    let done = vec![false; plan.steps.len()];
    let standing = Standing { done: &done, inherited: &Default::default(), held: &[] };
    let tuning = Tuning { workers: 0, buffer: 0, memory: 0, sync_cost: 2, sync_each: false };
    for room in [0, 100] {
        check_schedule(&Schedule::as_listed(&plan, standing, room, tuning));
        if plan.writes_once() && !plan.steps.is_empty() {
            Schedule::in_waves(&plan, standing, room, tuning).inspect(check_schedule);
        }
    }
    Some(())
}

/// A batch can be run again: what its steps read is either saved, or overwritten by a later batch.
fn check_schedule(Schedule { order, batches, .. }: &Schedule<'_>) {
    let batch_of = |turn: Turn| batches.partition_point(|batch| batch.first <= turn);
    for (turn, step) in (0..).zip(&order.steps).filter(|(_, step)| !step.writes().is_empty()) {
        let batch = &batches[batch_of(turn) - 1];
        assert!(batch.position <= step.index && order.waits_for(step) <= batch.first);
        for piece in step.reads.iter().filter(|piece| piece.overwriter != NEVER) {
            let overwritten_in = batch_of(order.turn_of(piece.overwriter));
            let saved: u32 = (batches[..overwritten_in].iter().flat_map(|batch| &batch.saves))
                .filter(|save| save.overwriter == piece.overwriter && save.last_reader >= turn)
                .map(|save| {
                    let end = save.blocks.end.min(piece.blocks().end);
                    end.saturating_sub(save.blocks.start.max(piece.start))
                })
                .sum();
            assert!(overwritten_in > batch_of(turn) || saved == piece.len);
        }
    }
}
