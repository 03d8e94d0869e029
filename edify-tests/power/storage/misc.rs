//! The control block on eMMC and NAND, also under power cuts.

use std::path::Path;

use super::super::model::{Board, Machine, Snapshot, State, Wear};
use super::super::noise;
use super::crash_states;
use crate::storage::misc::{self, ControlBlock};
use crate::storage::raw_partition;

const EMMC: &str = "/dev/block/misc";

fn board() -> State {
    Board::new(0).disk("misc", b"", 4096).nand("misc", b"", 3, &[0]).finish()
}

/// Its arguments reach into the second sector.
fn request() -> ControlBlock {
    let arguments = format!("recovery\n--update_package=/cache/{}.zip\n", "long".repeat(150));
    ControlBlock {
        command: b"boot-recovery".into(),
        arguments: arguments.into(),
        stage: Vec::new(),
    }
}

fn read(machine: &Machine, name: &str) -> ControlBlock {
    ControlBlock::read(machine, &raw_partition(machine, name.as_bytes()).unwrap()).unwrap()
}

fn write(machine: &Machine, name: &str, block: &ControlBlock) -> crate::device::Result<()> {
    block.write(machine, &raw_partition(machine, name.as_bytes())?)
}

fn restarted(machine: &Machine) -> Machine {
    Machine::boot(machine.record().durable_end())
}

#[test]
fn the_stage_functions_change_only_their_field_and_durably() {
    let mut wanted = noise(1, 4096);
    let machine = Machine::boot(Board::new(0).disk("misc", &wanted, 4096).finish());
    misc::set_stage(&machine, EMMC.as_ref(), b"2/3").unwrap();
    misc::clear_command(&machine, EMMC.as_ref()).unwrap();
    wanted[832..836].copy_from_slice(b"2/3\0");
    wanted[..32].fill(0);
    assert!(Snapshot::of(&machine.record().durable_end()).bytes(EMMC).unwrap() == wanted);
}

#[test]
fn a_stage_is_cut_to_31_bytes_and_leaves_the_request() {
    for name in [EMMC, "misc", "/dev/block/mtdblock0"] {
        let machine = Machine::boot(board());
        assert_eq!(misc::stage(&machine, name.as_ref()).unwrap(), b"");
        write(&machine, name, &request()).unwrap();
        misc::set_stage(&machine, name.as_ref(), &[b'x'; 40]).unwrap();
        assert_eq!(
            read(&restarted(&machine), name),
            ControlBlock { stage: vec![b'x'; 31], ..request() }
        );
    }
}

#[test]
fn on_nand_the_block_is_in_the_second_page_of_the_first_good_block() {
    let mut state = board();
    state.chip_mut("misc").blocks[1].wear = Some(Wear::WriteFails);
    let machine = Machine::boot(state);
    write(&machine, "misc", &request()).unwrap();
    let blocks = &machine.record().durable_end().chips[0].blocks;
    assert!(blocks[1].is_bad && blocks[2].bytes[Board::PAGE..].starts_with(b"boot-recovery\0"));
}

#[test]
fn a_cut_leaves_a_whole_request_or_none() {
    for name in [EMMC, "misc"] {
        let arming = Machine::boot(board());
        write(&arming, name, &request()).unwrap();
        let clearing = restarted(&arming);
        write(&clearing, name, &ControlBlock::default()).unwrap();
        for state in [arming, clearing].iter().flat_map(crash_states) {
            let rebooted = Machine::boot(state);
            assert!([request(), ControlBlock::default()].contains(&read(&rebooted, name)));
            write(&rebooted, name, &request()).unwrap();
            assert_eq!(read(&restarted(&rebooted), name), request());
        }
    }
}

#[test]
fn arming_nand_again_does_not_erase_it() {
    let machine = Machine::boot(board());
    write(&machine, "misc", &request()).unwrap();
    let again = restarted(&machine);
    write(&again, "misc", &request()).unwrap();
    assert_eq!(again.record().last_cut(), 0);
}

#[test]
fn overlong_arguments_and_a_missing_partition_are_errors() {
    let machine = Machine::boot(board());
    let long = ControlBlock { arguments: vec![b'a'; 768], ..request() };
    assert!(
        write(&machine, EMMC, &long)
            .unwrap_err()
            .to_string()
            .ends_with("768 bytes; the limit is 767")
    );
    assert!(misc::stage(&machine, Path::new("/dev/block/absent")).unwrap_err().is_missing());
    assert_eq!(machine.record().last_cut(), 0);
}
