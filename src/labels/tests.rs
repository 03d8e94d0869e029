//! Rules as text, as `samples` compiles them, and as libselinux does.

use std::fs;

use super::*;
use crate::testing::{Scratch, Tool, skip};

const RULES: [(&str, &str); 6] = [
    ("/.*", "u:object_r:rootfs:s0"),
    (r"/system/bin/a\.sh", "u:object_r:script:s0"),
    ("/system(/.*)?", "u:object_r:system:s0"),
    ("/system/bin/.*", "u:object_r:bin:s0"),
    (r"/(vendor|system/vendor)/lib(64)?/libc\+\+\.so", "u:object_r:library:s0"),
    ("/dev/tty[[:digit:]]*", "u:object_r:tty:s0"),
];
/// One for each rule.
const PATHS: [&str; 6] = [
    "/systems",
    "/system/bin/a.sh",
    "/system",
    "/system/bin/axsh",
    "/system/vendor/lib64/libc++.so",
    "/dev/tty12",
];

fn shown(labels: &Labels, path: &[u8]) -> String {
    text::show(labels.lookup(text::path(path)).unwrap_or(b"-")).into_owned()
}

fn label(contexts: &str, path: &[u8]) -> String {
    shown(&Labels::parse([contexts]), path)
}

#[test]
fn plain_rules_beat_patterns_and_later_rules_beat_earlier_ones() {
    let contexts = "\u{feff}# comment\r\n/.* root\r\n/system/bin/a\\.sh first\n\
        /system/bin/a\\.sh -- script\n/system/bin/.* bin\n/system(/.*)? system # all\n\
        /system/x[0-9]+ -d numbered\n/system/tmp(/.*)? <<none>>\n";
    for (path, expected) in [
        ("/system/bin/a.sh", "script"),
        ("/system/bin/axsh", "system"),
        ("/system/bin/a.sh2", "system"),
        ("/system//bin/./a.sh", "script"),
        ("/system/", "system"),
        ("/systems", "root"),
        ("/system/x12", "numbered"),
        ("/system/x12/y", "system"),
        ("/system/tmp/a", "-"),
        ("relative", "-"),
    ] {
        assert_eq!(label(contexts, path.as_bytes()), expected, "{path}");
    }
}

#[test]
fn the_prefix_of_a_pattern_never_hides_a_match() {
    for (pattern, path) in [
        ("/libs?", "/lib"),
        ("/ab*c", "/ac"),
        ("/ab{0,2}", "/a"),
        ("/a\\.?", "/a"),
        ("/a|/b", "/b"),
        ("/a[(]|/b", "/b"),
        ("/a\\(|/b", "/b"),
        ("/(vendor|system/vendor)/x", "/system/vendor/x"),
        ("/tty\\d", "/tty1"),
        ("/data/.*", "/data/"),
    ] {
        assert_eq!(label(&format!("{pattern} yes"), path.as_bytes()), "yes", "{pattern}");
    }
}

#[test]
fn paths_are_matched_as_bytes() {
    assert_eq!(label("/a... yes", b"/a\xff\n\xfe"), "yes");
    assert_eq!(label("/caf\u{e9}.* yes", "/caf\u{e9}s".as_bytes()), "yes");
}

#[test]
fn a_broken_line_spoils_only_itself() {
    assert_eq!(label("/a.* good\n/a( broken\n/a\n/a --\n/a b c d\n", b"/a"), "good");
}

#[test]
fn every_compiled_version_gives_its_rules() {
    let with_pcre = (1..=5).map(|version| (version, "8.38 2015-11-23"));
    for (version, pcre) in with_pcre.chain([(4, "10.22 2016-07-29"), (5, "10.22 2016-07-29")]) {
        let labels = Labels::parse([samples::compiled(version, pcre, &RULES)]);
        let found = PATHS.map(|path| shown(&labels, path.as_bytes()));
        assert_eq!(found, RULES.map(|(_, label)| label), "version {version}, PCRE {pcre}");
    }
}

#[test]
fn what_libselinux_compiles_gives_the_labels_that_it_finds() {
    let tools = Tool::find("sefcontext_compile").zip(Tool::find("selabel_lookup"));
    let Some((compile, look_up)) = tools else { return };
    let folder = tempfile::tempdir().unwrap();
    let [source, output] =
        ["text", "bin"].map(|name| format!("{}/{name}", folder.path().display()));
    fs::write(&source, RULES.map(|(pattern, label)| format!("{pattern} {label}\n")).concat())
        .unwrap();
    // With and without PCRE's compiled patterns.
    for options in [&[][..], &["-r"]] {
        compile.run(&[options, &["-o", &output, &source]].concat());
        let file = fs::read(&output).unwrap();
        if u32::from(file[4]) > compiled::NEWEST {
            return skip("this sefcontext_compile writes a version that no recovery has");
        }
        let labels = Labels::parse([file]);
        for path in PATHS {
            let theirs = look_up.run(&["-b", "file", "-r", "-f", &output, "-k", path]);
            assert_eq!(theirs.split_whitespace().last().unwrap(), shown(&labels, path.as_bytes()));
        }
    }
}

#[test]
fn a_damaged_or_newer_compiled_file_gives_no_rule_at_all() {
    let problem = |file: &[u8]| compiled::entries(&file[4..]).err().unwrap();
    let whole = samples::compiled(4, "8.38", &RULES);
    for len in 4..whole.len() {
        assert_eq!(problem(&whole[..len]), "their compiled form is cut short or damaged");
    }
    assert!(problem(&samples::compiled(4, "8.38", &[("/a", "b\0c")])).ends_with("damaged"));
    assert!(problem(&samples::compiled(6, "10.45", &RULES)).ends_with("version 6, not 1 to 5"));
}

#[test]
fn the_compiled_file_is_the_last_resort() {
    let device = Scratch::new("");
    let compiled = |label| samples::compiled(4, "8.38", &[("/.*", label)]);
    for (path, content, expected) in [
        ("/file_contexts", b"# no rules".to_vec(), "-"),
        ("/file_contexts.bin", compiled("nougat"), "nougat"),
        ("/plat_file_contexts", b"/.* platform".to_vec(), "platform"),
        ("/vendor_file_contexts", b"/.* vendor".to_vec(), "vendor"),
        ("/file_contexts", compiled("misnamed"), "misnamed"),
    ] {
        device.put(path, &content);
        assert_eq!(shown(&Labels::load(&*device), b"/system"), expected);
    }
}
