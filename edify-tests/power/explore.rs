//! Cutting the power at every moment of an install, and again while it is being finished.

use std::collections::BTreeSet;

use fastrand::Rng;

use super::model::{Loss, Machine, Record, Snapshot, State};
use super::scenario::{Conditions, Scenario};
use super::{effort, first_seed};
use crate::hash::Sha1;

const RANDOM_STATES_PER_CUT: usize = 3;
const MOST_CUTS_IN_A_ROW: usize = 4;

struct Explorer {
    rng: Rng,
    /// The crash states that were finished, each with its scenario.
    seen: BTreeSet<(String, Sha1)>,
    cut_points: usize,
    repeated_cuts: usize,
}

/// Explores the scenarios of one seed after another, until `quota` different crash states have been finished.
pub fn cover(quota: usize, scenarios: impl Fn(u64) -> Vec<Scenario>) {
    let mut explorer = Explorer::new();
    for seed in first_seed().. {
        let before = explorer.seen.len();
        scenarios(seed).iter().for_each(|scenario| explorer.cut_everywhere(scenario));
        if explorer.seen.len() >= quota * effort() || explorer.seen.len() == before {
            break;
        }
    }
    explorer.report(quota);
}

/// For a scenario with too many cut points to try all: cuts before each sync, where the most is at stake.
pub fn cover_syncs(scenario: &Scenario) {
    let mut explorer = Explorer::new();
    let (record, wanted) = scenario.reference(Conditions::PLAIN);
    for _ in 0..effort() {
        for cut in record.useful_syncs() {
            explorer.cut_points += 1;
            let state =
                record.crash(cut, &mut explorer.rng, |rng| [Loss::One, Loss::Any][rng.usize(..2)]);
            explorer.finish(scenario, state, &wanted, tell(&scenario.name, &record, cut), 1);
        }
    }
    explorer.report(4);
}

impl Explorer {
    fn new() -> Self {
        Self {
            rng: Rng::with_seed(first_seed()),
            seen: BTreeSet::new(),
            cut_points: 0,
            repeated_cuts: 0,
        }
    }

    fn report(self, quota: usize) {
        let Self { seen, cut_points, repeated_cuts, .. } = self;
        println!(
            "{} crash states from {cut_points} cut points; {repeated_cuts} after more than one cut",
            seen.len()
        );
        assert!(seen.len() >= quota, "only {} crash states were reached", seen.len());
    }

    fn cut_everywhere(&mut self, scenario: &Scenario) {
        let conditions = Conditions { retry: false, ..Conditions::random(&mut self.rng) };
        let (record, wanted) = scenario.reference(conditions);
        let story = format!("{} under {conditions:?}", scenario.name);
        if let Err(problem) = scenario.compare(&record, &wanted) {
            panic!("{story} reports success before all is durable: {problem}");
        }
        for cut in 0..=record.last_cut() {
            self.cut_points += 1;
            for loss in [Some(Loss::Everything), Some(Loss::Nothing)]
                .into_iter()
                .chain([None; RANDOM_STATES_PER_CUT])
            {
                let state = record
                    .crash(cut, &mut self.rng, |rng| loss.unwrap_or_else(|| Loss::random(rng)));
                self.finish(scenario, state, &wanted, tell(&story, &record, cut), 1);
            }
        }
    }

    fn finish(
        &mut self,
        scenario: &Scenario,
        state: State,
        wanted: &Snapshot,
        story: String,
        cuts: usize,
    ) {
        if !self.seen.insert((scenario.name.clone(), Snapshot::of(&state).fingerprint())) {
            return;
        }
        self.repeated_cuts += usize::from(cuts > 1);
        let (machine, conditions) =
            (Machine::boot(state.clone()), Conditions::random(&mut self.rng));
        if let Err(problem) = scenario.finish(&machine, conditions, wanted) {
            let cache = Snapshot::of(&state).names_under("cache");
            panic!(
                "{story}\nleft {cache:?} on /cache;\n{problem}\nthe rerun did: {}",
                machine.record().summary(usize::MAX)
            );
        }
        if cuts < MOST_CUTS_IN_A_ROW {
            let record = machine.record();
            let cut = self.rng.usize(..=record.last_cut());
            let state = record.crash(cut, &mut self.rng, Loss::random);
            self.finish(
                scenario,
                state,
                wanted,
                tell(&format!("{story}\nrerun under {conditions:?}"), &record, cut),
                cuts + 1,
            );
        }
    }
}

fn tell(story: &str, record: &Record, cut: usize) -> String {
    format!("{story}: {}; CUT before {}", record.summary(cut), record.title(cut))
}

/// Whether some power cut goes wrong if the sync at `index` of the record is left out.
pub fn is_missed(scenario: &Scenario, record: &Record, wanted: &Snapshot, index: usize) -> bool {
    let (careless, cuts) = record.without_sync(index);
    let (mut rng, mut seen) = (Rng::with_seed(index as u64), BTreeSet::new());
    let mut goes_wrong = |cut| {
        let state = careless.crash(cut, &mut rng, Loss::random);
        seen.insert(Snapshot::of(&state).fingerprint())
            && scenario.finish(&Machine::boot(state), Conditions::PLAIN, wanted).is_err()
    };
    scenario.compare(&careless, wanted).is_err()
        || cuts.iter().cycle().take(500 + 20 * cuts.len()).any(|&cut| goes_wrong(cut))
}
