//! What all the commands share.

use std::os::unix::fs::OpenOptionsExt;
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
fn a_command_that_is_killed_leaves_no_file() {
    let folder = Folder::new();
    folder.write("updater", "not a program");
    std::fs::create_dir(folder.path("out")).unwrap();
    // `ota` opens its output, and then waits for this key.
    nix::unistd::mkfifo(&folder.path("key.pk8"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    let mut ota = Command::new(OTA)
        .args("pack -b updater -k key --partition /dev/a updater out/p.zip".split(' '))
        .current_dir(folder.path(""))
        .spawn()
        .unwrap();
    let (path, flags) = (folder.path("key.pk8"), nix::fcntl::OFlag::O_NONBLOCK.bits());
    let _key = loop {
        match std::fs::File::options().write(true).custom_flags(flags).open(&path) {
            Ok(key) => break key,
            Err(_) => assert_eq!(ota.try_wait().unwrap(), None),
        }
        std::thread::sleep(std::time::Duration::from_millis(5));
    };
    let out = folder.path("out").canonicalize().unwrap();
    let mut open_files = std::fs::read_dir(format!("/proc/{}/fd", ota.id())).unwrap().flatten();
    assert!(open_files.any(|file| file.path().read_link().is_ok_and(|to| to.starts_with(&out))));
    ota.kill().unwrap();
    ota.wait().unwrap();
    assert_eq!(std::fs::read_dir(out).unwrap().count(), 0);
}

#[test]
fn a_pipe_can_hold_a_script_but_not_a_zip() {
    let folder = Folder::with_package(&package("sleep(1);", &[]));
    folder.write("script", "sleep(1);");
    folder.write("piped", format!("cat \"$1\" | '{OTA}' check /dev/stdin"));
    folder.run("sh", "piped script").says("no errors");
    folder.run("sh", "piped p.zip").fails("is a pipe");
}

#[test]
fn the_demo_runs() {
    let demo = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/demo.sh");
    let folder = Folder::new();
    let ran = Command::new(demo).arg(OTA).arg(folder.path("work")).output().unwrap();
    assert!(ran.status.success(), "{ran:?}");
    assert_eq!(folder.read("work/device/system/etc/news"), b"Version 2 adds this file.\n");
}
