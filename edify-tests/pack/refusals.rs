//! Input that cannot be packed: the error names the cause, and no file is touched.

use crate::build::{Build, FSTAB};
use crate::samples::sparse;
use crate::support::Folder;
use crate::support::samples::BLOCK;
use crate::support::zip::Zip;

#[test]
fn an_ota_package_is_named_as_such() {
    let folder = Folder::new();
    Build::new(10, 1).write(&folder);
    folder.ota("pack 1.zip ota.zip").succeeds();
    folder.write("payload.zip", Zip::of(&[("payload.bin", b"CrAU")]).bytes());
    for inputs in ["ota.zip", "-i ota.zip 1.zip", "payload.zip"] {
        folder
            .ota(&format!("pack {inputs} out.zip"))
            .fails("is an OTA package, not a target-files zip");
    }
    folder.write("other.zip", Zip::of(&[("a", b"")]).bytes());
    folder.ota("pack other.zip out.zip").fails("not a target-files zip");
    folder.write("cut.zip", &folder.read("1.zip")[..500]);
    folder.ota("pack cut.zip out.zip").fails("not a zip file");
    assert!(!folder.path("out.zip").exists());
}

#[test]
fn faulty_builds_leave_the_old_output() {
    let faults = [
        (10, "", "SYSTEM/../escape", "", "not a plain path"),
        (10, "", "SYSTEM/bin/ping6/x", "", "below a file or link"),
        (10, "", "SYSTEM/größe/x", "", "cannot make a folder whose name is not ASCII"),
        (10, "", "SYSTEM/build.prop", "", "lacks ro.build.version.sdk"),
        (10, "", "META/filesystem_config.txt", "system 0 0\n", "filesystem_config.txt line 1"),
        (10, "", "META/misc_info.txt", "boot_size=2048", "but its partition has 2048"),
        (10, "", "META/misc_info.txt", "system_size=big", "not a size"),
        (10, "", "META/misc_info.txt", "mkbootimg_args=--dt x", "--dt is not supported"),
        (10, "", "BOOT/pagesize", "0", "not a page size"),
        (10, "", FSTAB, "/boot mtd boot", "lacks /system"),
        (10, "-2", "x", "", "lacks multistage_support"),
        (10, "--block", "x", "", "need Android 5.0"),
        (8, "", "x", "", "older than Android 2.3"),
        (27, "", "x", "", "needs IMAGES/system.img"),
        (27, "", "META/misc_info.txt", "ab_update=true", "A/B device"),
    ];
    let folder = Folder::new();
    folder.write("out.zip", "earlier");
    for (api_level, options, name, content, error) in faults {
        Build::new(api_level, 1).put(name, content).write(&folder);
        folder.ota(&format!("pack {options} 1.zip out.zip")).fails(error);
    }
    assert_eq!(folder.read("out.zip"), b"earlier");
    assert_eq!(std::fs::read_dir(folder.path("")).unwrap().count(), 2);
}

#[test]
fn damaged_images_maps_and_scripts_are_explained() {
    let folder = Folder::with_partitions("");
    let block: Vec<u8> = (0..BLOCK).map(|place| (place / 7) as u8).collect();
    let good = sparse(&[Some(&block), None]);
    let altered = |place: usize, byte: u8| [&good[..place], &[byte], &good[place + 1..]].concat();
    let images = [
        (good[..3000].to_vec(), "ends in chunk 0"),
        (altered(4, 2), "version 2"),
        (altered(13, 4), "1024 bytes, not 4096"),
        (altered(16, 9), "promises 9 blocks and has 2"),
        (altered(35, 0xff), "the limit is"),
        (altered(28, 0), "chunk 0 has type 0xca00"),
        (sparse(&[None]), "holds no data"),
        (Vec::new(), "is empty"),
    ];
    for (image, error) in images {
        folder.write("bad.img", image);
        folder.pack_plain("bad.img").fails(error);
    }
    folder.write("bad.img.gz", crate::samples::gzip(&good));
    folder.pack_plain("bad.img.gz").fails("unpack it first");
    folder.write("good.img", good);
    for (map, error) in
        [("/a 0\n/b 1-2", "map: line 2 names block 2"), ("what", "line 1 is not a file name")]
    {
        folder.write("map", map);
        folder.pack_plain("--map map --old-map map -i good.img good.img").fails(error);
    }
    folder.write("extra", "ui_print(\"a\");\nui_print(\"b\";\n");
    folder.pack_plain("-e extra good.img").fails("extra line 2");
    folder.write("extra", "ui_print(\"a\");\0");
    folder.pack_plain("-e extra good.img").fails("NUL byte");
    folder.ota("pack -b updater --partition MTD:boot good.img out.zip").fails("is sparse");
}

#[test]
fn a_forgotten_i_costs_no_input() {
    let folder = Folder::with_partitions("");
    [1, 2].into_iter().for_each(|number| Build::new(10, number).write(&folder));
    folder.write("old.img", "old");
    folder.write("new.img", "new");
    std::os::unix::fs::symlink("1.zip", folder.path("link.zip")).unwrap();
    let inputs = || ["1.zip", "2.zip", "new.img"].map(|name| folder.read(name));
    let before = inputs();
    folder.ota("pack 1.zip 2.zip").is_wrong_usage("put -i before the old build");
    folder.ota("pack 1.zip link.zip").is_wrong_usage("would change the input");
    folder.ota("pack -b updater --partition /dev/a old.img new.img").fails("is not a zip");
    assert!(inputs() == before);
    folder.ota("pack -i 2.zip 1.zip out.zip").says("this is a downgrade");
}

#[test]
fn options_that_do_not_suit_the_input_are_usage_errors() {
    let folder = Folder::with_partitions("");
    folder.write("tree/a", "a");
    folder.write("a.img", "a");
    for (arguments, error) in [
        ("--partition /dev/x tree out.zip", "--arch or --binary"),
        ("-b updater tree out.zip", "with --partition"),
        ("-b updater --partition sda1 tree out.zip", "MTD:<name>"),
        ("-b updater --partition /dev/x -w tree out.zip", "--wipe-user-data does not apply"),
        ("-b updater --partition /dev/x -i tree a.img out.zip", "the old input is a plain folder"),
        ("-b updater --partition /dev/x a.img a.img", "would change the input"),
        ("-b updater --partition /dev/x tree tree/out.zip", "would change the input"),
    ] {
        folder.ota(&format!("pack {arguments}")).is_wrong_usage(error);
    }
}
