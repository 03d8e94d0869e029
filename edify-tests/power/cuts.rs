//! Cut the power at any moment, any number of times: running the package again finishes the install.

use super::explore::{cover, cover_syncs};
use super::model::{Loss, Snapshot};
use super::scenario::{Conditions, Scenario};
use super::scenarios::files::Space;
use super::scenarios::partitions::Flash;
use super::scenarios::{blocks, files, leftovers, partitions, recovery};

const BOTH: [Flash; 2] = [Flash::Emmc, Flash::Nand];

/// Each line is a test, the crash states that it must finish at least, and its scenarios for a seed.
macro_rules! families {
    ($($name:ident, $quota:literal, $scenarios:expr;)*) => {
        $(#[test]
        fn $name() {
            cover($quota, $scenarios);
        })*
        const _: () = assert!(0 $(+ $quota)* >= 10_000);
    };
}

families! {
    files_are_patched, 600, |seed| BOTH.map(|flash| files::incremental(seed, flash, Space::Plenty)).into();
    files_are_patched_with_little_space, 700, |seed| {
        vec![files::incremental(seed, Flash::Nand, Space::Little), files::patch_to_another_name(seed)]
    };
    full_file_packages, 600, |seed| BOTH.map(|flash| files::full(seed, flash)).into();
    boot_is_patched_on_emmc, 300, |seed| vec![partitions::apply_patch(seed, Flash::Emmc)];
    boot_is_patched_on_nand, 600, |seed| {
        vec![partitions::apply_patch(seed, Flash::Nand), partitions::apply_patch_on_worn_nand(seed)]
    };
    recovery_is_rebuilt_from_boot, 200, |seed| vec![partitions::recovery_from_boot(seed)];
    patch_partition, 400, |seed| vec![partitions::patch_partition(seed)];
    lists_of_version_1, 700, |seed| vec![blocks::random(seed, 1)];
    lists_of_version_2, 700, |seed| vec![blocks::random(seed, 2)];
    lists_of_versions_3_and_4, 1500, |seed| vec![blocks::random(seed, 3 + seed as u8 % 2)];
    lists_with_a_tight_cache, 700, |seed| vec![blocks::random_with_tight_cache(seed)];
    lists_with_a_little_room, 1500, |seed| vec![blocks::random_with_a_little_room(seed)];
    lists_with_a_hash_tree, 200, |seed| vec![blocks::with_hash_tree(seed)];
    two_step_packages, 200, |seed| BOTH.map(|flash| partitions::two_step(seed, flash)).into();
    full_block_packages, 200, |seed| [1, 4].map(|version| blocks::full(seed, version)).into();
    several_partitions, 700, |seed| [2, 4].map(|version| blocks::several_partitions(seed, version)).into();
    dynamic_partitions, 800, |seed| vec![blocks::dynamic_full(seed), blocks::dynamic_incremental(seed)];
    recovery_on_emmc, 300, |seed| {
        [false, true].map(|wipes| recovery::around(blocks::full(seed, 4), Flash::Emmc, wipes)).into()
    };
    recovery_on_nand, 300, |seed| {
        [false, true].map(|wipes| recovery::around(files::full(seed, Flash::Nand), Flash::Nand, wipes)).into()
    };
    patches_that_an_original_began, 200, leftovers::patch_begun_by_an_original;
    lists_that_an_original_began, 300, |seed| {
        let mut scenarios = leftovers::block_update_begun_by_an_original(seed);
        vec![scenarios.swap_remove(fastrand::Rng::with_seed(seed).usize(..scenarios.len()))]
    };
}

#[test]
fn a_long_list_whose_journal_records_take_several_slots() {
    const COUNT_AT: usize = 16;
    const ENTRIES_IN_A_SLOT: u32 = 201;
    let scenario = blocks::long(0, 2);
    let (record, _) = scenario.reference(Conditions::PLAIN);
    let entries = |cut| {
        let state =
            Snapshot::of(&record.crash(cut, &mut fastrand::Rng::with_seed(0), |_| Loss::Nothing));
        let journal =
            state.names_under("cache").into_iter().find(|name| name.ends_with("journal"))?;
        Some(u32::from_le_bytes(
            *state.bytes(&format!("cache/{journal}"))?.get(4096 + COUNT_AT..)?.first_chunk()?,
        ))
    };
    assert!(
        record
            .useful_syncs()
            .into_iter()
            .filter_map(entries)
            .any(|count| count > ENTRIES_IN_A_SLOT)
    );
    cover_syncs(&scenario);
}

/// Each must reach what its model says, with and without `retry`.
fn finish_all(scenarios: impl IntoIterator<Item = Scenario>) {
    for scenario in scenarios {
        for retry in [false, true] {
            scenario.reference(Conditions { retry, ..Conditions::PLAIN });
        }
    }
}

#[test]
fn a_list_that_an_original_began_is_finished_from_every_command() {
    finish_all((0..12).flat_map(leftovers::block_update_begun_by_an_original));
}

#[test]
fn what_an_original_left_of_another_package_is_not_trusted() {
    finish_all((0..6).flat_map(leftovers::files_of_another_package));
}

#[test]
fn what_we_left_is_not_trusted_once_the_partition_was_flashed() {
    for (seed, version) in (0..2).flat_map(|seed| (1..=4).map(move |version| (seed, version))) {
        let first = blocks::random(seed, version);
        finish_all(leftovers::after_a_reflash(seed, &first, || {
            blocks::random(seed + 100, version)
        }));
        finish_all(leftovers::after_a_reflash(seed, &first, || blocks::random(seed, version)));
        finish_all(leftovers::after_a_reflash(seed, &blocks::full(seed, version), || {
            blocks::full(seed, version)
        }));
    }
}

#[test]
fn random_lists_match_the_model() {
    let mut rng = fastrand::Rng::with_seed(0);
    for seed in 1000..1200 {
        blocks::random(seed, 1 + seed as u8 % 4).reference(Conditions::random(&mut rng));
    }
}
