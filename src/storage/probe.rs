//! Telling file systems apart by their superblocks.

use std::path::Path;

use crate::device::{Device, Open, Result};
use crate::source::at_most;

const SUPERBLOCK: usize = 1024;
const HEAD: usize = 2 * SUPERBLOCK;

/// The type of the file system on a device, if it is one that Android uses.
pub fn probe(device: &dyn Device, path: &Path) -> Result<Option<&'static str>> {
    let file = device.open(path, Open::Read)?;
    let mut head = [0; HEAD];
    file.read_exact_at(&mut head[..at_most(file.size()?, HEAD)], 0)?;
    Ok(identify(&head))
}

fn identify(head: &[u8; HEAD]) -> Option<&'static str> {
    let has = |at: usize, magic: &[u8]| head[at..].starts_with(magic);
    // The longer marks go first, as two bytes can match by chance.
    Some(match () {
        () if has(0, b"hsqs") => "squashfs",
        () if has(SUPERBLOCK, &0xf2f5_2010_u32.to_le_bytes()) => "f2fs",
        () if has(SUPERBLOCK, &0xe0f5_e1e2_u32.to_le_bytes()) => "erofs",
        () if has(SUPERBLOCK + 56, &0xef53_u16.to_le_bytes()) => {
            ext_generation(&head[SUPERBLOCK..])
        }
        () if has(510, b"\x55\xaa") && (has(54, b"FAT1") || has(82, b"FAT32")) => "vfat",
        () => return None,
    })
}

/// The oldest driver that knows all its features.
fn ext_generation(superblock: &[u8]) -> &'static str {
    const HAS_JOURNAL: u32 = 0x4;
    const EXT3_INCOMPATIBLE: u32 = 0x16;
    const EXT3_READ_ONLY: u32 = 0x7;
    let [compatible, incompatible, read_only] = [92, 96, 100]
        .map(|at| u32::from_le_bytes(std::array::from_fn(|byte| superblock[at + byte])));
    if incompatible & !EXT3_INCOMPATIBLE != 0 || read_only & !EXT3_READ_ONLY != 0 {
        "ext4"
    } else if compatible & HAS_JOURNAL != 0 {
        "ext3"
    } else {
        "ext2"
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with(marks: &[(usize, &[u8])]) -> Option<&'static str> {
        let mut head = [0; HEAD];
        marks.iter().for_each(|(at, mark)| head[*at..][..mark.len()].copy_from_slice(mark));
        identify(&head)
    }

    #[test]
    fn each_file_system_is_known_by_its_mark() {
        let ext = (1080, &b"\x53\xef"[..]);
        assert_eq!(with(&[]), None);
        assert_eq!(with(&[ext, (1120, b"\x02")]), Some("ext2"));
        assert_eq!(with(&[ext, (1116, b"\x14"), (1120, b"\x02")]), Some("ext3"));
        assert_eq!(with(&[ext, (1116, b"\x14"), (1120, b"\x42")]), Some("ext4"));
        assert_eq!(with(&[ext, (1024, b"\x10\x20\xf5\xf2")]), Some("f2fs"));
        assert_eq!(with(&[(1024, b"\xe2\xe1\xf5\xe0")]), Some("erofs"));
        assert_eq!(with(&[(0, b"hsqs")]), Some("squashfs"));
        assert_eq!(with(&[(82, b"FAT32"), (510, b"\x55\xaa")]), Some("vfat"));
    }
}
