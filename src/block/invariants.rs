//! What must hold for the plan of any list. The fuzzer calls this.

use std::hint::black_box;

use super::TransferList;
use super::batches::Needs;
use super::plan::Plan;

/// `None` if the list cannot be planned.
pub fn check_plan(list: &TransferList) -> Option<()> {
    let plan = Plan::new(list).ok()?;
    black_box((list.new_bytes(), plan.can_restart(), plan.writes_once()));
    let done = vec![false; plan.steps.len()];
    let needs = Needs::new(&plan, &done, &Default::default(), &mut []);
    let (batches, _) = needs.split(&plan, &done, 0, false);
    for step in plan.steps.iter().filter(|step| !step.writes().is_empty()) {
        assert_eq!(batches.iter().filter(|batch| batch.steps.contains(&step.index)).count(), 1);
    }
    Some(())
}
