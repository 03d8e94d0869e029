//! Facts about zip entries that only the workstation needs.

use std::io::Read;

use crate::package::Entry;

/// The Unix file type and mode; 0 if the zip was made on another system.
pub fn unix_mode(entry: &Entry) -> u32 {
    entry.external_attributes >> 16
}

pub fn is_symlink(entry: &Entry) -> bool {
    const FILE_TYPE: u32 = 0o170000;
    const SYMLINK: u32 = 0o120000;
    unix_mode(entry) & FILE_TYPE == SYMLINK
}

/// Enough for an ELF header or the longest `#!` line. Damage only makes it shorter.
pub fn start(entry: &Entry) -> Vec<u8> {
    let mut start = Vec::new();
    let _ = entry.reader().map(|reader| reader.take(256).read_to_end(&mut start));
    start
}

/// Sizes are the zip's own claim, so their sum may not fit.
pub fn unpacked_size(entries: impl Iterator<Item = Entry>) -> u64 {
    entries.map(|entry| entry.size()).fold(0, u64::saturating_add)
}

/// Recoveries up to Android 7 refuse a whole zip for one name that is not.
pub fn is_printable_ascii(name: &[u8]) -> bool {
    name.iter().all(|byte| (b' '..=b'~').contains(byte))
}
