//! When an install cannot go on, or runs short of something, what it needs later is kept.

use fastrand::Rng;
use nix::errno::Errno;

use super::lists::{BLOCK, Update};
use super::model::{Board, Class, Fault, Injection, Loss, Machine, Snapshot, State};
use super::noise;
use super::package::zip;
use super::scenario::{Conditions, PACKAGE, Scenario, Screen, install};
use super::scenarios::blocks::{self, SYSTEM};
use super::scenarios::partitions::{self, Flash};

/// The screen, if the install fails.
fn failure(scenario: &Scenario, machine: &Machine, conditions: Conditions) -> String {
    let mut screen = Screen::default();
    assert!(!(scenario.program)(machine, conditions, &mut screen), "{} succeeds", scenario.name);
    screen.text
}

fn end(machine: &Machine) -> Snapshot {
    Snapshot::of(&machine.record().final_state())
}

/// The state in which the last write to the partition is about to be synced, and has not arrived.
fn interrupted(scenario: &Scenario) -> State {
    let (record, _) = scenario.reference(Conditions::PLAIN);
    let cut =
        (0..record.last_cut()).rfind(|&index| record.title(index) == format!("sync {SYSTEM}"));
    record.crash(cut.unwrap(), &mut Rng::with_seed(0), |_| Loss::Tail)
}

#[test]
fn a_failed_verification_changes_nothing() {
    let scenario = blocks::random_with_tight_cache(0);
    let board = Board::resume(interrupted(&scenario)).file(SYSTEM, noise(9, 14 * BLOCK));
    let machine = Machine::boot(board.finish());
    assert!(end(&machine).names_under("cache").iter().any(|name| name.ends_with("journal")));
    assert!(failure(&scenario, &machine, Conditions::PLAIN).contains("E1004"));
    assert_eq!(machine.record().last_cut(), 0);
}

#[test]
fn a_patch_with_a_wrong_result_costs_no_source() {
    for (seed, buffer) in (0..10).flat_map(|seed| [(seed, 4096), (seed, 1 << 20)]) {
        let (good, mut damaged) = (blocks::random(seed, 4), Update::random(seed, 4, 14, 14));
        let Some(last) = damaged.patch_data.last_mut() else { continue };
        *last ^= 1;
        let machine = Machine::boot(
            Board::resume(good.start.clone()).file(PACKAGE, blocks::package(&damaged)).finish(),
        );
        assert!(
            failure(&good, &machine, Conditions { buffer, ..Conditions::PLAIN }).contains("bsdiff")
        );
        let mut state = machine.record().durable_end();
        state.volumes[0] = good.start.volumes[0].clone();
        let (_, wanted) = good.reference(Conditions::PLAIN);
        assert_eq!(good.finish(&Machine::boot(state), Conditions::PLAIN, &wanted), Ok(()));
    }
}

#[test]
fn a_list_without_hashes_needs_no_room_on_cache() {
    for (seed, version) in (0..10).flat_map(|seed| [(seed, 1), (seed, 2)]) {
        let update = Update::random(seed, version, 14, 14);
        blocks::single(format!("list {seed}"), update, 0, |board, _| board)
            .reference(Conditions::PLAIN);
    }
}

#[test]
fn a_list_with_hashes_and_no_room_is_refused_before_any_write() {
    let scenario =
        blocks::single(String::new(), Update::random(0, 4, 14, 14), 4096, |board, _| board);
    let machine = Machine::boot(scenario.start.clone());
    assert!(failure(&scenario, &machine, Conditions::PLAIN).contains("/cache needs"));
    assert_eq!(machine.record().last_cut(), 0);
}

#[test]
fn making_room_spares_the_package_and_deletes_nothing_in_vain() {
    for (wanted, left) in [
        (20_000, vec!["recovery", "update.zip"]),
        (30_000, vec!["loose", "recovery", "update.zip"]),
    ] {
        let package =
            zip(&format!("apply_patch_space({wanted});"), &[("filler", &noise(0, 30_000))]);
        let board = Board::new(14 * 4096)
            .file("/cache/update.zip", package)
            .file("/cache/loose", noise(1, 9000));
        let machine = Machine::boot(board.finish());
        assert!(install("/cache/update.zip")(&machine, Conditions::PLAIN, &mut Screen::default()));
        assert_eq!(end(&machine).names_under("cache"), left);
    }
}

#[test]
fn a_partition_patch_that_reads_back_wrong_is_written_again() {
    let scenario = partitions::apply_patch(0, Flash::Emmc);
    let machine = Machine::boot(scenario.start.clone());
    let (_, wanted) = scenario.reference(Conditions::PLAIN);
    scenario.finish(&machine, Conditions::PLAIN, &wanted).unwrap();
    let operations = machine.operations();
    let at = operations.iter().position(|operation| {
        operation.class == Class::Write && operation.object.ends_with("boot")
    });
    let machine = Machine::boot(scenario.start.clone());
    machine.inject(Some(Injection { at: at.unwrap(), fault: Fault::Garbled }));
    assert_eq!(scenario.finish(&machine, Conditions::PLAIN, &wanted), Ok(()));
}

#[test]
fn a_source_that_ecc_cannot_read_stops_the_install() {
    let mut scenario = partitions::apply_patch(0, Flash::Nand);
    scenario.start.chip_mut("boot").blocks[2].unreadable_from = Some(0);
    let machine = Machine::boot(scenario.start.clone());
    let screen = failure(&scenario, &machine, Conditions::PLAIN);
    assert!(screen.contains("block 2 of MTD partition boot") && screen.contains("ECC"), "{screen}");
    assert_eq!(machine.record().last_cut(), 0);
}

#[test]
fn a_read_only_flash_volume_is_announced() {
    let script = r#"mount("yaffs2", "MTD", "system", "/system");"#;
    let start =
        Board::new(0).nand_volume("system", "yaffs2", 0).file(PACKAGE, zip(script, &[])).finish();
    let run = |injection| {
        let (machine, mut screen) = (Machine::boot(start.clone()), Screen::default());
        machine.inject(injection);
        assert!(install(PACKAGE)(&machine, Conditions::PLAIN, &mut screen));
        (machine.operations(), screen.text)
    };
    let (operations, screen) = run(None);
    assert_eq!(screen, "");
    let at = operations.iter().position(|operation| operation.action == "mount").unwrap();
    assert!(run(Some(Injection { at, fault: Fault::Once(Errno::EROFS) })).1.contains("read-only"));
}
