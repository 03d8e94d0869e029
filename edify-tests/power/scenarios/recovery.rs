//! Whole boots: the bootloader reads the control block, and starts recovery or the system.

use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::ExitStatus;

use super::super::model::{Board, Machine, Snapshot};
use super::super::scenario::{Conditions, PACKAGE, Scenario, Screen, is_scratch, run_updater};
use super::partitions::Flash;
use crate::device::Device;
use crate::package::{BINARY_ENTRY, Package};
use crate::recovery::{self, Outcome, Request};
use crate::storage::misc::ControlBlock;
use crate::storage::raw_partition;

const COMMAND_FILE: &str = "/cache/recovery/command";

/// Has recovery install the package of `inner`, and perhaps wipe /data afterwards.
pub fn around(inner: Scenario, flash: Flash, wipes: bool) -> Scenario {
    let board = Board::resume(inner.start).volume("data", "ext4", 4096).file("/data/old", "old");
    let (board, misc) = match flash {
        Flash::Emmc => (board.disk("misc", b"", 4096), "emmc /dev/block/misc"),
        Flash::Nand => (board.nand("misc", b"", 1, &[]), "mtd misc"),
    };
    let fstab = format!("/misc {misc}\n/cache ext4 /dev/block/cache\n/data ext4 /dev/block/data\n");
    let (zip, keys) = signed(board.device());
    let start = board
        .file("/etc/recovery.fstab", fstab)
        .file("/res/keys", keys)
        .file(PACKAGE, zip)
        .finish();

    let request =
        format!("--update_package={PACKAGE}\n{}", if wipes { "--wipe_data\n" } else { "" });
    let finished = Machine::boot(start.clone());
    assert!(ask_and_recover(&finished, &request, Conditions::PLAIN, &mut Screen::default()));
    let [old, new] = [&start, &finished.record().final_state()].map(Snapshot::of);
    let program = move |machine: &Machine, conditions, screen: &mut Screen| {
        if control_block(machine).command == b"boot-recovery" {
            return recover(machine, conditions, screen);
        }
        // The system starts, so it has to be wholly old or wholly new.
        let now = Snapshot::of(&machine.record().final_state());
        match [&old, &new]
            .map(|whole| now.difference(whole, |name| is_scratch(name) || is_bookkeeping(name)))
        {
            [None, _] => ask_and_recover(machine, &request, conditions, screen),
            [_, None] => true,
            [_, Some(difference)] => {
                screen.text += &format!("a half-updated system starts: {difference}");
                false
            }
        }
    };
    let expect = move |end: &Snapshot| {
        (inner.expect)(end);
        assert_eq!(end.bytes("data/old").is_none(), wipes);
        assert!(
            end.bytes("cache/recovery/last_install").unwrap().starts_with(b"/tmp/update.zip\n1\n")
        );
    };
    Scenario {
        name: format!("recovery on {flash:?}, wiping: {wipes}, with {}", inner.name),
        start,
        program: Box::new(program),
        expect: Box::new(expect),
        is_ignored: is_bookkeeping,
    }
}

/// Logs differ with the number of attempts, and an erased control block is as good as a zeroed one.
fn is_bookkeeping(name: &Path) -> bool {
    is_scratch(name) && !name.ends_with("command") || name == Path::new("MTD:misc")
}

fn signed(device: &dyn Device) -> (Vec<u8>, String) {
    let package = Package::open(device, PACKAGE.as_ref()).unwrap();
    let mut entries = vec![(BINARY_ENTRY.to_vec(), b"played by the test".to_vec())];
    entries.extend(
        package.entries(b"").map(|entry| (entry.name.to_vec(), entry.read(1 << 20).unwrap())),
    );
    recovery::tests::signed_package(&Vec::from_iter(
        entries.iter().map(|(name, content)| (&name[..], &content[..])),
    ))
}

fn control_block(machine: &Machine) -> ControlBlock {
    ControlBlock::read(machine, &raw_partition(machine, b"misc").unwrap()).unwrap()
}

/// What the running system does to get an update.
fn ask_and_recover(
    machine: &Machine,
    request: &str,
    conditions: Conditions,
    screen: &mut Screen,
) -> bool {
    let device: &dyn Device = machine;
    device.make_folders("/cache/recovery".as_ref()).unwrap();
    device.write_atomically(COMMAND_FILE.as_ref(), request.as_bytes()).unwrap();
    recover(machine, conditions, screen)
}

fn recover(machine: &Machine, conditions: Conditions, screen: &mut Screen) -> bool {
    let mut launch = |package: &Path, retry, hear: &mut dyn FnMut(&[u8])| {
        let mut pipe = Screen::default();
        let has_succeeded =
            run_updater(machine, package, Conditions { retry, ..conditions }, &mut pipe);
        pipe.text.lines().for_each(|line| hear(line.as_bytes()));
        Ok(ExitStatus::from_raw(if has_succeeded { 0 } else { 7 << 8 }))
    };
    let outcome = recovery::run(machine, &Request::default(), screen, &mut launch);
    matches!(outcome, Ok(Outcome::Done { .. })) && control_block(machine) == ControlBlock::default()
}
