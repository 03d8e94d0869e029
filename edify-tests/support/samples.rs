//! Made-up programs, images and packages.

use sha1::{Digest, Sha1};

use super::zip::{Member, Zip};
use super::{BINARY, SCRIPT};

pub const BLOCK: usize = 4096;

pub const ARM: u8 = 40;
pub const X86_64: u8 = 62;
pub const AARCH64: u8 = 183;

/// As much of a program as `ota` looks at.
pub fn elf(machine: u8) -> Vec<u8> {
    [b"\x7fELF\x01\x01", &[0; 12][..], &[machine, 0]].concat()
}

pub fn our_updater(machine: u8) -> Vec<u8> {
    [&elf(machine)[..], b"edify-updater/9.9.9\0"].concat()
}

/// Our updater as a vendor builds it, with `demo.check` linked in.
pub fn vendors_updater() -> Vec<u8> {
    [&our_updater(ARM)[..], b"edify-updater-linked-function", b"demo.check"].concat()
}

/// With a stock updater, unless `entries` has another.
pub fn package(script: &str, entries: &[(&str, &[u8])]) -> Zip {
    let mut zip = Zip::of(entries);
    zip.members.push(Member::stored(SCRIPT, script.as_bytes()));
    if zip.member(BINARY).is_none() {
        zip.members.push(Member::stored(BINARY, &elf(ARM)));
    }
    zip
}

/// A block of each character; `.` stands for zeros.
pub fn blocks(letters: &str) -> Vec<u8> {
    letters.bytes().flat_map(|byte| [if byte == b'.' { 0 } else { byte }; BLOCK]).collect()
}

pub fn sha1(data: &[u8]) -> String {
    Sha1::digest(data).iter().map(|byte| format!("{byte:02x}")).collect()
}
