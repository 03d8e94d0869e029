//! `device.toml` and `metadata.json`.

use crate::packages::{DEVICE, run};
use crate::support::Folder;

const CHECK: &str = r#"assert(getprop("ro.product.device") == demo, getprop("ro.sdk") == 19);"#;

#[test]
fn ordinary_ways_to_write_it_all_work() {
    let quoted =
        "version = 1\n[properties]\n\"ro.product.device\" = \"demo\"\n\"ro.sdk\" = \"19\"\n";
    let dotted = "version = 1\n[properties]\nro.product.device = 'demo'\nro.sdk = 19";
    for text in [quoted, dotted, &quoted.replace('\n', "\r\n"), &format!("\u{feff}{quoted}")] {
        run(&Folder::with_device(text), CHECK).succeeds();
    }
    for (size, bytes) in
        [("4096", 4096), ("\"8k\"", 8192), ("\"2 MiB\"", 2 << 20), ("\"5G\"", 5 << 30)]
    {
        let folder = Folder::with_device(&format!("version = 1\npartitions.boot.size = {size}"));
        run(&folder, "x").succeeds();
        assert_eq!(folder.path("dev/boot.img").metadata().unwrap().len(), bytes);
    }
}

#[test]
fn a_fault_is_named() {
    let mtd = "version = 1\n[[mtd]]\nname = \"a\"\nsize = \"1M\"\n";
    for (text, cause) in [
        ("", "version = 1"),
        ("version = 2\nfuture = true", "use a newer ota"),
        ("version = 1\n[partition.a]", "unknown field `partition`"),
        ("version = 1\npartitions.a.size = \"big\"", "expected a size"),
        ("version = 1\npartitions.a.size = -1", "expected a size"),
        ("version = 1\npartitions.a.size = \"99999999999G\"", "expected a size"),
        ("version = 1\npartitions.a.size = 1000", "multiple of 512"),
        ("version = 1\npartitions.super.size = 4096", "super partition is too small"),
        ("version = 1\npartitions.a = {}", "has no size"),
        ("version = 1\npartitions.a = { size = \"4K\", device = \"/dev/../a\" }", "without `..`"),
        ("version = 1\npartitions.a.device = \"/a\"\npartitions.b.device = \"/a\"", "twice"),
        ("version = 1\nproperties.a = \u{201c}b\u{201d}", "curly"),
        ("v\0e\0r\0", "UTF-16"),
        (&format!("{mtd}erase_size = 0"), "erase_size is 0"),
        (&format!("{mtd}page_size = 0"), "multiple of page_size"),
        (&format!("{mtd}bad_blocks = [8]"), "no block 8"),
        (&format!("{mtd}[partitions.a]"), "two partitions are named a"),
    ] {
        run(&Folder::with_device(text), "x").fails(cause);
    }
}

#[test]
fn a_partition_too_small_to_format_is_formatted_once_it_is_larger() {
    let folder = Folder::with_device(&DEVICE.replace("8M", "1M"));
    folder.ota("files --device dev system").fails("ext4 needs");
    folder.write("dev/device.toml", DEVICE);
    folder.ota("files --device dev system").says("lost+found");
    folder.ota("files --device dev /system").fails("it has system, root");
}

#[test]
fn an_image_is_never_cut_to_size() {
    let folder = Folder::with_device("version = 1\npartitions.boot.size = 512");
    folder.write("dev/boot.img", [7; 1024]);
    run(&folder, "x").fails("it has 1024 bytes, but the size of partition boot is 512");
    assert_eq!(folder.read("dev/boot.img"), [7; 1024]);
}

#[test]
fn records_of_a_newer_version_are_refused_and_kept() {
    let folder = Folder::with_device(DEVICE);
    folder.write("dev/metadata.json", r#"{"version": 2}"#);
    run(&folder, "x").fails("metadata.json: it has version 2");
    assert_eq!(folder.read("dev/metadata.json"), br#"{"version": 2}"#);
}

#[test]
fn a_folder_that_is_no_device_says_how_to_make_one() {
    let folder = Folder::new();
    run(&folder, "x").fails("--create");
    assert!(!folder.path("dev").exists());
}

#[test]
fn a_device_serves_one_install_at_a_time() {
    let folder = Folder::with_device(DEVICE);
    let held = std::fs::File::open(folder.path("dev")).unwrap();
    held.lock().unwrap();
    run(&folder, "x").fails("another ota is using it");
}
