//! The storage layer by itself.

pub mod dynamic;
mod lookup;
mod misc;
mod mount;
mod mtd;

use fastrand::Rng;

use super::model::{Loss, Machine, State};

/// Several states for each moment at which the power could have gone.
fn crash_states(machine: &Machine) -> Vec<State> {
    let (record, mut rng) = (machine.record(), Rng::with_seed(1));
    let cuts = (0..=record.last_cut()).flat_map(|cut| [cut; 12]);
    cuts.map(|cut| record.crash(cut, &mut rng, Loss::random)).collect()
}
