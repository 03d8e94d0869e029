//! `ota check` on bare scripts.

use crate::packages::findings;
use crate::support::Folder;

#[track_caller]
fn finds(script: impl AsRef<[u8]>, expected: &[&str]) -> Folder {
    let folder = Folder::new();
    folder.write("script", &script);
    assert_eq!(findings(&folder, "script"), expected, "{}", script.as_ref().escape_ascii());
    folder
}

#[test]
fn diagnostics_show_the_line_a_caret_and_a_suggestion() {
    let script =
        "ui_prnt(\"é\");\nsleep(1) sleep(2);\n\tset_perm(0, 0, 755, \"/a\");\nmount(a, b);\n";
    let folder = finds(
        script,
        &[
            "error[unknown-function]",
            "error[syntax]",
            "warning[decimal-mode]",
            "error[argument-count]",
        ],
    );
    folder
        .ota("check script")
        .fails("error[unknown-function]: unknown function `ui_prnt`\n --> script:1:1\n")
        .fails("1 | ui_prnt(\"é\");\n  | ^^^^^^^\n")
        .fails("help: did you mean `ui_print`?")
        .fails("script:2:10")
        .fails("write 0755")
        .fails("3 errors, 1 warning");
    let first = &folder.ota("check script --json").json()["findings"][0];
    assert_eq!(
        (first["line"].as_u64(), first["column"].as_u64(), first["file"].as_str()),
        (Some(1), Some(1), Some("script"))
    );
}

#[test]
fn harmless_oddities_get_no_finding() {
    for script in [
        &b"ui_print(\"v2\x99\"); ui_print(\"caf\xc3\xa9\");\n"[..],
        b"ui_print(\"\\_/\");\nui_print(\"a\r\nb # c\"); # d\r\n",
        b"sleep(1)",
        b"#!/sbin/sh\nifelse(a, sleep(1);, sleep(2););;\n",
        b"if a then sleep(1) else if c then sleep(2) endif endif",
        b"set_perm(0, 0, 493, \"/a\", \"/bin/[\"); set_metadata(\"/a\", mode, 0755, uid, 1000);",
        b"mount(MTD, cache, \"/cache\"); format(yaffs2, MTD, cache); format(MTD, cache);",
        b"if getprop(a) then show_progress(0.8, 0) else show_progress(0.8, \"-900\") endif",
        b"package_extract_file(\"unknown to a bare script\", \"/tmp/a\");",
    ] {
        finds(script, &[]);
    }
}

#[test]
fn what_runs_but_is_doubtful_is_a_warning() {
    for (script, expected) in [
        ("sleep(1);\r\nsleep(2);\r\n", "warning[crlf]"),
        ("\u{feff}sleep(1);\n", "warning[byte-order-mark]"),
        ("sleep(1); # end", "warning[final-comment]"),
        ("sleep(1);\0sleep(2);", "warning[nul]"),
        ("set_perm_recursive(0, 0, 0755, 644, \"/a\");", "warning[decimal-mode]"),
        ("set_metadata(\"/a\", fmode, 644);", "warning[decimal-mode]"),
        ("set_metadata(\"/a\", colour, red);", "warning[argument]"),
        ("set_perm(0, 0, 0755, \"/system/bin/a*\");", "warning[wildcard]"),
        ("delete(\"/a\", \"/system/\" + \"*.apk\");", "warning[wildcard]"),
        ("run_program(sync);", "warning[program-path]"),
        ("run_program(\"/sbin/sh -c true\");", "warning[program-path]"),
        ("mount(vfat, \"/dev/block/sda1\", \"/mnt\", rw);", "warning[mount-form]"),
        ("apply_patch_check(\"/a\", abc);", "warning[argument]"),
        ("if \"\" then sleep() endif;", "warning[argument-count]"),
        ("hello", "warning[no-effect]"),
        ("show_progress(0.8, 0); show_progress(0.8, 0);", "note[progress]"),
    ] {
        finds(script, &[expected]);
    }
}

#[test]
fn what_would_fail_is_an_error() {
    for (script, code, words) in [
        ("ui_print(\u{201c}hi\");", "syntax", "curly quote"),
        ("if a then b else if c then d endif", "syntax", "this `if` is still open"),
        ("ui_print(\"a\";\n", "syntax", "this bracket is still open"),
        ("sleep(1);\n%CHECK%\n", "syntax", "2 | %CHECK%"),
        ("s\0l\0e\0e\0p\0", "syntax", "UTF-16"),
        ("#MAGISK\n", "dummy-script", "its own shell script"),
        ("", "dummy-script", "empty"),
        ("#!/sbin/sh\nmount -o rw /system\n", "shell-script", "shell script"),
        ("if [ -f a ]; then\necho a\nfi\n", "shell-script", "shell script"),
        ("show_progress 0.5 0\ncopy_dir PACKAGE:app SYSTEM:app\n", "amend", "amend"),
        ("getprop(a, b);", "argument-count", "getprop"),
        ("set_metadata(\"/a\", uid);", "argument-count", "set_metadata"),
        ("set_perm(root, 0, 0644, \"/a\");", "argument", "not a number"),
        ("format(ntfs, EMMC, \"/dev/block/a\");", "argument", "ntfs"),
        ("unmount(\"\");", "argument", "empty"),
        ("range_sha1(\"/dev/block/a\", \"2,5,1\");", "argument", "backwards"),
    ] {
        finds(script, &[&format!("error[{code}]")]).ota("check script").fails(words);
    }
}

#[test]
fn misspellings_are_errors_and_vendor_functions_are_not() {
    for name in [
        "UI_PRINT",
        "uiprint",
        "umount",
        "packge_extract_dir",
        "set_prem",
        "symlnk",
        "delete_recursively",
    ] {
        finds(format!("{name}(a);"), &["error[unknown-function]"]);
    }
    let vendors = "msm.boot_update access get_mtupdate_stage switch_active set_emmc_writable apply_sig check_cid \
        fileexist apply_rename_check free_space_margin_check assert_boot_version resize2fs burnboot write_preloader remount";
    for name in vendors.split(' ') {
        finds(format!("{name}(a);"), &["warning[vendor-function]"]);
    }
}

#[test]
fn stock_generations_follow_functions_counts_and_text() {
    for (script, first, last) in [
        ("set_perm(0, 0, 0644, \"/a\"); format(ext4, EMMC, \"/dev/a\");", "2.3", "2.3"),
        ("mount(ext4, EMMC, \"/dev/a\", \"/a\", \"\"); delete(\"/a\");", "5.0", "7.1"),
        ("mount(yaffs2, MTD, system, \"/a\");", "2.3", "7.1"),
        ("set_metadata(\"/a\", uid, 0); set_perm(0, 0, 0644, \"/a\");", "4.4", "4.4"),
        ("map_partition(a);", "10", "12"),
        ("map_partition(a); delete(\"/a\");", "", ""),
        ("sleep(1);\r\n", "", ""),
        ("vendor.check();", "", ""),
    ] {
        let folder = Folder::new();
        folder.write("script", script);
        let report = folder.ota("check script --json").json();
        let found = report["stock_generations"].as_array().unwrap();
        let name = |name: Option<&serde_json::Value>| {
            name.map_or("", |name| name.as_str().unwrap()).to_owned()
        };
        assert_eq!((&*name(found.first()), &*name(found.last())), (first, last), "{script}");
    }
    finds("map_partition(a); delete(\"/a\");", &[])
        .ota("check script")
        .says("map_partition")
        .says("delete");
}

#[test]
fn a_repeated_mistake_is_counted_but_not_shown_every_time() {
    let folder = Folder::new();
    folder.write("script", "set_perm(0, 0, 755, \"/a\"); ".repeat(5000) + "slep(1);");
    folder.ota("check script").fails("4975 more").fails("`slep`").fails("1 error, 5000 warnings");
}

#[test]
fn deep_nesting_is_checked() {
    finds(
        format!("{}getprop(){}", "concat(".repeat(1000), ")".repeat(1000)),
        &["error[argument-count]"],
    );
}
