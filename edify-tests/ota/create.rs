//! `ota install --create`.

use crate::packages::{BLOCK_UPDATE, block_package, install, run};
use crate::support::samples::{blocks, package, sha1};
use crate::support::{Folder, METADATA};

#[test]
fn a_full_block_package_becomes_its_image() {
    let folder = Folder::new();
    let zip =
        block_package("4\n3\n0\n0\nerase 2,0,6\nnew 4,3,4,0,1\nzero 2,1,2\n", &blocks("AB"), b"");
    install(&folder, &zip, "--create").says("system.img: 12.00 KiB written");
    assert_eq!(folder.read("dev/system.img"), blocks("B..A.."));
}

#[test]
fn the_image_is_as_long_as_its_file_system_says() {
    let mut first = blocks(".");
    first[1028] = 9;
    first[1048] = 2;
    first[1080..1082].copy_from_slice(&[0x53, 0xef]);
    let folder = Folder::new();
    let zip = block_package("1\n2\nnew 4,2,3,0,1\n", &[blocks("A"), first.clone()].concat(), b"");
    install(&folder, &zip, "--create").succeeds();
    assert_eq!(folder.read("dev/system.img"), [first, blocks(".A......")].concat());
}

#[test]
fn properties_pass_each_style_of_check() {
    let script = r#"
        assert(getprop(a) == one || getprop(b) == two, !less_than_int(50, getprop(c)), getprop(c) != "");
        "x" + "y" == getprop(d) || abort();
        getprop(e) != five && abort();
        if getprop(f) == banned then ui_print(no); abort(); endif;
        if getprop(f) == good then ok else abort() endif;
        ifelse(!is_substring(part, getprop(g)), abort());
        assert(greater_than_int(getprop(h), 18), less_than_int(getprop(i), 3));
        mount("ext4", "EMMC", "/dev/block/mmcblk0p9", "/system");
        file_getprop("/system/build.prop", "ro.id") == stock || abort();
        file_getprop("/tmp/aroma/choice.prop", extra) == 1 && ui_print(extra);
        tune2fs("/dev/block/mmcblk0p9");"#;
    let folder = Folder::new();
    install(&folder, &package(script, &[]), "--create").succeeds();
    assert_eq!(folder.read("dev/system/build.prop"), b"ro.id=stock\n");
}

#[test]
fn each_kind_of_partition_is_made() {
    let script = r#"
        assert(format("MTD", "userdata"), mount("MTD", "userdata", "/data"), mount("yaffs2", "MTD", "cache", "/c"),
               write_raw_image(package_extract_file(image), "boot"),
               package_extract_file(image, "/dev/block/platform/soc/by-name/logo"),
               package_extract_file(image, "/dev/block/bootdevice/by-name/logo"),
               package_extract_file(image, "/dev/bootloader"), package_extract_file(image, "/dev/null"),
               format("f2fs", "EMMC", "/dev/block/sda7", "-16384"), mount("vfat", "/dev/block/sdb1", "/sdcard"),
               mount("ubifs", "UBI", "oem", "/oem"), set_stage("/dev/block/misc", x),
               update_dynamic_partitions(package_extract_file(ops)), package_extract_file(image, map_partition(odm)));"#;
    let folder = Folder::new();
    let ops = b"remove_all_groups\nadd odm default\nresize odm 8192\n";
    install(&folder, &package(script, &[("image", &blocks("I")), ("ops", ops)]), "--create")
        .succeeds();
    for name in ["boot", "logo", "bootloader", "odm"] {
        assert_eq!(folder.read(&format!("dev/{name}.img"))[..8192], blocks("I."), "{name}");
    }
}

#[test]
fn a_logical_partition_that_the_script_takes_for_granted_is_made() {
    let script =
        r#"assert(mount(ext4, EMMC, map_partition(system), "/s"), file_getprop("/s/p", id) == 7);"#;
    let folder = Folder::new();
    install(&folder, &package(script, &[]), "--create").says("Nothing changed");
    folder.ota("files --device dev system").says("p -rw-r--r-- 0:0 5 ");
}

#[test]
fn the_device_follows_the_installed_build() {
    let folder = Folder::new();
    let update = |from: &str, to: &str, options| {
        let metadata = format!(
            "post-build={to}\n{}",
            if from.is_empty() { String::new() } else { format!("pre-build={from}") }
        );
        let script = format!(
            r#""{from}" == "" || getprop("ro.build.fingerprint") == "{from}" || abort("wrong build");"#
        );
        install(&folder, &package(&script, &[(METADATA, metadata.as_bytes())]), options)
    };
    update("a", "b", "--create").succeeds();
    update("c", "d", "").fails("wrong build");
    update("b", "c", "").succeeds();
    update("c", "d", "").succeeds();
    update("", "a", "").succeeds();
    update("a", "b", "").succeeds();
}

#[test]
fn an_incremental_says_what_it_needs() {
    let list = format!("4\n1\n0\n0\nmove {} 2,0,1 1 2,1,2\n", sha1(&blocks("A")));
    let folder = Folder::new();
    install(&folder, &block_package(&list, b"", b""), "--create").fails("an incremental needs");
    folder.write("dev/system.img", blocks(".A"));
    install(&folder, &block_package(&list, b"", b""), "").succeeds();
    assert_eq!(folder.read("dev/system.img"), blocks("AA"));
}

#[test]
fn nothing_that_exists_is_replaced() {
    let folder = Folder::new();
    folder.write("dev/notes", "mine");
    install(&folder, &package("x", &[]), "--create").fails("it is not empty");
    std::fs::remove_file(folder.path("dev/notes")).unwrap();
    install(&folder, &package("x", &[]), "--create").succeeds();
    install(&folder, &package("x", &[]), "--create").fails("leave out --create");
    run(&folder, "x").succeeds();
}

#[test]
fn a_broken_package_makes_no_device() {
    let folder = Folder::new();
    install(&folder, &package("ui_print(", &[]), "--create").fails("line 1");
    install(&folder, &block_package("4\n1\n0\n0\nnew 3\n", b"", b""), "--create")
        .fails("transfer list line 5");
    let huge = format!("wipe_block_device(\"/dev/block/a\", {});{BLOCK_UPDATE}", u64::MAX);
    install(&folder, &package(&huge, &[]), "--create").fails("partition a");
    assert!(!folder.path("dev").exists());
}
