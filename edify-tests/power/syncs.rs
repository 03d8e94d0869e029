//! The power cuts can fail: leave out one sync, and they find what it was for.

use std::collections::BTreeMap;

use super::explore::is_missed;
use super::scenario::{Conditions, Scenario};
use super::scenarios::files::Space;
use super::scenarios::partitions::Flash;
use super::scenarios::{blocks, files, partitions, recovery};

/// A kind of sync that the end state does not depend on, and how many of that kind there may be.
type Spare = (&'static str, usize);

/// Leaves out, one at a time, each sync that makes anything durable. Each must be missed, or be spare.
fn leave_out_each(scenarios: &[Scenario], spare: &[Spare]) {
    let (mut missed, mut not_missed) = (0, BTreeMap::<String, usize>::new());
    for scenario in scenarios {
        let (record, wanted) = scenario.reference(Conditions::PLAIN);
        for index in record.useful_syncs() {
            match is_missed(scenario, &record, &wanted, index) {
                true => missed += 1,
                false => *not_missed.entry(kind(record.title(index))).or_default() += 1,
            }
        }
    }
    println!("{missed} syncs were missed when left out; these were not: {not_missed:?}");
    let is_spare = |(kind, count): (&String, &usize)| {
        spare.iter().any(|spare| spare.0 == kind && spare.1 >= *count)
    };
    assert!(missed > 0 && not_missed.iter().all(is_spare));
}

/// A title with its hashes left out.
fn kind(title: &str) -> String {
    let unhashed = |part: &str| part.get(40..).map_or(part.to_owned(), |rest| format!("*{rest}"));
    title.split('/').map(unhashed).collect::<Vec<_>>().join("/")
}

#[test]
fn in_file_packages() {
    let incremental = |space| files::incremental(0, Flash::Emmc, space);
    // These report a failed write where it happened. The unmount makes the files durable anyway.
    let early = [("sync volume /system/bin", 6), ("sync volume /system/etc", 2)];
    leave_out_each(&[Space::Plenty, Space::Little].map(incremental), &early);
    leave_out_each(&[files::full(0, Flash::Emmc)], &[("sync volume /system", 1)]);
}

#[test]
fn in_partition_patches() {
    // The first is for the removal of a backup. The others put the header last, which only the next scenario needs.
    let spare =
        [("sync volume /cache", 3), ("sync /dev/block/boot", 1), ("sync /dev/block/dtbo", 1)];
    leave_out_each(
        &[partitions::patch_partition(0), partitions::apply_patch(0, Flash::Nand)],
        &spare,
    );
    leave_out_each(&[partitions::recovery_from_boot(0)], &[]);
    // Losing a stage only repeats a step.
    leave_out_each(&[partitions::two_step(0, Flash::Emmc)], &[("sync /dev/block/misc", 2)]);
}

/// A list with hashes needs its marker only if the script changes the partition afterwards.
const MARKERS: [Spare; 2] =
    [("sync /cache/recovery/*.UPDATED.tmp", 2), ("sync folder /cache/recovery", 2)];

#[test]
fn in_block_updates() {
    leave_out_each(&[blocks::random(2, 1), blocks::random(2, 2), blocks::full(0, 4)], &[]);
    leave_out_each(&[blocks::random(2, 4)], &MARKERS);
}

#[test]
fn in_dynamic_partitions() {
    leave_out_each(&[blocks::dynamic_incremental(2)], &MARKERS);
}

#[test]
fn in_recovery() {
    // The files are reports, or a request that the system can make again. Our updater needs no sync after it.
    let spare = [
        ("sync /cache/recovery/command.tmp", 1),
        ("sync /cache/recovery/last_install.tmp", 1),
        ("sync folder /cache/recovery", 4),
        ("sync everything", 1),
    ];
    leave_out_each(&[recovery::around(blocks::full(0, 4), Flash::Emmc, false)], &spare);
}
