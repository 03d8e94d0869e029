//! Patching a boot partition in place.

use super::super::model::{Board, Snapshot, Wear};
use super::super::noise;
use super::super::package::{pair, patch, zip};
use super::super::scenario::{PACKAGE, Scenario, run_updater};
use super::ONE_BACKUP;
use crate::hash::Sha1;

#[derive(Clone, Copy, Debug)]
pub enum Flash {
    Emmc,
    Nand,
}

/// The NAND partition has a bad block from the factory.
pub fn with_boot(board: Board, flash: Flash, image: &[u8]) -> Board {
    match flash {
        Flash::Emmc => board.disk("boot", image, 24 << 10),
        Flash::Nand => board.nand("boot", image, 6, &[1]),
    }
}

pub fn expect_boot(end: &Snapshot, flash: Flash, image: &[u8]) {
    let name = match flash {
        Flash::Emmc => "/dev/block/boot",
        Flash::Nand => "MTD:boot",
    };
    assert!(end.bytes(name).unwrap().starts_with(image), "{name} is wrong");
}

/// The old image and the new one.
pub fn images(seed: u64) -> (Vec<u8>, Vec<u8>) {
    (noise(seed, 9000), noise(!seed, 17_000))
}

/// As up to Android 9, whose check gives no hashes but those in the spec.
pub fn apply_patch(seed: u64, flash: Flash) -> Scenario {
    apply_patch_on(seed, flash, |old| with_boot(Board::new(ONE_BACKUP), flash, old))
}

pub fn apply_patch_on(seed: u64, flash: Flash, board: impl FnOnce(&[u8]) -> Board) -> Scenario {
    let (old, new) = images(seed);
    let spec = match flash {
        Flash::Emmc => format!("EMMC:/dev/block/boot:{}:{}", pair(&old), pair(&new)),
        Flash::Nand => format!("MTD:boot:{}:{}", pair(&old), pair(&new)),
    };
    let (old_hash, new_hash, size) = (Sha1::of(&old), Sha1::of(&new), new.len());
    let script = format!(
        r#"apply_patch_check("{spec}") || abort("E3005");
        apply_patch_space(9000) || abort("E3006");
        apply_patch("{spec}", "-", {new_hash}, {size}, {old_hash}, package_extract_file("boot.img.p"));"#
    );
    let board = board(&old).file(PACKAGE, zip(&script, &[("boot.img.p", &patch(&old, &new))]));
    Scenario::new(format!("boot patch {seed} on {flash:?}"), board.finish(), move |end| {
        expect_boot(end, flash, &new)
    })
}

/// One of the erase blocks fails when it is written.
pub fn apply_patch_on_worn_nand(seed: u64) -> Scenario {
    let mut scenario = apply_patch(seed, Flash::Nand);
    let wear =
        [Wear::WriteFails, Wear::FlipsBits, Wear::EraseFails, Wear::Unreadable][seed as usize % 4];
    scenario.start.chip_mut("boot").blocks[[0, 2, 3][seed as usize % 3]].wear = Some(wear);
    scenario.name += " that is worn";
    scenario
}

/// As from Android 10, for two partitions that share the one backup file.
pub fn patch_partition(seed: u64) -> Scenario {
    let partitions = [("boot", images(seed)), ("dtbo", images(seed + 1))];
    let (mut board, mut checks, mut patching) =
        (Board::new(ONE_BACKUP), String::new(), String::new());
    for (name, (old, new)) in &partitions {
        board = board.disk(name, old, 20 << 10);
        let specs = format!(
            r#""EMMC:/dev/block/{name}:{}", "EMMC:/dev/block/{name}:{}""#,
            pair(new),
            pair(old)
        );
        checks += &format!("patch_partition_check({specs}) || abort(\"E3005\");\n");
        patching += &format!(
            "patch_partition({specs}, package_extract_file(\"{name}.p\")) || abort(\"E3008\");\n"
        );
    }
    let [boot, dtbo] = partitions.each_ref().map(|(_, (old, new))| patch(old, new));
    let script = format!("{checks}apply_patch_space(9000) || abort(\"E3006\");\n{patching}");
    let board = board.file(PACKAGE, zip(&script, &[("boot.p", &boot), ("dtbo.p", &dtbo)]));
    Scenario::new(format!("patch_partition {seed}"), board.finish(), move |end| {
        for (name, (_, new)) in &partitions {
            assert!(
                end.bytes(&format!("/dev/block/{name}")).unwrap().starts_with(new),
                "{name} is wrong"
            );
        }
    })
}

/// What install-recovery.sh does on Android 2.3, which judges the image by its first 2048 bytes.
pub fn recovery_from_boot(seed: u64) -> Scenario {
    let (boot, recovery) = images(seed);
    let (header, source) = (pair(&recovery[..2048]), pair(&boot));
    let (boot_hash, hash, size) = (Sha1::of(&boot), Sha1::of(&recovery), recovery.len());
    let script = format!(
        r#"apply_patch_check("EMMC:/dev/block/recovery:{header}") ||
        apply_patch("EMMC:/dev/block/boot:{source}", "EMMC:/dev/block/recovery", {hash}, {size}, {boot_hash}, package_extract_file("p"));"#
    );
    let board = with_boot(Board::new(0), Flash::Emmc, &boot).disk(
        "recovery",
        &noise(seed + 1, 20 << 10),
        20 << 10,
    );
    let board = board.file(PACKAGE, zip(&script, &[("p", &patch(&boot, &recovery))]));
    Scenario::new(format!("recovery from boot {seed}"), board.finish(), move |end| {
        assert!(end.bytes("/dev/block/recovery").unwrap().starts_with(&recovery));
    })
}

/// Puts the new recovery in boot, then in its own partition, and then installs the real boot image.
pub fn two_step(seed: u64, flash: Flash) -> Scenario {
    let (boot, recovery) = images(seed);
    let board = with_boot(Board::new(0), flash, &noise(seed + 1, 9000)).disk("misc", b"", 4096);
    let write = |name: &str, image: &str| match (flash, name) {
        (Flash::Nand, "boot") => {
            format!(r#"write_raw_image(package_extract_file("{image}"), "boot")"#)
        }
        _ => format!(r#"package_extract_file("{image}", "/dev/block/{name}")"#),
    };
    let script = format!(
        r#"if get_stage("/dev/block/misc") == "2/3" then
            {}; set_stage("/dev/block/misc", "3/3"); reboot_now("/dev/block/misc", "recovery");
        else if get_stage("/dev/block/misc") == "3/3" then
            {}; set_stage("/dev/block/misc", "");
        else
            {}; set_stage("/dev/block/misc", "2/3"); reboot_now("/dev/block/misc", "");
        endif; endif;"#,
        write("recovery", "recovery.img"),
        write("boot", "boot.img"),
        write("boot", "recovery.img"),
    );
    let package = zip(&script, &[("boot.img", &boot), ("recovery.img", &recovery)]);
    let start = board.disk("recovery", b"", 20 << 10).file(PACKAGE, package).finish();
    let mut scenario = Scenario::new(format!("two steps {seed} on {flash:?}"), start, move |end| {
        expect_boot(end, flash, &boot);
        assert!(end.bytes("/dev/block/recovery").unwrap().starts_with(&recovery));
    });
    scenario.program = Box::new(|machine, conditions, screen| {
        loop {
            let reboots = machine.reboots().len();
            let has_succeeded = run_updater(machine, PACKAGE.as_ref(), conditions, screen);
            if !has_succeeded || machine.reboots().len() == reboots {
                return has_succeeded;
            }
        }
    });
    scenario
}
