//! File-based packages.

use std::path::Path;

use super::super::model::{Board, Snapshot};
use super::super::noise;
use super::super::package::{patch, zip};
use super::super::scenario::{PACKAGE, Scenario};
use super::partitions::{self, Flash};
use super::{ONE_BACKUP, ROOMY};
use crate::device::{CAPABILITY_ATTRIBUTE, LABEL_ATTRIBUTE};
use crate::hash::Sha1;

const LABEL: &[u8] = b"u:object_r:system_file:s0\0";
const CAPABILITY: &[u8] = b"\x01\0\0\x02\xc0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0";

/// How much room /system has beside the files to patch.
#[derive(Clone, Copy, Debug)]
pub enum Space {
    Plenty,
    /// Too little for a second copy, so each source has to move to /cache.
    Little,
}

/// A file that a package patches. `target` is its name afterwards.
pub struct Patched {
    pub source: &'static str,
    pub target: &'static str,
    pub old: Vec<u8>,
    pub new: Vec<u8>,
}

impl Patched {
    pub fn all(seed: u64) -> [Self; 3] {
        let file = |number, source, target, old, new| Self {
            source,
            target,
            old: noise(seed + number, old),
            new: noise(!seed - number, new),
        };
        [
            file(0, "/system/bin/tool", "/system/bin/tool", 5000, 6000),
            file(1, "/system/lib/libc.so", "/system/lib/libc.so", 8000, 4500),
            file(2, "/system/lib/old.so", "/system/bin/new.so", 4200, 4300),
        ]
    }
}

fn system(flash: Flash, board: Board, capacity: u64) -> (Board, &'static str) {
    match flash {
        Flash::Emmc => {
            (board.volume("system", "ext4", capacity), r#""ext4", "EMMC", "/dev/block/system""#)
        }
        Flash::Nand => {
            (board.nand_volume("system", "yaffs2", capacity), r#""yaffs2", "MTD", "system""#)
        }
    }
}

/// Gives a file all that a patch has to carry over.
pub fn decorate(board: &Board, path: &str) {
    let (device, path) = (board.device(), Path::new(path));
    device.set_owner(path, Some(1000), Some(2000)).unwrap();
    device.set_mode(path, 0o4750).unwrap();
    device.set_attribute(path, LABEL_ATTRIBUTE, Some(LABEL)).unwrap();
    device.set_attribute(path, CAPABILITY_ATTRIBUTE, Some(CAPABILITY)).unwrap();
}

/// Patches three files, renames a fourth, and replaces some others.
pub fn incremental(seed: u64, flash: Flash, space: Space) -> Scenario {
    incremental_on(seed, flash, space, |board| board)
}

pub fn incremental_on(
    seed: u64,
    flash: Flash,
    space: Space,
    prepare: impl FnOnce(Board) -> Board,
) -> Scenario {
    let files = Patched::all(seed);
    let capacity = match space {
        Space::Plenty => ROOMY,
        Space::Little => 8 * 4096,
    };

    let (mut board, volume) = system(flash, Board::new(ONE_BACKUP), capacity);
    let (mut checks, mut patching, mut patches) = (String::new(), String::new(), Vec::new());
    for (number, Patched { source, target, old, new }) in files.iter().enumerate() {
        board = board.file(source, old);
        decorate(&board, source);
        let (old_hash, new_hash, size) = (Sha1::of(old), Sha1::of(new), new.len());
        let is_renamed = match source == target {
            true => String::new(),
            false => format!(r#"sha1_check(read_file("{target}"), {new_hash}) || "#),
        };
        checks += &format!(
            "{is_renamed}apply_patch_check(\"{source}\", {new_hash}, {old_hash}) || abort(\"E3005\");\n"
        );
        patching += &format!(
            "{is_renamed}apply_patch(\"{source}\", \"-\", {new_hash}, {size}, {old_hash}, package_extract_file(\"{number}.p\"));\n"
        );
        patches.push(patch(old, new));
    }
    let script = format!(
        r#"mount({volume}, "/system");
        {checks}
        apply_patch_space(8000) || abort("E3006");
        delete("/system/etc/gone");
        {patching}
        package_extract_dir("system", "/system");
        rename("/system/lib/old.so", "/system/bin/new.so");
        symlink("tool", "/system/bin/link");
        set_perm(0, 2000, 0640, "/system/etc/added");
        unmount("/system");"#
    );
    let entries = [
        ("0.p", &*patches[0]),
        ("1.p", &patches[1]),
        ("2.p", &patches[2]),
        ("system/etc/added", b"added"),
    ];
    let board = board.file("/system/etc/gone", "gone").file(PACKAGE, zip(&script, &entries));
    let name = format!("file incremental {seed} on {flash:?} with {space:?} space");
    Scenario::new(name, prepare(board).finish(), move |end| {
        let names =
            ["bin", "bin/link", "bin/new.so", "bin/tool", "etc", "etc/added", "lib", "lib/libc.so"];
        assert_eq!(end.names_under("system"), names);
        files.iter().for_each(|file| expect_patched(end, file));
    })
}

fn expect_patched(end: &Snapshot, file: &Patched) {
    let name = &file.target[1..];
    assert!(end.bytes(name) == Some(&file.new), "{name} is wrong");
    let found = end.attributes(name);
    assert_eq!((found.uid, found.gid, found.mode), (1000, 2000, 0o4750), "{name}");
    assert_eq!(Vec::from_iter(found.extended.values()), [CAPABILITY, LABEL], "{name}");
}

/// Patches a file into another, with too little room for both.
pub fn patch_to_another_name(seed: u64) -> Scenario {
    let [_, _, file] = Patched::all(seed);
    let Patched { source, target, old, new } = &file;
    let (old_hash, new_hash, size) = (Sha1::of(old), Sha1::of(new), new.len());
    let script = format!(
        r#"mount("ext4", "EMMC", "/dev/block/system", "/system");
        apply_patch("{source}", "{target}", {new_hash}, {size}, {old_hash}, package_extract_file("p")) || abort();"#
    );
    let board = Board::new(ONE_BACKUP)
        .volume("system", "ext4", 3 * 4096)
        .folder("/system/bin")
        .file(source, old);
    decorate(&board, source);
    let board = board.file(PACKAGE, zip(&script, &[("p", &patch(old, new))]));
    Scenario::new(format!("patch to another name {seed}"), board.finish(), move |end| {
        expect_patched(end, &file)
    })
}

/// Formats /system, fills it, and writes a boot image. It never unmounts, as many add-ons do not.
pub fn full(seed: u64, flash: Flash) -> Scenario {
    let (board, volume) = system(flash, Board::new(ROOMY), ROOMY);
    let (shell, boot) = (noise(seed, 5000), noise(seed + 1, 10_000));
    let write_boot = match flash {
        Flash::Emmc => r#"package_extract_file("boot.img", "/dev/block/boot")"#,
        Flash::Nand => {
            r#"assert(package_extract_file("boot.img", "/tmp/boot.img"), write_raw_image("/tmp/boot.img", "boot"), delete("/tmp/boot.img"))"#
        }
    };
    let script = format!(
        r#"format({volume}, "0", "/system") || abort("E1001");
        mount({volume}, "/system");
        package_extract_dir("system", "/system");
        symlink("sh", "/system/bin/ash", "/system/xbin/sh");
        set_metadata_recursive("/system/bin", "uid", 0, "gid", 2000, "dmode", 0755, "fmode", 0750, "selabel", "u:r:t:s0");
        {write_boot};"#
    );
    let entries = [
        ("system/bin/sh", &*shell),
        ("system/build.prop", b"ro.build.id=B\n"),
        ("boot.img", &boot),
    ];
    let board = partitions::with_boot(board, flash, &noise(seed + 2, 20_000));
    let board = board.file("/system/bin/stale", "stale").file(PACKAGE, zip(&script, &entries));
    Scenario::new(format!("full package {seed} on {flash:?}"), board.finish(), move |end| {
        assert_eq!(
            end.names_under("system"),
            ["bin", "bin/ash", "bin/sh", "build.prop", "xbin", "xbin/sh"]
        );
        assert!(
            end.bytes("system/bin/sh") == Some(&shell)
                && end.attributes("system/bin/sh").mode == 0o750
        );
        partitions::expect_boot(end, flash, &boot);
    })
}
