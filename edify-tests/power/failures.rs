//! Fail each operation of an install in turn. The install ends right, or says why not and can be finished.

use std::collections::BTreeSet;

use fastrand::Rng;
use nix::errno::Errno;

use super::model::{Class, Fault, Injection, Loss, Machine, Operation, Snapshot};
use super::scenario::{Conditions, Scenario, Screen, is_scratch};
use super::scenarios::files::Space;
use super::scenarios::partitions::Flash;
use super::scenarios::{blocks, files, partitions};
use super::{effort, first_seed};

fn faults_for(operation: &Operation) -> &'static [Fault] {
    use Errno::{EIO, ENOSPC};
    use Fault::{Killed, Lasting, Once, Short, ShortThen};
    match operation.class {
        Class::Read => &[Once(EIO), Lasting(EIO), Short],
        Class::Write => {
            &[Once(EIO), Lasting(EIO), Lasting(ENOSPC), Short, ShortThen(ENOSPC), Killed]
        }
        Class::Sync => &[Once(EIO), Lasting(EIO), Once(ENOSPC), Killed],
        Class::Change => &[Once(EIO), Lasting(ENOSPC), Killed],
        Class::Lookup => &[Once(EIO)],
    }
}

fn fail_each_operation(scenarios: impl Fn(u64) -> Vec<Scenario>) {
    let (mut runs, mut problems) = (0, Vec::new());
    for seed in (first_seed()..).take(effort()) {
        let mut rng = Rng::with_seed(seed);
        for (index, scenario) in scenarios(seed).into_iter().enumerate() {
            let conditions = match (seed, index) {
                (0, 0) => Conditions::PLAIN,
                (0, _) => Conditions { retry: true, workers: 2, buffer: 16 << 10, sync_cost: 1 },
                _ => Conditions::random(&mut rng),
            };
            let (_, wanted) = scenario.reference(conditions);
            let (machine, mut screen) = (Machine::boot(scenario.start.clone()), Screen::default());
            (scenario.program)(&machine, conditions, &mut screen);
            for (at, operation) in machine.operations().iter().enumerate() {
                for &fault in faults_for(operation) {
                    runs += 1;
                    if let Err(problem) =
                        try_fault(&scenario, conditions, Injection { at, fault }, &wanted, &mut rng)
                    {
                        let (name, object) =
                            (scenario.name.lines().next().unwrap(), operation.object.display());
                        problems.push(format!(
                            "{name}, {fault:?} at {at} ({} {object}): {problem}",
                            operation.action
                        ));
                    }
                }
            }
            for writes in 0..screen.writes {
                runs += 1;
                let machine = Machine::boot(scenario.start.clone());
                let mut screen = Screen { closes_after: Some(writes), ..Screen::default() };
                assert!(
                    (scenario.program)(&machine, conditions, &mut screen),
                    "a closed pipe stops {}",
                    scenario.name
                );
                assert_eq!(scenario.compare(&machine.record(), &wanted), Ok(()));
            }
        }
    }
    println!("{runs} faults injected");
    assert!(
        problems.is_empty(),
        "{} of {runs} went wrong:\n{}",
        problems.len(),
        problems[..problems.len().min(10)].join("\n")
    );
}

fn try_fault(
    scenario: &Scenario,
    conditions: Conditions,
    injection: Injection,
    wanted: &Snapshot,
    rng: &mut Rng,
) -> Result<(), String> {
    let (machine, mut screen) = (Machine::boot(scenario.start.clone()), Screen::default());
    machine.inject(Some(injection));
    let has_succeeded = (scenario.program)(&machine, conditions, &mut screen);
    let record = machine.record();
    match injection.fault {
        Fault::Killed => {}
        _ if has_succeeded => {
            let end = Snapshot::of(&record.durable_end());
            // Failing to tidy /cache does not undo an install.
            let difference = end.difference(wanted, is_scratch);
            return difference
                .map_or(Ok(()), |difference| Err(format!("false success: {difference}")));
        }
        Fault::Short => return Err(format!("a short transfer is no failure: {:?}", screen.text)),
        _ if !machine
            .struck()
            .iter()
            .any(|(operation, errno)| names(&screen, operation, *errno)) =>
        {
            return Err(format!("the screen lacks the object or the cause: {:?}", screen.text));
        }
        _ => {}
    }
    let rebooted = Machine::boot(record.crash(record.last_cut(), rng, Loss::random));
    scenario
        .finish(&rebooted, conditions, wanted)
        .map_err(|problem| format!("rebooted, {problem:?}"))?;

    // Without a reboot, the second run reads what the first left unsynced. It may be cut in turn.
    // That is most dangerous when the first died just before a sync.
    let lacks_sync = injection.fault == Fault::Killed
        && machine.struck().first().is_some_and(|(operation, _)| operation.class == Class::Sync);
    machine.inject(None);
    machine.restore_mounts();
    scenario
        .finish(&machine, conditions, wanted)
        .map_err(|problem| format!("in the same boot, {problem:?}"))?;
    let both = machine.record();

    let second_run = record.last_cut()..=both.last_cut();
    let cuts: Vec<_> = if lacks_sync { second_run.collect() } else { vec![rng.usize(second_run)] };
    let mut seen = BTreeSet::new();
    for cut in cuts {
        let state = both.crash(cut, rng, Loss::random);
        if seen.insert(Snapshot::of(&state).fingerprint()) {
            let story = |problem| {
                format!(
                    "run again in the same boot and cut after {}: {problem:?}",
                    both.summary(cut)
                )
            };
            scenario.finish(&Machine::boot(state), conditions, wanted).map_err(story)?;
        }
    }
    Ok(())
}

fn names(screen: &Screen, operation: &Operation, errno: Errno) -> bool {
    // A message may speak of the whole partition, or of a file in place of its temporary twin.
    let object = operation.object.to_string_lossy();
    let object = object.rsplit(" of ").next().unwrap().trim_end_matches(".patch");
    screen.text.contains(object) && screen.text.contains(errno.desc())
}

#[test]
fn file_incrementals() {
    fail_each_operation(|seed| {
        vec![
            files::incremental(seed, Flash::Emmc, Space::Plenty),
            files::incremental(seed, Flash::Nand, Space::Little),
        ]
    });
}

#[test]
fn full_file_packages() {
    fail_each_operation(|seed| {
        [Flash::Emmc, Flash::Nand].map(|flash| files::full(seed, flash)).into()
    });
}

#[test]
fn partition_patches() {
    fail_each_operation(|seed| {
        vec![partitions::apply_patch(seed, Flash::Nand), partitions::patch_partition(seed)]
    });
}

#[test]
fn two_step_packages() {
    fail_each_operation(|seed| vec![partitions::two_step(seed, Flash::Emmc)]);
}

#[test]
fn lists_with_hashes() {
    fail_each_operation(|seed| {
        vec![blocks::full(seed, 3), blocks::random_with_tight_cache(seed), blocks::random(seed, 4)]
    });
}

#[test]
fn lists_without_hashes() {
    fail_each_operation(|seed| vec![blocks::random(seed, 2)]);
}

#[test]
fn dynamic_partitions() {
    fail_each_operation(|seed| vec![blocks::dynamic_incremental(seed)]);
}
