//! `ota inspect`.

use serde_json::json;

use crate::packages::block_package;
use crate::support::samples::{blocks, package};
use crate::support::zip::{Member, Zip};
use crate::support::{BINARY, Folder, METADATA};

fn incremental() -> Zip {
    let list = "2\n7\n0\n0\nbsdiff 0 100 2,0,3 1 2,0,1\nimgdiff 100 900 2,3,4 1 2,3,4\nmove 2,4,5 1 2,9,10\nnew 2,5,7\n";
    let mut zip = block_package(list, &blocks("AB"), &[0; 1000]);
    zip.members
        .push(Member::stored(METADATA, b"pre-device=demo\npre-build=demo/1\npost-build=demo/2\n"));
    zip
}

#[test]
fn builds_partitions_and_sizes_are_reported() {
    let folder = Folder::with_package(&incremental());
    (folder.ota("inspect p.zip"))
        .says(
            "Kind     incremental, block-based\nDevice   demo\nSource   demo/1\nTarget   demo/2\n",
        )
        .says("Signer   none\n")
        .says("system (/dev/block/by-name/system): block update, 40.00 KiB\n")
        .says("version 2: 1 bsdiff, 1 imgdiff, 1 move, 1 new");
    let report = folder.ota("inspect p.zip --json").json();
    assert_eq!(report["size"], folder.read("p.zip").len());
    let blocks = &report["partitions"][0]["blocks"];
    assert_eq!((&blocks["patch_bytes"], &blocks["new_bytes"]), (&json!(1000), &json!(8192)));
}

#[test]
fn patch_bytes_are_divided_among_the_files() {
    let folder = Folder::with_package(&incremental());
    let map =
        b"/system/a 0-1\n/system/two words 2 5\n/system/big 3\n/system/moved 4\n/system/empty\n";
    folder.write("system.map", map);
    folder.write("build.zip", Zip::of(&[("IMAGES/system.map", map)]).bytes());
    let cost = |file, patch, new| json!({ "file": file, "patch_bytes": patch, "new_bytes": new });
    let expected = json!([
        cost("/system/big", 900, 0),
        cost("/system/a", 66, 0),
        cost("/system/two words", 34, 4096),
        cost("(blocks of no file)", 0, 4096)
    ]);
    for map in ["system.map", "build.zip"] {
        let report = folder.ota(&format!("inspect p.zip --json --block-map {map}")).json();
        assert_eq!(report["partitions"][0]["blocks"]["files"], expected);
    }
    folder.ota("inspect p.zip -m system.map").says(" 900            0  /system/big\n");
    folder.write("vendor.map", map);
    folder.ota("inspect p.zip -m system.map -m vendor.map").fails("expected system.map");
    folder.write("system.map", "not a map");
    folder.ota("inspect p.zip -m system.map").fails("line 1");
}

#[test]
fn the_signer_is_named_and_a_broken_signature_is_called_so() {
    let folder = Folder::with_signed_package("ecdsa");
    let report = folder.ota("inspect signed.zip --json").json();
    assert_eq!(report["signature"], "intact");
    folder.ota("inspect signed.zip").says(report["signer"]["subject"].as_str().unwrap());
    let mut signed = folder.read("signed.zip");
    signed[10] ^= 1;
    folder.write("signed.zip", signed);
    folder.ota("inspect signed.zip").says("BROKEN");
}

#[test]
fn each_kind_is_recognised() {
    let files = r#"format(yaffs2, MTD, system); mount(yaffs2, MTD, system, "/system");
        package_extract_file("boot.img", "/tmp/b"); write_raw_image("/tmp/b", boot);"#;
    (Folder::with_package(&package(files, &[("boot.img", &[0; 2048])])).ota("inspect p.zip"))
        .says("full, file-based")
        .says("system (MTD:system): format, mount")
        .says("boot (boot): write image, 2.00 KiB");
    for (zip, kind) in [
        (package("", &[(BINARY, b"#!/sbin/sh\n")]), "shell"),
        (package("sleep(1);", &[("META-INF/com/google/android/aroma-config", b"")]), "aroma"),
        (package("a b", &[]), "broken"),
        (Zip::of(&[("payload.bin", b"")]), "a/b"),
        (Zip::of(&[("META/misc_info.txt", b"")]), "target-files"),
        (Zip::of(&[("photo.jpg", b"")]), "other"),
    ] {
        assert_eq!(Folder::with_package(&zip).ota("inspect p.zip --json").json()["kind"], kind);
    }
}
