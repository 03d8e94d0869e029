//! The fallbacks of a mount.

use nix::errno::Errno;

use super::super::model::{Board, Class, Fault, Injection, Machine};
use crate::device::{Device, Error, Result};
use crate::storage::{Request, mount};

/// `words` are the type, kind and location, and perhaps options.
fn mount_system(machine: &Machine, words: &str) -> Result<Option<Error>> {
    let words: Vec<_> = words.split(' ').map(str::as_bytes).chain([&b""[..]]).collect();
    let [file_system, kind, location, options, ..] = words[..] else { panic!() };
    mount(machine, &Request { file_system, kind, location, point: "/system".as_ref(), options })
}

fn nand(file_system: &str) -> Board {
    Board::new(0).nand_volume("system", file_system, 0)
}

fn f2fs() -> Board {
    let superblock = [&[0; 1024][..], b"\x10\x20\xf5\xf2"].concat();
    Board::new(0).volume("system", "f2fs", 0).file("/dev/block/system", superblock)
}

#[test]
fn the_root_of_a_flash_volume_becomes_searchable() {
    let board = nand("yaffs2");
    board.device().set_mode("/system".as_ref(), 0o644).unwrap();
    let machine = Machine::boot(board.finish());
    assert!(mount_system(&machine, "yaffs2 MTD system").unwrap().is_none());
    assert_eq!(machine.metadata("/system".as_ref()).unwrap().mode, 0o755);
    assert!(mount_system(&machine, "yaffs2 MTD system").unwrap_err().is(Errno::EBUSY));
}

#[test]
fn a_read_only_fallback_is_reported() {
    let machine = Machine::boot(nand("yaffs2").finish());
    machine.inject(Some(Injection { at: 0, fault: Fault::Once(Errno::EROFS) }));
    assert!(mount_system(&machine, "yaffs2 MTD system").unwrap().unwrap().is(Errno::EROFS));
    assert_eq!(
        machine.mount_attempts(),
        ["/dev/block/mtdblock0 yaffs2 ro,noatime,nodev,nodiratime"]
    );
    assert!(machine.operations().iter().all(|operation| operation.class == Class::Lookup));
}

#[test]
fn jffs2_stands_in_only_where_the_fstab_says_so() {
    let board = || nand("jffs2").without_driver("yaffs2");
    let refusal = mount_system(&Machine::boot(board().finish()), "yaffs2 MTD system").unwrap_err();
    assert_eq!(refusal.to_string(), "cannot mount /dev/block/mtdblock0: this kernel has no yaffs2");
    let machine =
        Machine::boot(board().file("/etc/recovery.fstab", "/system jffs2 system").finish());
    assert!(mount_system(&machine, "yaffs2 MTD system").unwrap().is_none());
}

#[test]
fn options_are_dropped_only_for_another_file_system() {
    let machine = Machine::boot(f2fs().finish());
    mount_system(&machine, "ext4 EMMC /dev/block/system ro,nodelalloc").unwrap();
    let attempts = ["ext4 ro,nodelalloc", "f2fs ro,nodelalloc", "f2fs ro,noatime,nodev,nodiratime"];
    assert_eq!(machine.mount_attempts(), attempts.map(|rest| format!("/dev/block/system {rest}")));

    let refusal =
        mount_system(&Machine::boot(f2fs().finish()), "f2fs EMMC /dev/block/system nodelalloc")
            .unwrap_err();
    assert!(refusal.to_string().ends_with("it holds no valid f2fs, or an option is wrong"));
}

#[test]
fn the_probed_type_is_tried_after_any_refusal_but_that_of_a_busy_device() {
    for (errno, mounts) in [(Errno::EUCLEAN, true), (Errno::EIO, true), (Errno::EBUSY, false)] {
        let machine = Machine::boot(f2fs().finish());
        machine.inject(Some(Injection { at: 0, fault: Fault::Once(errno) }));
        assert_eq!(mount_system(&machine, "ext4 EMMC /dev/block/system").is_ok(), mounts);
    }
}

#[test]
fn a_ubi_volume_is_found_by_its_name_or_its_partition() {
    let board = nand("ubifs")
        .file("/sys/class/ubi/ubi3/mtd_num", "0\n")
        .file("/sys/class/ubi/ubi3_1/name", "data\n");
    let machine = Machine::boot(board.finish());
    for location in ["data", "system", "ubi0:cache"] {
        assert!(mount_system(&machine, &format!("ubifs UBI {location}")).unwrap_err().is_missing());
    }
    assert_eq!(machine.mount_attempts(), ["ubi3_1 ubifs", "ubi3_0 ubifs", "ubi0:cache ubifs"]);
}
