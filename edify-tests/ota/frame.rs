//! What all the commands share.

use std::process::Command;

use crate::packages::DEVICE;
use crate::support::samples::package;
use crate::support::{Folder, OTA};

#[test]
fn every_command_has_help_with_an_example() {
    let folder = Folder::new();
    let overview = folder.ota("--help");
    let section = overview.succeeds().split("Commands:\n").nth(1).unwrap();
    let names = section.lines().map_while(|line| line.split_whitespace().next());
    let names: Vec<_> = names.filter(|name| *name != "help").collect();
    assert!(names.contains(&"check") && names.contains(&"pack"), "{names:?}");
    for name in names {
        folder.ota(&format!("{name} --help")).says("Example").says(&format!("ota {name}"));
    }
}

#[test]
fn wrong_usage_exits_2() {
    for arguments in ["", "unknown", "install a.zip", "check", "completions dos"] {
        Folder::new().ota(arguments).is_wrong_usage("--help");
    }
}

#[test]
fn completions_know_the_options() {
    for shell in ["bash", "zsh", "fish"] {
        Folder::new().ota(&format!("completions {shell}")).says("block-map");
    }
}

#[test]
fn a_missing_file_is_named() {
    for command in ["check", "inspect", "install --device dev --create"] {
        let folder = Folder::new();
        folder.ota(&format!("{command} absent.zip")).fails("absent.zip").fails("No such file");
        assert!(!folder.path("dev").exists());
    }
}

#[test]
fn a_closed_output_stops_nothing_and_a_full_one_is_reported() {
    let folder = Folder::with_device(DEVICE);
    folder.write("p.zip", package("ui_print(a); write_value(b, \"/tmp/done\");", &[]).bytes());
    let install = |stdout: std::process::Stdio| {
        let mut command = Command::new(OTA);
        command.args(["install", "p.zip", "--device", "dev"]).current_dir(folder.path(""));
        let ran = command.stdout(stdout).output().unwrap();
        assert_eq!(folder.read("dev/root/tmp/done"), b"b");
        std::fs::remove_file(folder.path("dev/root/tmp/done")).unwrap();
        (ran.status.code(), String::from_utf8(ran.stderr).unwrap())
    };
    let (_, closed) = std::io::pipe().map(|(reader, writer)| (drop(reader), writer)).unwrap();
    assert_eq!(install(closed.into()), (Some(0), String::new()));
    let (status, said) =
        install(std::fs::File::options().write(true).open("/dev/full").unwrap().into());
    assert!(status == Some(1) && said.contains("cannot write to standard output"), "{said}");
}

#[test]
fn the_demo_runs() {
    let demo = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/demo.sh");
    let folder = Folder::new();
    let ran = Command::new(demo).arg(OTA).arg(folder.path("work")).output().unwrap();
    assert!(ran.status.success(), "{ran:?}");
    assert_eq!(folder.read("work/device/system/etc/news"), b"Version 2 adds this file.\n");
}
