//! `ota install` and `ota files` on a device that exists.

use serde_json::json;

use crate::packages::{BLOCK_UPDATE, DEVICE, MOUNT, install, run};
use crate::support::samples::{blocks, package};
use crate::support::{Folder, SCRIPT, lacks};

#[test]
fn messages_come_first_and_then_what_changed() {
    let folder = Folder::with_device(&format!("{DEVICE}[partitions.boot]\nsize = \"16K\""));
    for name in ["same", "changed", "owned", "removed"] {
        folder.write(&format!("dev/system/{name}"), "old");
    }
    let script = format!(
        r#"{MOUNT} ui_print("Hello \x1b[2J"); package_extract_dir(system, "/system"); stdout(logged);
        delete("/system/removed"); set_perm(1, 2, 0644, "/system/owned"); run_program("/sbin/sync", "a b");
        package_extract_file("boot.img", "/dev/block/by-name/boot"); write_value(x, "/tmp/a");"#
    );
    let image = blocks("B");
    let zip = package(
        &script,
        &[
            ("system/same", b"old"),
            ("system/changed", b"new"),
            ("system/added", b""),
            ("boot.img", &image),
        ],
    );
    let expected = r#"Hello \u{1b}[2J
[not run: /sbin/sync "a b"]

Changed in dev:
  boot.img: 4.00 KiB written
  root/: 1 added (in RAM, which a real device loses at reboot)
    + tmp/a
  system/: 1 added, 1 changed, 1 with a new owner, mode or label, 1 removed
    + added
    ~ changed
    = owned
    - removed
Not simulated:
  programs are not run, so what they would mount or change is missing
Installed.
"#;
    assert_eq!(install(&folder, &zip, "").succeeds(), expected);
    let again = install(&folder, &zip, "--json").json();
    assert_eq!(
        (&again["version"], &again["success"], &again["status"]),
        (&json!(1), &json!(true), &json!(0))
    );
    assert_eq!(
        (&again["messages"], &again["programs"]),
        (&json!(["Hello \u{1b}[2J"]), &json!([["/sbin/sync", "a b"]]))
    );
    let boot = json!({ "formatted": null, "bytes_written": 4096, "bytes_erased": 0, "files": {} });
    assert_eq!(again["partitions"], json!({ "boot": boot }));
}

#[test]
fn a_failure_gives_the_status_and_keeps_earlier_work() {
    let folder = Folder::with_device(DEVICE);
    run(&folder, &format!("{MOUNT} write_value(x, \"/system/a\"); set_perm(5, 6, 04711, \"/system/a\"); abort(stop);"))
        .fails("stop")
        .fails("+ a")
        .fails("status 7");
    run(&folder, "a b").fails("status 6");
    let listed = folder.ota("files --device dev system --json").json();
    let file = &listed["files"][1];
    assert_eq!(
        [&file["path"], &file["mode"], &file["uid"], &file["gid"]],
        [&json!("a"), &json!("4711"), &json!(5), &json!(6)]
    );
    let real =
        std::os::unix::fs::MetadataExt::mode(&folder.path("dev/system/a").metadata().unwrap());
    assert_eq!(real & 0o7111, 0, "the workstation's file must not become setuid or executable");
}

#[test]
fn verbose_shows_the_log_and_every_file() {
    let folder = Folder::with_device(DEVICE);
    let script: String = (10..22).map(|name| format!("write_value(x, \"/tmp/{name}\");")).collect();
    run(&folder, &script).says("and 2 more");
    let zip = package(&format!("stdout(logged); {}", script.replace('x', "y")), &[]);
    install(&folder, &zip, "--verbose").says("~ tmp/21").says("logged");
}

#[test]
fn a_folder_and_a_bare_script_install_too() {
    let folder = Folder::with_device(DEVICE);
    folder.write(&format!("unpacked/{SCRIPT}"), r#"package_extract_file("a/b", "/tmp/b");"#);
    folder.write("unpacked/a/b", "b");
    folder.ota("install unpacked --device dev").succeeds();
    folder.write("script", r#"ui_print(read_file("/tmp/b") + "!");"#);
    folder.ota("install script --device dev").says("b!");
}

#[test]
fn files_that_a_user_supplies_are_there_until_the_flash_is_erased() {
    let mount = "mount(yaffs2, MTD, data, \"/data\");";
    for (before, content) in [("", "mine"), ("format(MTD, data);", "")] {
        let folder = Folder::with_device("version = 1\nmtd = [{ name = \"data\", size = \"1M\" }]");
        folder.write("dev/data/a", "mine");
        run(&folder, &format!("{before} {mount} ui_print(\"[\", read_file(\"/data/a\"), \"]\");"))
            .says(&format!("[{content}]"));
    }
}

#[test]
fn names_that_are_not_utf8_keep_their_records() {
    let folder = Folder::with_device(DEVICE);
    run(&folder, r#"write_value(x, "/tmp/\xff%41"); set_perm(3, 4, 0600, "/tmp/\xff%41");"#)
        .succeeds();
    folder.ota("files --device dev root").says("tmp/\u{fffd}%41 -rw------- 3:4");
}

#[test]
fn a_package_that_reboots_for_ever_is_stopped() {
    let folder = Folder::with_device("version = 1\npartitions.misc.size = \"4K\"");
    let misc = "\"/dev/block/by-name/misc\"";
    run(&folder, &format!("reboot_now({misc}, \"\");")).says("[reboot into boot]");
    run(&folder, &format!("reboot_now({misc}, recovery);")).fails("reboot for ever");
    run(
        &folder,
        &format!("set_stage({misc}, get_stage({misc}) + x); reboot_now({misc}, recovery);"),
    )
    .fails("reboot for ever");
}

#[test]
fn what_cannot_be_mounted_is_said() {
    let folder = Folder::with_device("version = 1\npartitions.vendor.size = \"16K\"");
    folder.write("dev/vendor.img", "hsqs");
    run(
        &folder,
        r#"mount(squashfs, EMMC, "/dev/block/by-name/vendor", "/v"); mount(tmpfs, tmpfs, "/t");"#,
    )
    .says("vendor cannot be mounted as squashfs")
    .says("tmpfs is not mounted on /t");
}

/// An image that mke2fs fills from `tree/`, and a script that writes and mounts it.
fn flash_tree(folder: &Folder, then: &str) -> crate::support::Ran {
    let _ = std::fs::remove_file(folder.path("made.img"));
    folder.run("mke2fs", "-q -t ext4 -b 4096 -d tree made.img 2048").succeeds();
    let image = folder.read("made.img");
    let entries = [
        ("system.transfer.list", &b"1\n2048\nnew 2,0,2048\n"[..]),
        ("system.new.dat", &image),
        ("system.patch.dat", b""),
    ];
    install(folder, &package(&format!("{BLOCK_UPDATE}{MOUNT}{then}"), &entries), "")
}

#[test]
fn an_image_from_a_block_update_can_be_mounted() {
    if lacks(&["mke2fs"]) {
        return;
    }
    let folder = Folder::with_device(DEVICE);
    folder.write("dev/system/stale", "x");
    folder.write("tree/etc/build.prop", "id=1\n");
    folder.write("tree/large", blocks("A.B."));
    std::os::unix::fs::symlink("/system/etc/build.prop", folder.path("tree/link")).unwrap();
    let then = r#"assert(file_getprop("/system/link", id) == 1, !read_file("/system/stale"), write_value(x, "/system/addon"));"#;
    flash_tree(&folder, then).says("system/: 1 added").says("changes are not written back");
    assert_eq!(folder.read("dev/system/large"), blocks("A.B."));
    assert_eq!(folder.read("dev/system.img"), folder.read("made.img"));
    run(&folder, &format!("{MOUNT} assert(read_file(\"/system/addon\"));")).succeeds();

    folder.write("tree/etc/build.prop", "id=2\n");
    flash_tree(
        &folder,
        r#"assert(file_getprop("/system/link", id) == 2, !read_file("/system/addon"));"#,
    )
    .succeeds();
}

#[test]
fn a_formatted_image_can_be_given_to_another_device() {
    let folder = Folder::with_device(DEVICE);
    run(&folder, "x").succeeds();
    let other = Folder::with_device("version = 1\npartitions.system = {}");
    let mut image = folder.read("dev/system.img");
    other.write("dev/system.img", &image);
    other.ota("files --device dev system").says("lost+found drwx------ 0:0");
    // Past the superblock, all is junk.
    image[4096..].fill(0x5a);
    other.write("dev/system.img", &image);
    run(&other, &format!("assert({});", MOUNT.trim_end())).fails("its ext4 image cannot be read");
}
