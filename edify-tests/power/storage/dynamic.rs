//! Op lists, super metadata and mapping, also under power cuts.

use fastrand::Rng;

use super::super::model::{Board, Machine, Snapshot, State};
use super::super::noise;
use super::crash_states;
use crate::device::{Device, Open};
use crate::storage::dynamic::{self, Geometry, Layout, OpList};

pub const SUPER: &str = "/dev/block/by-name/super";
const BLOCK: usize = 4096;
const FIRST_BLOCK: usize = 8;
const TWO_PARTITIONS: &str = "add_group main 131072\nadd_group old 0\nadd system main\nadd vendor old\n\
                              resize system 20480\nresize vendor 32768\n";
const INCREMENTAL: &str = "# Shrink first\r\nmove vendor default\r\nresize vendor 16384 # half\r\nremove_group old\r\n\
                           add_group soc 65536\r\nresize system 40000\r\nmove vendor soc\r\nadd odm soc\r\n";

/// A small super partition, aligned to two blocks, after `op_list`.
pub fn with_super(board: Board, blocks: usize, op_list: &str) -> Board {
    let size = (FIRST_BLOCK + blocks) * BLOCK;
    let mut layout = Layout::empty(size as u64);
    layout.geometry.metadata_size = 4096;
    (layout.disks[0].first_sector, layout.disks[0].alignment) = (FIRST_BLOCK as u64 * 8, 8192);
    let board = board.disk("by-name/super", b"", size);
    let file = board.device().open(SUPER.as_ref(), Open::Update).unwrap();
    for offset in Geometry::OFFSETS {
        file.write_all_at(&layout.geometry.encode(), offset).unwrap();
    }
    for offset in [0, 1].into_iter().flat_map(|slot| layout.geometry.copies(slot)) {
        file.write_all_at(&layout.encode().unwrap(), offset).unwrap();
    }
    dynamic::update(board.device(), op_list.as_bytes()).unwrap();
    board
}

fn board() -> State {
    with_super(Board::new(0), 24, TWO_PARTITIONS).finish()
}

fn layout(machine: &Machine, slot: u32) -> Layout {
    dynamic::read(&*machine.open(SUPER.as_ref(), Open::Read).unwrap(), slot).unwrap()
}

fn summary(layout: &Layout) -> Vec<String> {
    let partitions = layout.partitions.iter();
    partitions
        .map(|partition| format!("{} {} {}", partition.name, partition.group, partition.size()))
        .collect()
}

fn content(device: &dyn Device, name: &str) -> Vec<u8> {
    device.read(&dynamic::map(device, name.as_bytes()).unwrap(), 1 << 20).unwrap()
}

pub fn fill(device: &dyn Device, name: &str, data: &[u8]) {
    let file = device.open(&dynamic::map(device, name.as_bytes()).unwrap(), Open::Update).unwrap();
    file.write_all_at(data, 0).unwrap();
}

#[test]
fn resizing_keeps_data_in_place() {
    let machine = Machine::boot(board());
    fill(&machine, "system", &noise(1, 20480));
    fill(&machine, "vendor", &noise(2, 32768));
    dynamic::update(&machine, INCREMENTAL.as_bytes()).unwrap();
    assert_eq!(
        summary(&layout(&machine, 0)),
        ["system main 40960", "vendor soc 16384", "odm soc 0"]
    );
    assert!(content(&machine, "system")[..20480] == noise(1, 20480));
    fill(&machine, "system", &noise(3, 40960));
    assert!(content(&machine, "vendor") == noise(2, 32768)[..16384]);
}

#[test]
fn a_list_that_fails_changes_and_unmaps_nothing() {
    for (line, reason) in [
        ("add system main", "line 2 (add system main): partition system exists already"),
        ("add odm none", "there is no group none"),
        ("resize odm 1", "there is no partition odm"),
        ("resize system 135168", "group main needs 135168 bytes, but its limit is 131072"),
        ("resize vendor 999424", "it needs 995328 more bytes, but 69632 are free"),
        ("resize vendor 18446744073709551615", "the size is too large"),
        ("resize vendor -1", "-1 is not a size in bytes"),
        ("move system none", "there is no group none"),
        ("add_group main 1", "group main exists already"),
        ("resize_group default 1", "the default group cannot have a limit"),
        ("resize_group main 4096", "group main needs 20480 bytes, but its limit is 4096"),
        ("remove_group old", "partition vendor is still in that group"),
        ("add abcdefghijklmnopqrstuvwxyz0123456789_ main", "a name has 37 bytes; the limit is 36"),
        ("remove", "it takes one name"),
        ("grow system 1", "there is no such operation"),
    ] {
        let machine = Machine::boot(board());
        dynamic::map(&machine, b"vendor").unwrap();
        let before = machine.record().last_cut();
        let message = dynamic::update(&machine, format!("resize vendor 4096\n{line}").as_bytes())
            .unwrap_err()
            .to_string();
        assert!(message.ends_with(reason), "{message}");
        assert_eq!(machine.record().last_cut(), before);
    }
}

#[test]
fn a_partition_in_use_is_not_resized() {
    let machine = Machine::boot(board());
    let _open = machine.open(&dynamic::map(&machine, b"vendor").unwrap(), Open::Read).unwrap();
    assert!(
        dynamic::update(&machine, b"resize vendor 4096").unwrap_err().to_string().contains("busy")
    );
    assert_eq!(layout(&machine, 0), layout(&Machine::boot(board()), 0));
}

#[test]
fn slot_b_has_its_own_metadata_and_names() {
    let board = Board::new(0).property("ro.boot.slot_suffix", "_b");
    let machine = Machine::boot(
        with_super(board, 24, &format!("{TWO_PARTITIONS}move vendor default")).finish(),
    );
    assert_eq!(summary(&layout(&machine, 1)), ["system_b main_b 20480", "vendor_b default 32768"]);
    assert_eq!(layout(&machine, 0).partitions, []);
    assert_eq!(content(&machine, "system").len(), 20480);
    assert!(machine.mapped("system_b").unwrap().is_some());
}

#[test]
fn the_boot_parameter_names_the_super_partition() {
    for (path, text) in [
        ("/proc/cmdline", "a=b androidboot.super_partition=big"),
        ("/proc/bootconfig", "androidboot.super_partition = \"big\"\n"),
    ] {
        let machine = Machine::boot(Board::new(0).file(path, text).finish());
        let message = dynamic::map(&machine, b"system").unwrap_err().to_string();
        assert!(message.starts_with("cannot open /dev/block/by-name/big"), "{message}");
    }
}

#[test]
fn metadata_for_a_device_of_another_size_is_not_changed() {
    let image = Snapshot::of(&board()).bytes(SUPER).unwrap().to_vec();
    let machine =
        Machine::boot(Board::new(0).disk("by-name/super", &image, image.len() + BLOCK).finish());
    let message = dynamic::update(&machine, b"remove vendor").unwrap_err().to_string();
    assert!(
        message.ends_with("has 135168 bytes, but the partition metadata says 131072"),
        "{message}"
    );
}

#[test]
fn a_header_of_version_10_2_keeps_its_flags_and_a_newer_one_is_refused() {
    let mut layout = layout(&Machine::boot(board()), 0);
    (layout.minor_version, layout.flags) = (2, 1);
    let mut bytes = layout.encode().unwrap();
    assert_eq!(
        (bytes[8..12].to_vec(), bytes[128], &bytes[256..262]),
        (vec![0, 1, 0, 0], 1, &b"system"[..])
    );
    assert_eq!(Layout::decode(&bytes, layout.geometry, 0).as_ref(), Ok(&layout));
    bytes[6] = 3;
    assert!(
        Layout::decode(&bytes, layout.geometry, 0).unwrap_err().starts_with("its version is 10.3")
    );
}

#[test]
fn slotted_names_get_the_suffix_of_the_slot_that_is_read() {
    let mut layout = layout(&Machine::boot(board()), 0);
    layout.partitions[0].attributes |= 2;
    (layout.groups[1].flags, layout.disks[0].flags) = (1, 1);
    let read = Layout::decode(&layout.encode().unwrap(), layout.geometry, 1).unwrap();
    assert_eq!(summary(&read), ["system_b main_b 20480", "vendor old 32768"]);
    assert_eq!(
        (read.partitions[0].attributes, read.disks[0].name.as_str(), read.disks[0].flags),
        (1, "super_b", 0)
    );
}

#[test]
fn growth_fills_up_to_the_boundary_and_then_takes_aligned_gaps_on_each_disk() {
    let mut old = layout(&Machine::boot(board()), 0);
    old.disks.push(old.disks[0].clone());
    let new = OpList::parse(b"resize system 73728", str::to_owned).unwrap().apply_to(&old).unwrap();
    assert_eq!(
        format!("{:?}", new.partitions[0].runs),
        "[Linear { disk: 0, first_sector: 64, sectors: 48 }, Linear { disk: 0, first_sector: 176, sectors: 80 }, \
         Linear { disk: 1, first_sector: 64, sectors: 16 }]"
    );
}

#[test]
fn a_list_can_be_cut_twice_and_run_again() {
    let machine = Machine::boot(board());
    dynamic::update(&machine, INCREMENTAL.as_bytes()).unwrap();
    let wanted = Snapshot::of(&machine.record().durable_end());
    let finish = |state| {
        let rebooted = Machine::boot(state);
        dynamic::update(&rebooted, INCREMENTAL.as_bytes()).unwrap();
        assert_eq!(
            Snapshot::of(&rebooted.record().durable_end()).difference(&wanted, |_| false),
            None
        );
        rebooted
    };
    for state in crash_states(&machine) {
        crash_states(&finish(state)).into_iter().step_by(5).for_each(|state| drop(finish(state)));
    }
}

/// A list that was applied is always recognised, and one that is recognised would change no name, group or size.
#[test]
fn random_lists_are_recognised_once_applied() {
    let mut rng = Rng::with_seed(1);
    let (mut current, mut applied) = (layout(&Machine::boot(board()), 0), 0);
    for _ in 0..20_000 {
        let text: String =
            (0..rng.usize(1..5)).map(|_| random_operation(&mut rng) + "\n").collect();
        let list = OpList::parse(text.as_bytes(), str::to_owned).unwrap();
        let Ok(next) = list.apply_to(&current) else { continue };
        assert!(list.is_fulfilled_by(&next), "{text}");
        let sorted = |layout| std::collections::BTreeSet::from_iter(summary(layout));
        assert!(!list.is_fulfilled_by(&current) || sorted(&current) == sorted(&next), "{text}");
        assert_eq!(Layout::decode(&next.encode().unwrap(), next.geometry, 0).as_ref(), Ok(&next));
        (current, applied) = (next, applied + 1);
    }
    assert!(applied > 2000, "only {applied} lists were valid");
}

fn random_operation(rng: &mut Rng) -> String {
    let partition = ["system", "vendor", "odm"][rng.usize(..3)];
    let group = ["main", "old", "default"][rng.usize(..3)];
    let size = rng.usize(..40_000);
    match rng.usize(..12) {
        0..=1 => format!("add {partition} {group}"),
        2 => format!("remove {partition}"),
        3..=5 => format!("resize {partition} {size}"),
        6 => format!("move {partition} {group}"),
        7..=8 => format!("add_group {group} {}", size * 4),
        9 => format!("resize_group {group} {}", size * 4),
        10 => format!("remove_group {group}"),
        _ => "remove_all_groups".into(),
    }
}
