//! `ota refit`.

use std::process::Command;

use crate::support::samples::{AARCH64, ARM, X86_64, elf, our_updater, package, vendors_updater};
use crate::support::zip::{Member, Zip};
use crate::support::{BINARY, FUNCTION, Folder, OTA, SCRIPT};

#[test]
fn only_the_updater_and_the_signature_change() {
    let folder = Folder::with_signed_package("ecdsa");
    let kept = [
        Member::deflated(SCRIPT, "ui_print(\"line\");\r\n".repeat(500).as_bytes()),
        Member { mode: 0o120777, ..Member::stored("system/link", b"target") },
        Member { mode: 0o040700, ..Member::stored("system/empty/", b"") },
    ];
    let old = Zip::new([&kept[..], &[Member::stored(BINARY, &elf(ARM))]].concat());
    folder.write("old.zip", Zip { data_descriptors: true, ..old }.bytes());
    folder.write("ours", our_updater(ARM));
    folder.ota("sign old.zip -k key -o old.zip").succeeds();

    folder.ota("refit old.zip -o new.zip --binary ours").says("old signature no longer fits");
    folder.ota("verify new.zip --cert key.keys").fails("it is not signed");
    let new = Zip::parse(&folder.read("new.zip"));
    assert_eq!(new.members.len(), kept.len() + 1);
    assert_eq!(new.content(BINARY), our_updater(ARM));
    for old in &kept {
        let copy = new.member(str::from_utf8(&old.name).unwrap()).unwrap();
        assert_eq!((&copy.data, copy.method), (&old.data, old.method));
        assert!(old.mode == 0 || copy.mode == old.mode);
    }

    let report = folder.ota("refit old.zip -o old.zip --binary ours --key key --json").json();
    assert_eq!(report["updater"], "edify-updater 9.9.9 for armv7");
    assert_eq!(report["warnings"], serde_json::json!([]));
    folder.ota("verify old.zip --cert key.keys").succeeds();
    folder.ota("verify old.zip --cert key.keys --jar").succeeds();
}

#[test]
fn a_package_that_we_could_not_install_is_refused() {
    let folder = Folder::new();
    folder.write("ours", our_updater(ARM));
    let vendor = "ui_print(\"a\");\nif \"\" then demo.check(1) endif; other(); other()";
    let amend = Zip::of(&[("META-INF/com/google/android/update-script", b"format SYSTEM:")]);
    for (zip, reason) in [
        (Zip::of(&[(BINARY, b"#!/sbin/sh\n"), (SCRIPT, b"sleep(1)")]), "shell installer"),
        (package("sleep(1)", &[("META-INF/com/google/android/aroma-config", b"")]), "AROMA"),
        (package(vendor, &[]), "lacks: demo.check (line 2), other (line 2)."),
        (package(vendor, &[(FUNCTION, b"#!/sbin/sh")]), "lacks: other (line 2)."),
        (package("getprop(a, b)", &[]), "getprop with 2 arguments (line 1)"),
        (package("demo.check()", &[(FUNCTION, &elf(X86_64))]), "is for x86_64, not armv7"),
        (package("demo.check()", &[(FUNCTION, b"echo 1")]), "neither ELF nor a #! script"),
        (package("demo.check()", &[(FUNCTION, b"#!/sbin/sh\r\n")]), "ends with CRLF"),
        (Zip::of(&[("META/misc_info.txt", b"")]), "target-files"),
        (package("sleep(1);\nsleep(1) sleep(2)", &[]), "line 2 of its script is not edify"),
        (package("#MAGISK\n", &[]), "is not edify"),
        (amend, "amend"),
        (Zip::of(&[("payload.bin", b"")]), "A/B package"),
        (Zip::of(&[(&format!("wrapper/{SCRIPT}"), b"sleep(1)")]), "it has no META-INF"),
    ] {
        folder.write("old.zip", zip.bytes());
        folder.ota("refit old.zip -o new.zip --binary ours").fails(reason);
        assert!(!folder.path("new.zip").exists());
    }
    folder.write("old.zip", package("demo.check()", &[(FUNCTION, &elf(AARCH64))]).bytes());
    folder.ota("refit old.zip -o new.zip --binary ours").succeeds();
}

#[test]
fn a_vendors_build_may_have_the_function() {
    let folder = Folder::with_package(&package("demo.check()", &[]));
    folder.write("vendors", vendors_updater());
    folder.write("ours", our_updater(ARM));
    folder.ota("refit p.zip -o p.zip --binary vendors").succeeds();
    folder.ota("refit p.zip -o p.zip --binary ours").fails("lacks: demo.check");
}

#[test]
fn the_wrong_binary_is_refused_or_questioned() {
    let folder = Folder::new();
    folder.write("old.zip", package("sleep(1)", &[]).bytes());
    folder.write("x86", our_updater(X86_64));
    folder.write("stock", elf(ARM));
    let refit = |options| folder.ota(&format!("refit old.zip -o new.zip {options}"));
    refit("--binary x86 --arch armv7").fails("x86 is for x86_64, not armv7");
    refit("--binary old.zip").fails("not a compiled updater");
    refit("--binary x86").says("own updater was for armv7");
    refit("--binary stock").says("is not edify-updater");
}

#[test]
fn our_binaries_are_found_beside_ota() {
    let folder = Folder::new();
    folder.write("old.zip", package("sleep(1)", &[]).bytes());
    folder.write("checkout/Cargo.toml", "");
    for (program, binaries) in [
        ("prefix/bin/ota", "prefix/lib/edify-updater"),
        ("checkout/target/release/ota", "checkout/dist"),
    ] {
        std::fs::create_dir_all(folder.path(program).parent().unwrap()).unwrap();
        // Copied by another process, so that no child of this one holds it open for writing.
        assert!(Command::new("cp").arg(OTA).arg(folder.path(program)).status().unwrap().success());
        let program = folder.path(program);
        let refit = |options| {
            folder.run(program.to_str().unwrap(), &format!("refit old.zip -o new.zip {options}"))
        };
        refit("").fails("cannot find armv7/update-binary");
        folder.write(&format!("{binaries}/armv7/update-binary"), our_updater(ARM));
        folder.write(&format!("{binaries}/aarch64/update-binary"), our_updater(AARCH64));
        refit("").says("9.9.9 for armv7");
        refit("--arch arm64").says("9.9.9 for aarch64");
    }
}
