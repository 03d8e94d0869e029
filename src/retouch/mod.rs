//! Prelinked libraries whose addresses Android 4.0 shifted at install time.
//!
//! Such a file ends with a table of its original values, so the shift can be undone.

#[cfg(all(test, feature = "host"))]
pub mod tests;

use std::io;
use std::path::Path;

use nix::errno::Errno;

use crate::cache::BACKUP;
use crate::device::{self, At, Attributes, Device, Error, Open};
use crate::hash::Sha1;
use crate::source::Source;

/// `RETOUCH `, the size of the table, the load address and `PRE `.
const TRAILER: usize = 20;
/// The offset in the table that stands for the load address.
const LOAD_ADDRESS: u32 = 0x3fff_ffff;
/// The largest prelinked library, WebKit, has under 10 MiB.
const MAX_SIZE: u64 = 32 << 20;
const ACTION: &str = "retouch";

fn damaged(problem: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("its retouch table is damaged: {problem}"))
}

/// The content as it was built, or `None` for a file that has no table.
pub fn mask(source: &dyn Source) -> io::Result<Option<Vec<u8>>> {
    let size = source.size();
    let Some(trailer_start) = size.checked_sub(TRAILER as u64) else { return Ok(None) };
    let mut trailer = [0; TRAILER];
    source.read_exact_at(&mut trailer, trailer_start)?;
    if !trailer.starts_with(b"RETOUCH ") || !trailer.ends_with(b"PRE ") {
        return Ok(None);
    }
    if size > MAX_SIZE {
        let problem = format!("it is prelinked and has {size} bytes; the limit is {MAX_SIZE}");
        return Err(io::Error::other(problem));
    }
    let table_size = u32::from_le_bytes(trailer.as_chunks().0[2]);
    let table_start = trailer_start
        .checked_sub(table_size.into())
        .ok_or_else(|| damaged(format!("it claims {table_size} of the file's {size} bytes")))?;

    let mut content = vec![0; size as usize];
    source.read_exact_at(&mut content, 0)?;
    let (body, rest) = content.split_at_mut(table_start as usize);
    let (mut table, trailer) = rest.split_at_mut(table_size as usize);
    let mut previous = (0, 0);
    while !table.is_empty() {
        let (len, (offset, value)) =
            decode(table, previous).ok_or_else(|| damaged("its last entry is cut short".into()))?;
        let field = match offset {
            u32::MAX => Some(&mut trailer[12..16]),
            _ => body.get_mut(offset as usize..).and_then(|rest| rest.get_mut(..4)),
        };
        field
            .ok_or_else(|| damaged(format!("offset {offset} is not within {table_start} bytes")))?
            .copy_from_slice(&value.to_le_bytes());
        (table, previous) = (&mut table[len..], (offset, value));
    }
    Ok(Some(content))
}

/// Gives the length of the first entry, and its offset and value. The load address has offset -1.
fn decode(table: &[u8], (offset, value): (u32, u32)) -> Option<(usize, (u32, u32))> {
    let relative = |steps: u8, bits: [u8; 4], width: u32| {
        let change = i32::from_be_bytes(bits) << (32 - width) >> (32 - width);
        (offset.wrapping_add(4 * (u32::from(steps & 3) + 1)), value.wrapping_add_signed(change))
    };
    match *table {
        [a @ 0x80..=0xff, b, ..] => Some((2, relative(a >> 5, [0, 0, a, b], 13))),
        [a @ 0x40..0x80, b, c, ..] => Some((3, relative(a >> 4, [0, a, b, c], 20))),
        [a @ 0..0x40, b, c, d, e, f, g, h, ..] => {
            let offset = u32::from_be_bytes([a, b, c, d]);
            let offset = if offset == LOAD_ADDRESS { u32::MAX } else { offset };
            Some((8, (offset, u32::from_be_bytes([e, f, g, h]))))
        }
        _ => None,
    }
}

/// Undoes the shift of a library whose masked content has the hash `expected`, durably.
///
/// A file that has no table or no shift is left alone, whatever its hash.
pub fn restore(device: &dyn Device, path: &Path, expected: Sha1) -> device::Result<()> {
    let backup = Path::new(BACKUP);
    match unshifted(device, path, expected) {
        Ok(Some(content)) => replace(device, &device.resolve(path)?, path, &content),
        // An earlier run may have been cut off before its last sync.
        Ok(None) => device.sync_parent(&device.resolve(path)?),
        // An original that was short of space may have left the only copy on /cache.
        Err(error) => {
            let saved = read_masked(device, backup).ok().flatten();
            let saved = saved.filter(|saved| Sha1::of(&saved.content) == expected).ok_or(error)?;
            replace(device, path, backup, &saved.content)?;
            device.remove_file(backup)
        }
    }
}

struct Masked {
    content: Vec<u8>,
    was_shifted: bool,
}

fn read_masked(device: &dyn Device, path: &Path) -> device::Result<Option<Masked>> {
    let file = device.open(path, Open::Read)?.into_source()?;
    let Some(content) = mask(&file).at(ACTION, path)? else { return Ok(None) };
    let was_shifted = Sha1::of_source(&file).at(ACTION, path)? != Sha1::of(&content);
    Ok(Some(Masked { content, was_shifted }))
}

/// What the file should hold, if that is not what it holds.
fn unshifted(device: &dyn Device, path: &Path, expected: Sha1) -> device::Result<Option<Vec<u8>>> {
    let Some(masked) = read_masked(device, path)?.filter(|masked| masked.was_shifted) else {
        return Ok(None);
    };
    match Sha1::of(&masked.content) {
        actual if actual == expected => Ok(Some(masked.content)),
        actual => Err(Error::other(ACTION, path, format!("its SHA-1 is {actual}, not {expected}"))),
    }
}

/// Gives `path` new content, with the owner, mode, label and capabilities of `model`.
fn replace(device: &dyn Device, path: &Path, model: &Path, content: &[u8]) -> device::Result<()> {
    let attributes = Attributes::of(device, model)?;
    let model = &device.resolve(model)?;
    let write = |path: &Path, how| {
        let file = device.open(path, how)?;
        file.write_all_at(content, 0)?;
        attributes.give(device, path)?;
        file.sync()
    };

    let temporary = &device::sibling(path, ".atomic");
    device.remove_if_present(temporary)?;
    let replaced = write(temporary, Open::CreateNew).and_then(|()| device.rename(temporary, path));
    if let Err(error) = replaced {
        device.remove_if_present(temporary)?;
        if !error.is(Errno::ENOSPC) || model != path {
            return Err(error);
        }
        // This needs no space and no backup: any mix of old and new sectors masks to the same content.
        write(path, Open::Update)?;
    }
    device.sync_parent(path)
}
