//! `ota check` on zips and folders.

use crate::packages::{block_package, findings};
use crate::support::samples::{
    AARCH64, ARM, X86_64, blocks, elf, our_updater, package, sha1, vendors_updater,
};
use crate::support::zip::{Member, Zip};
use crate::support::{BINARY, FUNCTION, Folder, METADATA, SCRIPT};

const EXTRACT: &str = "package_extract_dir(\"system\", \"/system\");\n";

#[track_caller]
fn finds_with(zip: &Zip, options: &str, expected: &[&str]) -> Folder {
    let folder = Folder::with_package(zip);
    assert_eq!(findings(&folder, &format!("p.zip {options}")), expected);
    folder
}

#[track_caller]
fn finds(zip: &Zip, expected: &[&str], words: &str) {
    let ran = finds_with(zip, "", expected).ota("check p.zip");
    if expected.iter().any(|finding| finding.starts_with("error")) {
        ran.fails(words)
    } else {
        ran.says(words)
    };
}

#[test]
fn a_missing_entry_is_an_error_unless_the_script_allows_for_it() {
    let call = "package_extract_file(\"Boot.img\", \"/tmp/a\")";
    let with = |script: String| package(&script, &[("boot.img", b"")]);
    for script in [
        format!("{call};"),
        format!("assert({call});"),
        format!("{call} == t || abort(); sleep(1);"),
        format!("if getprop(a) then {call} || abort() endif"),
    ] {
        finds(&with(script), &["error[missing-entry]"], "did you mean \"boot.img\"?");
    }
    for script in [
        format!("{call} || ui_print(none);"),
        format!("if {call} then x endif"),
        format!("{call} == t || ui_print(none); abort();"),
        format!("\"\" && {call};"),
    ] {
        finds(&with(script), &["warning[missing-entry]"], "Boot.img");
    }
    finds(
        &package(EXTRACT, &[("System/a", b"")]),
        &["warning[missing-entry]"],
        "did you mean \"System\"?",
    );
    finds(
        &package("package_extract_dir(\"/system\", \"/system\");", &[]),
        &["error[argument]"],
        "start with",
    );
}

#[test]
fn badly_made_zips_are_named_with_the_fix() {
    let script = EXTRACT.as_bytes();
    finds(
        &package(EXTRACT, &[("system\\app\\A.apk", b"")]),
        &["warning[backslash]", "error[backslash]"],
        "zip it again",
    );
    finds(&Zip::of(&[(&SCRIPT.replace('/', "\\"), script)]), &["error[backslash]"], "zip it again");
    finds(
        &Zip::of(&[(&format!("pkg-main/{SCRIPT}"), script)]),
        &["error[wrapping-folder]"],
        "\"pkg-main/\"",
    );
    finds(&Zip::of(&[(&format!("{SCRIPT}.txt"), script)]), &["error[no-script]"], "rename");
    finds(
        &Zip::of(&[("META-INF/com/google/android/update-script", b"format SYSTEM:")]),
        &["error[amend]"],
        "amend",
    );
    finds(&Zip::of(&[("payload.bin", b"")]), &["error[no-script]"], "A/B");
    finds(&Zip::of(&[(SCRIPT, b"sleep(1);")]), &["error[update-binary]"], "ota refit");
    finds(
        &package(EXTRACT, &[("system/../a", b"")]),
        &["warning[entry-name]", "error[entry-name]"],
        "leave the destination",
    );
}

#[test]
fn what_only_some_recoveries_refuse_is_a_warning() {
    finds(&package(EXTRACT, &[("system/é", b"")]), &["warning[entry-name]"], "ASCII");
    finds(
        &package(EXTRACT, &[("system/a", b"1"), ("system/a", b"2")]),
        &["warning[duplicate-entry]"],
        "twice",
    );
    finds(
        &Zip { zip64: true, ..package(EXTRACT, &[("system/a", b"")]) },
        &["warning[zip64]"],
        "Android 12",
    );
    let mut zip = package(EXTRACT, &[("system/link", b"target")]);
    zip.members[0].mode = 0o120777;
    finds(&zip, &["warning[symlink-entry]"], "plain file");
    finds(
        &package("sleep(1);", &[(BINARY, b"placeholder")]),
        &["warning[update-binary]"],
        "not a program",
    );
}

#[test]
fn damage_is_an_error() {
    let mut zip = package("slep(1);", &[("a", b"a")]);
    zip.members[0].crc ^= 1;
    zip.members.push(Member { data: vec![0xff; 20], ..Member::deflated("b", b"b") });
    finds(
        &zip,
        &["error[damaged-entry]", "error[damaged-entry]", "error[unknown-function]"],
        "\"b\" is damaged",
    );
    let folder = Folder::new();
    folder.write("cut.zip", &zip.bytes()[..100]);
    assert_eq!(findings(&folder, "cut.zip"), ["error[zip]"]);
}

#[test]
fn a_change_after_signing_is_noticed() {
    let folder = finds_with(&package("sleep(1);", &[]), "", &[]);
    folder.ota("keygen key --kind ecdsa").succeeds();
    folder.ota("sign p.zip -k key -o signed.zip").succeeds();
    assert_eq!(findings(&folder, "signed.zip"), [""; 0]);
    let mut signed = folder.read("signed.zip");
    signed[10] ^= 1; // The time of the first entry.
    folder.write("signed.zip", signed);
    assert_eq!(findings(&folder, "signed.zip"), ["warning[signature]"]);
}

#[test]
fn a_shell_installer_needs_no_script() {
    finds(
        &package("#MAGISK\n", &[(BINARY, b"#!/sbin/sh\n")]),
        &["note[shell-installer]"],
        "not checked",
    );
    finds(&Zip::of(&[(BINARY, b"#!/sbin/sh\n")]), &["note[shell-installer]"], "not checked");
    finds(
        &package("#MAGISK\n", &[(BINARY, b"#!/sbin/sh\r\n")]),
        &["note[shell-installer]", "error[update-binary]"],
        "CRLF",
    );
    finds(&package("#MAGISK\n", &[]), &["error[dummy-script]"], "its own shell script");
}

#[test]
fn a_vendor_function_is_an_error_only_where_nothing_can_supply_it() {
    let (script, ours) = ("demo.check(1);", our_updater(ARM));
    finds(&package(script, &[]), &["warning[vendor-function]"], "a vendor's updater may have it");
    finds(&package(script, &[(BINARY, &ours)]), &["error[vendor-function]"], FUNCTION);
    finds(&package(script, &[(BINARY, &ours), (FUNCTION, b"#!/sbin/sh\n")]), &[], "no errors");
    finds(
        &package("demo.chek(1);", &[(BINARY, &ours), (FUNCTION, b"#!/sbin/sh\n")]),
        &["error[vendor-function]"],
        "`demo.check`?",
    );
    finds(
        &package(script, &[(FUNCTION, b"#!/sbin/sh\n")]),
        &["warning[vendor-function]"],
        "ota refit",
    );
    let aroma = [("META-INF/com/google/android/update-binary-installer", &ours[..])];
    finds(&package(script, &aroma), &["error[vendor-function]"], FUNCTION);
}

#[test]
fn a_supplied_function_must_be_able_to_start() {
    let ours = our_updater(ARM);
    let with =
        |name, program: &[u8]| package("demo.check(1);", &[(BINARY, &ours), (name, program)]);
    finds(&with(FUNCTION, &elf(AARCH64)), &[], "no errors");
    finds(&with(FUNCTION, &elf(X86_64)), &["error[wrong-cpu]"], "but update-binary for armv7");
    finds(&with(FUNCTION, b"echo 1\n"), &["error[vendor-function]"], "neither ELF nor a #!");
    finds(&with(FUNCTION, b"#!/sbin/sh\r\n"), &["error[update-binary]"], "CRLF");
    let shadowed = FUNCTION.replace("demo.check", "sleep");
    finds(
        &package("sleep(1);", &[(&shadowed, b"#!/sbin/sh\n")]),
        &["warning[vendor-function]"],
        "never run",
    );
}

#[test]
fn a_function_that_a_vendor_has_linked_in_is_no_error() {
    let with = |script, updater: &[u8]| package(script, &[(BINARY, updater)]);
    finds(&with("demo.check(1);", &vendors_updater()), &["note[vendor-function]"], "linked");
    finds(&with("demo.other(1);", &vendors_updater()), &["error[vendor-function]"], "demo.other");
    let mentions_it = [&our_updater(ARM)[..], b"demo.check"].concat();
    finds(&with("demo.check(1);", &mentions_it), &["error[vendor-function]"], FUNCTION);
}

#[test]
fn a_file_that_is_neither_zip_nor_text_is_not_read_as_a_script() {
    let folder = Folder::new();
    folder.write("boot.img", [&b"ANDROID!"[..], &[0; 2040], &Vec::from_iter(0..=255)].concat());
    assert_eq!(findings(&folder, "boot.img"), ["error[zip]"]);
}

#[test]
fn the_updater_must_suit_the_cpu() {
    let with = |updater, name: &str, content: &[u8]| {
        package(EXTRACT, &[(BINARY, &elf(updater)), (name, content)])
    };
    let declared = |updater, abi: &str| {
        with(updater, "system/build.prop", format!("ro.product.cpu.abi={abi}\n").as_bytes())
    };
    finds(
        &declared(X86_64, "armeabi-v7a"),
        &["error[wrong-cpu]"],
        "built for x86_64, but the device is armv7",
    );
    finds(&declared(ARM, "x86"), &["error[wrong-cpu]"], "Error 255");
    finds(&declared(ARM, "arm64-v8a"), &[], "no errors");
    finds(&declared(AARCH64, "armeabi"), &["warning[wrong-cpu]"], "aarch64");
    finds(
        &with(X86_64, "system/bin/sh", &elf(ARM)),
        &["warning[wrong-cpu]"],
        "the programs that it installs",
    );
    finds_with(&with(AARCH64, "system/a", b""), "--arch armv7", &["error[wrong-cpu]"]);
    let mut program = elf(X86_64);
    program.resize(4096, 0);
    finds(&block_package("1\n1\nnew 2,0,1\n", &program, b""), &["warning[wrong-cpu]"], "x86_64");
}

#[test]
fn transfer_lists_are_checked_against_their_data() {
    let patches = [&b"BSDIFF40"[..], &[0; 32]].concat();
    let with = |command: &str| {
        block_package(&format!("2\n2\n0\n0\nnew 2,0,1\n{command}\n"), &blocks("A"), &patches)
    };
    finds(&with("bsdiff 0 40 2,1,2 1 2,1,2"), &[], "no errors");
    finds(&with("shuffle 2,1,2"), &["error[transfer-list]"], "system.transfer.list:6:1");
    finds(&with("zero 2,2,1"), &["error[transfer-list]"], "6 | zero 2,2,1");
    finds(&with("bsdiff 0 41 2,1,2 1 2,1,2"), &["error[transfer-list]"], "patch data has 40 bytes");
    finds(&with("bsdiff 4 36 2,1,2 1 2,1,2"), &["error[transfer-list]"], "at offset 4");
    finds(&with("move 2,1,2 1 - 7:2,0,1"), &["error[transfer-list]"], "stash");
    finds(&with("new 2,1,2"), &["error[new-data]"], "the list takes 8192");
    let hash = sha1(&blocks("A"));
    finds(
        &block_package(&format!("4\n1\n0\n0\nmove {hash} 2,1,2 1 - {hash}:2,0,1\n"), b"", b""),
        &["error[transfer-list]"],
        "stash",
    );

    let script = "block_image_update(\"/dev/a\", package_extract_file(list), \"new.br\", patch);";
    let zip = package(
        script,
        &[("list", b"1\n1\nnew 2,0,1\n"), ("new.br", b"not brotli"), ("patch", b"")],
    );
    finds(&zip, &["error[new-data]"], "new.br");
    finds(&package(script, &[("list", b"1\n0\n")]), &["error[missing-entry]"; 2], "new.br");
}

#[test]
fn the_cache_needed_is_worked_out() {
    let hash = sha1(&blocks("AB"));
    let mut zip = block_package(
        &format!(
            "4\n2\n0\n0\nstash {hash} 2,0,2\nmove {hash} 2,4,6 2 - {hash}:2,0,2\nfree {hash}\n"
        ),
        b"",
        b"",
    );
    let folder = finds_with(&zip, "--cache-size 8K", &[]);
    assert_eq!(folder.ota("check p.zip --json").json()["cache_needed"], 8192);
    folder.ota("check p.zip").says("8.00 KiB");
    finds_with(&zip, "--cache-size 4096", &["error[cache]"]);
    zip.members.push(Member::stored(METADATA, b"ota-required-cache=4096\n"));
    finds(&zip, &["warning[cache]"], "4096");
    finds_with(&package("apply_patch_space(2000000);", &[]), "--cache-size 1M", &["error[cache]"]);
}

#[test]
fn patches_and_op_lists_are_read() {
    let hash = sha1(b"");
    let script = format!("apply_patch(\"/a\", \"-\", {hash}, 0, {hash}, package_extract_file(p));");
    finds(&package(&script, &[("p", b"diff --git")]), &["error[patch]"], "BSDIFF40");
    let with = |list: &str| {
        package(
            "update_dynamic_partitions(package_extract_file(ops));",
            &[("ops", list.as_bytes()), (METADATA, b"")],
        )
    };
    finds(&with("resize extra 4096\n"), &[], "no errors");
    finds(
        &with("remove_all_groups\nresize extra 4096\n"),
        &["error[op-list]"],
        "2 | resize extra 4096",
    );
    finds(&with("grow extra\n"), &["error[op-list]"], "ops:1:1");
}

#[test]
fn a_folder_is_checked_like_its_zip() {
    let folder = Folder::new();
    folder.write(
        &format!("outer/pkg/{SCRIPT}"),
        format!("{EXTRACT}package_extract_file(absent, \"/a\");"),
    );
    folder.write("outer/pkg/system/a", "a");
    assert_eq!(findings(&folder, "outer/pkg"), ["note[update-binary]", "error[missing-entry]"]);
    folder.ota("check outer/pkg").fails(&format!("outer/pkg/{SCRIPT}:2:22"));
    assert_eq!(findings(&folder, "outer"), ["error[wrapping-folder]"]);
    folder.ota("check outer/pkg/system").fails("no META-INF");
}
