//! Images on NAND with bad and failing blocks, also under power cuts.

use std::io::Read;

use super::super::model::{Board, Machine, Snapshot, State, Wear};
use super::super::noise;
use super::crash_states;
use crate::device::Result;
use crate::source::Window;
use crate::storage::mtd;

const BLOCK: usize = Board::ERASE_BLOCK;
const EVERY_WEAR: [Wear; 4] =
    [Wear::EraseFails, Wear::WriteFails, Wear::FlipsBits, Wear::Unreadable];

fn old() -> Vec<u8> {
    noise(1, 4 * BLOCK)
}

/// Three erase blocks, the last one partly filled.
fn new() -> Vec<u8> {
    noise(2, 2 * BLOCK + 100)
}

fn padded(mut image: Vec<u8>) -> Vec<u8> {
    image.resize(image.len().next_multiple_of(BLOCK), 0);
    image
}

fn board(bad: &[usize], worn: &[(usize, Wear)]) -> State {
    let mut state = Board::new(0).nand("boot", &old(), 6, bad).finish();
    worn.iter().for_each(|&(block, wear)| state.chip_mut("boot").blocks[block].wear = Some(wear));
    state
}

fn write(machine: &Machine, image: &[u8]) -> Result<usize> {
    mtd::write_image(machine, &mtd::find(machine, b"boot")?, &image)
}

fn erase(machine: &Machine) -> Result<usize> {
    mtd::erase_all(machine, &mtd::find(machine, b"boot")?)
}

fn stored(machine: &Machine) -> Vec<u8> {
    Snapshot::of(&machine.record().durable_end()).bytes("MTD:boot").unwrap().to_vec()
}

fn bad_blocks(machine: &Machine) -> Vec<usize> {
    let state = machine.record().durable_end();
    (0..6).filter(|&block| state.chips[0].blocks[block].is_bad).collect()
}

fn read(machine: &Machine, len: usize) -> std::io::Result<Vec<u8>> {
    let mut bytes = vec![0; len];
    mtd::reader(machine, &mtd::find(machine, b"boot")?)?.read_exact(&mut bytes).map(|()| bytes)
}

#[test]
fn an_image_skips_bad_blocks_and_the_rest_is_erased() {
    for size in [0, 1, BLOCK, BLOCK + 1, 4 * BLOCK] {
        let (machine, image) = (Machine::boot(board(&[0, 2], &[])), noise(3, size));
        assert_eq!(write(&machine, &image).unwrap(), 0);
        assert!(read(&machine, size).unwrap() == image);
        assert!(stored(&machine) == padded(image), "size {size}");
    }
}

#[test]
fn an_image_that_does_not_fit_the_good_blocks_erases_nothing() {
    let machine = Machine::boot(board(&[1, 5], &[]));
    assert_eq!(
        write(&machine, &noise(3, 4 * BLOCK + 1)).unwrap_err().to_string(),
        "cannot write MTD partition boot: the image is too large: \
         it has 32769 bytes, and there is room for 32768 beside 2 bad blocks"
    );
    assert_eq!(machine.record().last_cut(), 0);
}

#[test]
fn a_block_that_fails_is_marked_and_another_takes_over() {
    for (wear, block, image) in EVERY_WEAR.into_iter().flat_map(|wear| {
        [(wear, 0, new()), (wear, 1, new()), (wear, 2, new()), (wear, 0, noise(4, 10))]
    }) {
        let machine = Machine::boot(board(&[], &[(block, wear)]));
        assert_eq!(write(&machine, &image).unwrap(), 1, "{wear:?} in block {block}");
        assert_eq!(bad_blocks(&machine), [block]);
        assert!(stored(&machine) == padded(image), "{wear:?} in block {block}");
    }
}

#[test]
fn running_out_of_blocks_is_an_error_even_for_the_last_partial_one() {
    for worn in [0, 3] {
        let machine = Machine::boot(board(&[4, 5], &[(worn, Wear::WriteFails)]));
        let message = write(&machine, &noise(3, 3 * BLOCK + 1)).unwrap_err().to_string();
        assert!(message.starts_with("cannot write MTD partition boot: "), "{message}");
    }
}

#[test]
fn an_image_that_cannot_be_read_to_its_end_is_an_error() {
    struct Longer(Vec<u8>);
    impl crate::source::Source for Longer {
        fn size(&self) -> u64 {
            self.0.len() as u64 + 1
        }
        fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> std::io::Result<()> {
            Window::all(&self.0).read_exact_at(buffer, offset)
        }
    }
    let machine = Machine::boot(board(&[], &[]));
    let outcome =
        mtd::write_image(&machine, &mtd::find(&machine, b"boot").unwrap(), &Longer(new()));
    assert!(
        outcome
            .unwrap_err()
            .to_string()
            .starts_with("cannot read the image for MTD partition boot")
    );
}

#[test]
fn a_chip_that_refuses_everything_keeps_its_blocks() {
    let machine =
        Machine::boot(board(&[], &Vec::from_iter((0..6).map(|block| (block, Wear::EraseFails)))));
    assert!(write(&machine, &new()).unwrap_err().to_string().contains("I/O error"));
    assert!(erase(&machine).is_err());
    assert_eq!(machine.record().last_cut(), 0);
}

#[test]
fn a_failing_block_that_cannot_be_marked_fails_the_write() {
    let mut state = board(&[], &[(1, Wear::WriteFails)]);
    state.chip_mut("boot").can_mark_bad = false;
    let message = write(&Machine::boot(state), &new()).unwrap_err().to_string();
    assert!(message.starts_with("cannot mark as bad block 1 of MTD partition boot"), "{message}");
}

#[test]
fn formatting_marks_and_counts_the_blocks_that_keep_their_data() {
    let machine = Machine::boot(board(&[2], &[0, 4, 5].map(|block| (block, Wear::EraseFails))));
    assert_eq!(erase(&machine).unwrap(), 3);
    assert_eq!((bad_blocks(&machine), stored(&machine)), (vec![0, 2, 4, 5], vec![]));
}

#[test]
fn an_uncorrectable_block_is_reported_and_not_skipped() {
    let mut state = board(&[], &[]);
    state.chip_mut("boot").blocks[1].unreadable_from = Some(2);
    let machine = Machine::boot(state);
    assert!(read(&machine, BLOCK).unwrap() == old()[..BLOCK]);
    assert_eq!(
        read(&machine, BLOCK + 1).unwrap_err().to_string(),
        "cannot read block 1 of MTD partition boot: it has errors that ECC cannot correct"
    );
}

#[test]
fn after_a_cut_a_new_header_means_that_all_later_blocks_are_written() {
    for worn in
        [vec![], vec![(0, Wear::WriteFails)], vec![(1, Wear::FlipsBits), (3, Wear::EraseFails)]]
    {
        let machine = Machine::boot(board(&[], &worn));
        write(&machine, &new()).unwrap();
        for state in crash_states(&machine) {
            let rebooted = Machine::boot(state);
            let found = stored(&rebooted);
            assert!(
                !found.starts_with(&new()[..Board::PAGE])
                    || found[BLOCK..] == padded(new())[BLOCK..]
            );
            write(&rebooted, &new()).unwrap();
            assert!(stored(&rebooted) == padded(new()));
        }
    }
}

#[test]
fn an_unknown_name_is_answered_with_the_known_ones() {
    assert_eq!(
        mtd::find(&Machine::boot(board(&[], &[])), b"Boot").unwrap_err().to_string(),
        "cannot find MTD partition Boot: the partitions are boot"
    );
}
