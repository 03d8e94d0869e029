//! The names that a raw partition goes by.

use super::super::model::{Board, Machine};
use crate::storage::{RawPartition, raw_partition};

#[test]
fn a_raw_partition_is_found_under_each_kind_of_name() {
    let board = Board::new(0)
        .nand("boot", b"", 1, &[])
        .disk("by-name/boot", b"", 0)
        .disk("platform/soc/7824900.sdhci/by-name/modem", b"", 0)
        .disk("mmcblk0p9", b"", 0)
        .file(
            "/proc/emmc",
            "dev: size erasesize name\nmmcblk0p7: 0a 02 \"recovery\"\nemmc_p3: 0a 02 \"logo\"\n",
        )
        .file(
            "/etc/recovery.fstab",
            "/kernel mtd boot\n/quoted emmc \"/dev/x\"\n/radio emmc /dev/block/mmcblk0p9\n",
        );
    let machine = Machine::boot(board.finish());
    let find = |name: &str| match raw_partition(&machine, name.as_bytes()) {
        Ok(RawPartition::Mtd(partition)) => format!("MTD {}", partition.number),
        Ok(RawPartition::Block(path)) => path.display().to_string(),
        Err(error) => error.to_string(),
    };
    for name in ["boot", "kernel", "/dev/block/mtdblock0", "/dev/mtd/mtd0"] {
        assert_eq!(find(name), "MTD 0");
    }
    assert_eq!(find("/dev/block/by-name/boot"), "/dev/block/by-name/boot");
    assert_eq!(find("recovery"), "/dev/block/mmcblk0p7");
    assert_eq!(find("logo"), "/dev/block/mmcblk0p3");
    assert_eq!(find("modem"), "/dev/block/platform/soc/7824900.sdhci/by-name/modem");
    assert_eq!(find("radio"), "/dev/block/mmcblk0p9");
    assert_eq!(find("/dev/block/typo"), "cannot find /dev/block/typo: No such file or directory");
    assert!(find("quoted").ends_with("gives \"/dev/x\", which is neither a path nor an MTD name"));
    assert!(find("typo").starts_with("cannot find the partition typo: it is not in"));
}
