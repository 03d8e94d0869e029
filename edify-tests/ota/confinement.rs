//! Nothing outside the device's folder is touched, and a script cannot reach its bookkeeping.
//!
//! Every "outside" here is a folder beside the device, in the test's own scratch folder.

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};
use std::time::SystemTime;

use crate::packages::{DEVICE, MOUNT, install, run};
use crate::support::Folder;
use crate::support::samples::package;

/// A device, and beside it `outside/kept`.
fn scene() -> (Folder, String) {
    let folder = Folder::with_device(DEVICE);
    folder.write("outside/kept", "kept");
    let outside = folder.path("outside").display().to_string();
    (folder, outside)
}

fn outside_state(folder: &Folder) -> Vec<(std::path::PathBuf, u32, SystemTime, Vec<u8>)> {
    let describe = |entry: std::io::Result<fs::DirEntry>| {
        let (path, found) = entry.map(|entry| (entry.path(), entry.metadata().unwrap())).unwrap();
        (path.clone(), found.mode(), found.modified().unwrap(), fs::read(path).unwrap())
    };
    fs::read_dir(folder.path("outside")).unwrap().map(describe).collect()
}

/// Tries every kind of change on `target/kept`, and sees that the real one is neither read nor changed.
fn meddle(folder: &Folder, setup: &str, target: &str) {
    let before = outside_state(folder);
    let script = format!(
        r#"{setup}
        read_file("{target}/kept") == "kept" && abort("it was read");
        write_value("changed", "{target}/kept");
        set_perm_recursive(1, 1, 0700, 0700, "{target}/");
        package_extract_file("data/kept", "{target}/kept") || "";
        package_extract_dir("data", "{target}") || "";
        delete("{target}/kept");
        delete_recursive("{target}/");"#
    );
    install(folder, &package(&script, &[("data/kept", b"new"), ("data/added", b"new")]), "")
        .succeeds();
    assert_eq!(outside_state(folder), before, "through {target}");
}

#[test]
fn paths_stay_inside() {
    let (folder, outside) = scene();
    for target in [
        &outside,
        "/../../outside",
        "../../outside",
        "/tmp/../../../outside",
        "/system/../../outside",
    ] {
        meddle(&folder, MOUNT, target);
    }
}

#[test]
fn symlinks_that_a_script_makes_lead_back_in() {
    let (folder, outside) = scene();
    for link in [&outside, "../../outside", "/../../outside"] {
        meddle(&folder, &format!("{MOUNT} symlink(\"{link}\", \"/system/link\");"), "/system/link");
    }
    let script = format!(
        "{MOUNT} symlink(\"../../../tmp\", \"/system/up\"); write_value(x, \"/system/up/a\");"
    );
    run(&folder, &script).succeeds();
    assert_eq!(folder.read("dev/root/tmp/a"), b"x");
}

#[test]
fn symlinks_that_were_there_lead_back_in() {
    let (folder, outside) = scene();
    run(&folder, "ui_print(first);").succeeds();
    for (link, target) in [("root/a", "/a"), ("system/b", "/system/b"), ("root/dev", "/dev")] {
        symlink(&outside, folder.path(&format!("dev/{link}"))).unwrap();
        meddle(&folder, if link == "root/dev" { "" } else { MOUNT }, target);
    }
}

#[test]
fn a_symlink_loop_is_an_error() {
    let (folder, _) = scene();
    run(&folder, r#"symlink("/tmp/a", "/tmp/a"); assert(write_value(x, "/tmp/a"));"#)
        .fails("Too many");
}

#[test]
fn the_devices_own_names_must_not_be_symlinks() {
    let targets = [
        ("root", ""),
        ("system", ""),
        ("system.img", "kept"),
        ("metadata.json", "kept"),
        ("device.toml", "kept"),
    ];
    for (name, target) in targets.into_iter().chain([("system.img", "absent")]) {
        let (folder, outside) = scene();
        let before = outside_state(&folder);
        let _ = fs::remove_file(folder.path(&format!("dev/{name}")));
        symlink(format!("{outside}/{target}"), folder.path(&format!("dev/{name}"))).unwrap();
        run(&folder, &format!("{MOUNT} delete_recursive(\"/system\", \"/kept\");"))
            .fails(name)
            .fails("symlink");
        assert_eq!(outside_state(&folder), before);
    }
}

#[test]
fn a_hard_link_is_copied_before_it_is_written() {
    let (folder, _) = scene();
    let before = outside_state(&folder);
    folder.write("dev/device.toml", "version = 1\n[partitions.boot]\nsize = \"4K\"\n");
    fs::create_dir(folder.path("dev/root")).unwrap();
    for name in ["dev/boot.img", "dev/root/kept"] {
        fs::hard_link(folder.path("outside/kept"), folder.path(name)).unwrap();
    }
    let script = r#"package_extract_dir("data", "/"); package_extract_file("data/kept", "/dev/block/by-name/boot");"#;
    install(&folder, &package(script, &[("data/kept", b"n")]), "").succeeds();
    assert_eq!(outside_state(&folder), before);
    assert_eq!(
        (folder.read("dev/root/kept"), &folder.read("dev/boot.img")[..4]),
        (b"n".into(), &b"nept"[..])
    );
}

#[test]
fn bookkeeping_is_out_of_reach() {
    let (folder, _) = scene();
    run(
        &folder,
        &format!("{MOUNT} write_value(x, \"/system/a\"); set_perm(7, 7, 0600, \"/system/a\");"),
    )
    .succeeds();
    let script = r#"
        assert(!read_file("/../device.toml"), !read_file("/../system/a"));
        write_value(x, "/../device.toml"); write_value(x, "../metadata.json"); write_value(x, "/../system.img");
        delete_recursive("/..", "/../system", "/");"#;
    run(&folder, script).succeeds();
    assert_eq!(folder.read("dev/device.toml"), DEVICE.as_bytes());
    folder.ota("files --device dev system").says("a -rw------- 7:7 1 ");
}

#[test]
fn names_from_descriptions_records_and_op_lists_stay_inside() {
    let (folder, outside) = scene();
    let before = outside_state(&folder);
    for name in ["../outside", &outside, "root", "device.toml", ""] {
        folder.write(
            "dev/device.toml",
            format!("version = 1\n[partitions.\"{name}\"]\nsize = \"8M\"\nfs = \"ext4\""),
        );
        run(&folder, "x").fails("cannot name a partition");
    }
    let description = format!(
        "{DEVICE}mount = \"{outside}\"\ndevice = \"{outside}.img\"\n[partitions.super]\nsize = \"16M\""
    );
    folder.write("dev/device.toml", description);
    let list = "add ../outside/kept default\nresize ../outside/kept 4096\nadd root default\nresize root 4096\n";
    let script = format!(
        r#"assert(update_dynamic_partitions(package_extract_file(list)), write_value(x, "{outside}/kept"),
                  package_extract_file(list, map_partition("../outside/kept")));"#
    );
    install(&folder, &package(&script, &[("list", list.as_bytes())]), "").succeeds();
    assert_eq!(folder.read("dev/system/kept"), b"x");
    folder.ota("files --device dev ../outside").fails("no such partition");

    let records = String::from_utf8(folder.read("dev/metadata.json")).unwrap();
    folder.write(
        "dev/metadata.json",
        records.replace("\"exported\": [", "\"exported\": [\"../outside\","),
    );
    run(&folder, "x").fails("metadata.json: it is damaged");
    assert_eq!(outside_state(&folder), before);
}

#[test]
fn programs_are_reported_and_not_run() {
    let (folder, outside) = scene();
    run(&folder, &format!(r#"run_program("/bin/touch", "{outside}/ran");"#))
        .says("[not run: /bin/touch ");
    assert!(!folder.path("outside/ran").exists());
}
