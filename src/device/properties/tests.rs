//! Areas made by `samples`, laid out on a virtual device.

use std::io::{Seek, Write};

use super::area::Area;
use super::samples::{binary_index, flat, trie};
use super::*;
use crate::device::linux::LocalFile;
use crate::testing::Scratch;

const NAME: &str = "ro.product.device";
const COMMON: [(&str, &str); 9] = [
    ("ro.build.product", "sample"),
    ("ro.build", "also a parent"),
    ("test.b", "1"),
    ("test.aa", "2"),
    ("test.a", "3"),
    ("test.B", "a=b"),
    ("test.empty", ""),
    ("nodots", "one component"),
    ("test.name.of.exactly.31.bytes.x", "31"),
];

fn value(area: &[u8], name: &str) -> String {
    let found = Area::open(&area).and_then(|area| area.get(name.as_bytes()));
    found.map_or_else(|error| error.to_string(), |value| text::show(&value).into_owned())
}

fn naming(device: &str) -> Vec<u8> {
    trie(&[(NAME, device)])
}

fn found(device: &Scratch, name: &str, workspace: Option<&[u8]>) -> String {
    let inherited = workspace.map(|content| {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(content).unwrap();
        file
    });
    let open = || inherited.as_ref().map(|file| LocalFile::new(file.try_clone()?));
    let found = search(&**device, name.as_bytes(), open);
    if let (Some(mut file), Some(content)) = (inherited, workspace) {
        assert_eq!(file.stream_position().unwrap(), content.len() as u64, "its position moved");
    }
    found.map_or_else(|error| error.to_string(), |value| text::show(&value).into_owned())
}

#[test]
fn both_layouts_give_every_value_and_no_other() {
    let longest = "v".repeat(91);
    let properties = [&COMMON[..], &[("test.longest", &longest)]].concat();
    for area in [flat(&properties), trie(&properties)] {
        for (name, expected) in &properties {
            assert_eq!(value(&area, name), *expected);
        }
        for name in ["", "ro", "ro.buil", "ro.build.", ".ro.build", "ro..build", "test.a.x", "x"] {
            assert_eq!(value(&area, name), "", "{name}");
        }
    }
}

#[test]
fn only_read_only_properties_have_long_values() {
    let long = "0123456789".repeat(500);
    let area = trie(&[("ro.long", &long), ("sys.counter", &long)]);
    assert_eq!(value(&area, "ro.long"), long);
    assert_eq!(value(&area, "sys.counter"), "too long");
}

#[test]
fn damage_is_an_error_and_not_an_unset_property() {
    let changed = |mut area: Vec<u8>, offset: usize, word: u32| {
        area[offset..offset + 4].copy_from_slice(&word.to_le_bytes());
        area
    };
    let (flat, trie) = (flat(&[("b", "1")]), trie(&[("b", "1")]));
    for (area, name, problem) in [
        (changed(trie.clone(), 156, 20), "a", "its links form a loop"),
        (changed(trie.clone(), 144, 4000), "b", "it points at byte 4148 of 272"),
        (changed(trie.clone(), 12, 7), "b", "its version 0x7 is unknown"),
        (changed(flat.clone(), 0, 1 << 28), "b", "it points at byte 1073741856 of 164"),
        (changed(flat.clone(), 68, 92 << 24), "b", "a value claims 92 bytes"),
        (changed(flat, 68, 1 << 24 | 1), "b", "a change of the value never ends"),
        (trie[..10].to_vec(), "b", "it is not a property area"),
    ] {
        let message = value(&area, name);
        assert!(message.ends_with(problem), "{message}");
    }
}

#[test]
fn the_first_valid_source_answers_alone() {
    let device = Scratch::new("");
    assert_eq!(found(&device, NAME, None), "");
    device.put("/default.prop", b"ro.product.device=text\nonly.here=1\n");
    assert_eq!(found(&device, NAME, None), "text");
    let workspace = flat(&[(NAME, "inherited")]);
    assert_eq!(found(&device, NAME, Some(&workspace)), "inherited");
    assert_eq!(found(&device, "only.here", Some(&workspace)), "");

    device.put("/dev/__properties__/junk", b"junk");
    let message =
        "cannot read properties from /dev/__properties__: it holds no readable property area";
    assert_eq!(found(&device, NAME, None), message);
    for path in ["/dev/__properties_backup__", "/dev/__properties_kk__/a", "/dev/__properties__/z"]
    {
        device.put(path, &naming(path));
        assert_eq!(found(&device, NAME, Some(&workspace)), path);
    }
}

#[test]
fn the_index_tells_whether_a_skipped_file_matters() {
    let indexes: [(&str, &[u8]); 3] = [
        ("/dev/__properties__/property_info", &binary_index()),
        ("/property_contexts", b"ro.product. exact\n* default\n"),
        ("/nonplat_property_contexts", b"ro.product. exact"),
    ];
    for (path, index) in indexes {
        let device = Scratch::new("");
        device.put("/dev/__properties__/default", &trie(&[("sys.a", "1")]));
        device.put("/dev/__properties__/exact", b"junk");
        assert_eq!(found(&device, NAME, None), "");
        device.put("/plat_property_contexts", b"* default");
        device.put(path, index);
        assert!(found(&device, NAME, None).ends_with("/exact: it is not a property area"));
        assert_eq!([found(&device, "sys.a", None), found(&device, "sys.b", None)], ["1", ""]);
    }
}

#[test]
fn the_indexes_pick_the_closest_rule() {
    let binary = binary_index();
    let text = b"# c\n* default\nro. ro\nro.build prefix\nro.build later\nro.product.device exact\nctl. ctl";
    for (name, context) in [
        ("ro.product.device", "exact"),
        ("ro.product.name", "ro"),
        ("ro.builder.x", "prefix"),
        ("ro", "default"),
        ("ctl.start", "default"),
    ] {
        assert_eq!(index::context_in_binary(&binary, name.as_bytes()), Some(context.as_bytes()));
        assert_eq!(index::context_in_text(text, name.as_bytes()), Some(context.as_bytes()));
    }
}

#[test]
fn text_files_are_read_as_init_would() {
    let device = Scratch::new("");
    device
        .put("/default.prop", b"\xef\xbb\xbfro.a = first\r\nsys.b=first\r\nro.boot.slot=text\r\n");
    device.put("/prop.default", b"ro.a=second\nsys.b=second");
    device.put("/proc/cmdline", b"androidboot.slot_suffix=_b androidboot.slot=b\n");
    let values = ["ro.a", "sys.b", "ro.boot.slot"].map(|name| found(&device, name, None));
    assert_eq!(values, ["first", "second", "b"]);
    device.put("/prop.default", b"\xff\xfes\0");
    assert!(found(&device, "sys.b", None).contains("/prop.default: it is saved as UTF-16"));
}
