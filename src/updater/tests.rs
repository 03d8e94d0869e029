//! What a script test cannot reach: linked functions, and the `applypatch` command.

use std::ffi::OsString;
use std::path::Path;

use super::{Options, Status, applypatch, run};
use crate::device::Device;
use crate::hash::Sha1;
use crate::host::zip_writer::ZipWriter;
use crate::package::{Package, SCRIPT_ENTRY};
use crate::parallel::Tuning;
use crate::pipe::Dialect;
use crate::testing::Scratch;
use crate::{Function, Invocation};

fn shout(call: &mut Invocation) -> Result<Vec<u8>, Box<dyn std::error::Error>> {
    let board = String::from_utf8(call.property("ro.board")?)?;
    call.print(&board);
    match &call.arguments()[0][..] {
        b"" => Err("nothing to shout".into()),
        text => Ok(text.to_ascii_uppercase()),
    }
}

fn run_with_shout(script: &str) -> (Status, String) {
    let scratch = Scratch::new("[properties]\n\"ro.board\" = \"heron\"\n");
    let folder = tempfile::tempdir().unwrap();
    let location = &folder.path().join("package.zip");
    let mut zip = ZipWriter::create(location).unwrap();
    zip.add_bytes(SCRIPT_ENTRY, script.as_bytes()).unwrap();
    zip.add_bytes(b"data", b"blob").unwrap();
    zip.finish().unwrap();
    let functions = &[Function::new("acme.shout", 1..=1, shout)];
    let options = Options {
        dialect: Dialect::COMPLETE,
        retry: false,
        location,
        tuning: Tuning::detect(),
        functions,
    };
    let mut output = Vec::new();
    let status = run(&*scratch, &Package::open_local(location).unwrap(), &mut output, &options);
    (status, String::from_utf8(output).unwrap())
}

#[test]
fn a_linked_function_gets_text_and_data() {
    let (status, output) =
        run_with_shout(r#"ui_print(acme.shout(a), acme.shout(package_extract_file("data")))"#);
    assert_eq!(
        (status, &*output),
        (Status::Success, "ui_print heron\nui_print heron\nui_print ABLOB\n")
    );
}

#[test]
fn a_linked_function_aborts_with_its_own_message() {
    let (status, output) = run_with_shout(r#"acme.shout("") || ui_print(caught)"#);
    let expected = "ui_print heron\nui_print line 1: acme.shout: nothing to shout\nlog error: 25\nlog cause: 200\n";
    assert_eq!((status, &*output), (Status::Aborted, expected));
    assert!(run_with_shout("acme.shout()").1.contains("it has 0 arguments; expected 1\n"));
}

const TWO_PARTITIONS: &str = "
[partitions.boot]
device = \"/dev/boot\"
size = \"64K\"
[partitions.recovery]
device = \"/dev/recovery\"
size = \"64K\"
";

/// Runs each command line on a fresh device, and gives their statuses and the start of recovery.
fn run_applypatch(lines: &[&str]) -> (Vec<u8>, Vec<u8>) {
    let scratch = Scratch::new(TWO_PARTITIONS);
    let device: &dyn Device = &*scratch;
    scratch.put("/dev/boot", b"boot");
    scratch.put("/tmp/image", b"bootmore");
    scratch.put("/tmp/patch", &crate::patch::sample(&[[4, 4, 0]], &[0; 4], b"more", 8));
    let (old, new) = (Sha1::of(b"boot").to_string(), Sha1::of(b"bootmore").to_string());
    let status = |line: &&str| {
        let line = line
            .replace("BOOT", "EMMC:/dev/boot:4:OLD")
            .replace("RECOVERY", "EMMC:/dev/recovery:8:NEW");
        let words: Vec<OsString> =
            line.replace("OLD", &old).replace("NEW", &new).split(' ').map(Into::into).collect();
        applypatch::run(device, &words)
    };
    (
        lines.iter().map(status).collect(),
        device.read(Path::new("/dev/recovery"), 1 << 20).unwrap()[..8].to_vec(),
    )
}

#[test]
fn every_generation_of_applypatch_makes_the_recovery_image() {
    for [check, make] in [
        ["-c RECOVERY", "BOOT EMMC:/dev/recovery NEW 8 OLD:/tmp/patch"],
        ["-c RECOVERY NEW", "-b /tmp/image BOOT EMMC:/dev/recovery NEW 8 OLD:/tmp/patch"],
        ["-c RECOVERY", "/tmp/image EMMC:/dev/recovery NEW 8"],
        ["--check RECOVERY", "--target=RECOVERY --flash /tmp/image"],
        [
            "--check=RECOVERY",
            "--patch /tmp/patch --source BOOT --target RECOVERY --bonus /tmp/image",
        ],
    ] {
        assert_eq!(
            run_applypatch(&[check, make, check, make]),
            (vec![1, 0, 0, 0], b"bootmore".to_vec()),
            "{make}"
        );
    }
}

#[test]
fn applypatch_tells_bad_usage_from_failure() {
    let lines = [
        "-x",
        "--check",
        "--check EMMC:/dev/boot",
        "--flash /tmp/image",
        "/tmp/patch EMMC:/dev/recovery NEW 8",
        "-s 1",
    ];
    assert_eq!(run_applypatch(&lines), (vec![2, 2, 2, 2, 1, 0], vec![0; 8]));
}
