//! The zip reader against the corners of the format. `ota sign` reads and checks every entry.

use crate::support::Folder;
use crate::support::zip::{Member, Zip};

const TEXT: &[u8] = b"an entry that deflate can shorten, shorten, shorten, shorten";

fn sample() -> Zip {
    Zip::new([Member::deflated("a", TEXT), Member::stored("b", TEXT), Member::deflated("c", b"")])
}

fn folder_with_key() -> Folder {
    let folder = Folder::new();
    folder.ota("keygen key --kind ecdsa").succeeds();
    folder
}

fn with_first(change: impl FnOnce(&mut Member)) -> Zip {
    let mut zip = sample();
    change(&mut zip.members[0]);
    zip
}

/// The sample with bytes replaced, counted from the start of the last `mark`.
fn patched(mark: &[u8], offset: usize, bytes: &[u8]) -> Vec<u8> {
    let mut zip = sample().bytes();
    let start = memchr::memmem::rfind(&zip, mark).unwrap() + offset;
    zip[start..][..bytes.len()].copy_from_slice(bytes);
    zip
}

#[test]
fn every_legal_layout_gives_the_same_entries() {
    let folder = folder_with_key();
    let mut twice = sample();
    twice.members.push(Member::stored("a", b"later"));
    let mut nested = sample();
    nested.members.push(Member::stored("inner.zip", &Zip::of(&[("a", b"inner")]).bytes()));
    let mut edited = Zip::new([&[Member::stored("gone", b"")], &sample().members[..]].concat());
    edited.members[0].is_unlisted = true;
    for (layout, zip) in [
        ("a first entry that an editor has unlisted", edited.bytes()),
        ("zip64", Zip { zip64: true, ..sample() }.bytes()),
        ("data descriptors", Zip { data_descriptors: true, ..sample() }.bytes()),
        ("both", Zip { zip64: true, data_descriptors: true, ..sample() }.bytes()),
        ("the longest comment", Zip { comment: vec![b'P'; 0xffff], ..sample() }.bytes()),
        ("padding in a local header", with_first(|first| first.local_extra = vec![0; 3]).bytes()),
        ("junk after the end", [sample().bytes(), vec![0; 4096]].concat()),
        ("a stub before the start", [b"#!/bin/sh\n".to_vec(), sample().bytes()].concat()),
        ("a name twice", twice.bytes()),
        ("a stored zip inside", nested.bytes()),
    ] {
        folder.write("in.zip", zip);
        folder.ota("sign in.zip -k key -o out.zip").succeeds();
        let copy = Zip::parse(&folder.read("out.zip"));
        let contents = ["a", "b", "c"].map(|name| copy.content(name));
        assert_eq!(contents, [TEXT, TEXT, b""], "with {layout}");
    }
}

#[test]
fn more_entries_than_sixteen_bits_count_are_all_found() {
    let folder = folder_with_key();
    let members: Vec<_> = (0..0x10002).map(|n| Member::stored(&format!("{n:05x}"), b"")).collect();
    for zip64 in [true, false] {
        folder.write("in.zip", Zip { zip64, ..Zip::new(members.clone()) }.bytes());
        folder.ota("sign in.zip -k key -o out.zip --no-jar").succeeds();
        folder.ota("verify out.zip --cert key.keys").succeeds();
        assert!(Zip::parse(&folder.read("out.zip")).member("10001").is_some());
    }
}

#[test]
fn damage_is_refused_and_named() {
    let folder = folder_with_key();
    let cut_in_comment = sample().bytes().len() + 50;
    let huge = |change: fn(&mut Member)| Zip { zip64: true, ..with_first(change) }.bytes();
    for (zip, reason) in [
        (with_first(|first| first.crc ^= 1).bytes(), "\"a\" is damaged: its CRC"),
        (with_first(|first| first.size += 1).bytes(), "ends 1 bytes early"),
        (with_first(|first| first.size -= 1).bytes(), "\"a\" is damaged"),
        (with_first(|first| (first.size, first.crc) = (0, 0)).bytes(), "longer than"),
        (with_first(|first| first.data.truncate(9)).bytes(), "\"a\" is damaged"),
        (with_first(|first| first.data[0] = 7).bytes(), "\"a\" is damaged"),
        (with_first(|first| first.method = 0).bytes(), "cannot hold"),
        (with_first(|first| first.method = 12).bytes(), "zip method 12"),
        (with_first(|first| first.flags = 1).bytes(), "encrypted"),
        (with_first(|first| first.offset_error = 1).bytes(), "\"a\" is damaged"),
        (with_first(|first| first.offset_error = 1 << 30).bytes(), "\"a\" is damaged"),
        (huge(|first| first.offset_error = u64::MAX), "damaged"),
        (huge(|first| first.size = u64::MAX), "cannot hold"),
        (patched(b"PK\x01\x02", 0, b"XX"), "directory is damaged"),
        (patched(b"PK\x01\x02", 28, b"\xff\xff"), "directory is damaged"),
        (patched(b"PK\x05\x06", 8, b"\x09\0\x09\0"), "promises 9 entries and has 3"),
        (patched(b"PK\x05\x06", 16, b"\0\0\0\x7f"), "not a zip file"),
        (sample().bytes()[..200].to_vec(), "its end is missing"),
        (
            Zip { comment: vec![0; 99], ..sample() }.bytes()[..cut_in_comment].to_vec(),
            "its end is missing",
        ),
    ] {
        folder.write("in.zip", zip);
        folder.ota("sign in.zip -k key -o out.zip").fails(reason);
    }
}

#[test]
fn a_download_that_stops_after_a_stored_zip_is_not_taken_for_that_zip() {
    let folder = folder_with_key();
    let inner = Zip::of(&[("classes.dex", b"code")]).bytes();
    let whole = Zip::of(&[("system/app/A.apk", &inner), ("z", &[0; 1000])]).bytes();
    folder.write("in.zip", &whole[..whole.len() - 500]);
    folder.ota("sign in.zip -k key -o out.zip").fails("its end is missing");
}
