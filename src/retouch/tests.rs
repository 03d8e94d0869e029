//! Masking, and restoring libraries on a virtual device.

use super::*;
use crate::device::LABEL_ATTRIBUTE;
use crate::testing::Scratch;

const LIBRARY: &str = "/system/lib/liba.so";
const SHIFT: u32 = 0x5000;
const LABEL: &[u8] = b"u:object_r:system_file:s0\0";

/// A library with every kind of table entry, shifted by `shift`.
pub fn sample(shift: u32) -> Vec<u8> {
    let shifted = |value: u32| value.wrapping_sub(shift).to_le_bytes();
    let mut file = vec![0x7f; 2048];
    let fields =
        [(8, 0xa000_1000), (12, 0xa000_0fff), (28, 0xa000_1ffe), (36, 0x9ff8_1ffe), (2044, 5)];
    for (offset, value) in fields {
        file[offset..offset + 4].copy_from_slice(&shifted(value));
    }
    let table = [
        &b"\0\0\0\x08\xa0\0\x10\0"[..],
        b"\x9f\xff",
        b"\xef\xff",
        b"\x58\0\0",
        b"\x3f\xff\xff\xff\xa0\0\0\0",
        b"\0\0\x07\xfc\0\0\0\x05",
    ]
    .concat();
    let size = (table.len() as u32).to_le_bytes();
    [&file, &table, &b"RETOUCH "[..], &size, &shifted(0xa000_0000), b"PRE "].concat()
}

/// Gives a device whose `path` holds a shifted library with unusual metadata.
fn device_with(path: &str) -> Scratch {
    let device = Scratch::new("[partitions.system]\nsize = '4M'\nfs = 'ext4'\nmount = '/system'");
    device.make_folders(Path::new("/system/lib")).unwrap();
    device.put(path, &sample(SHIFT));
    device.set_owner(Path::new(path), Some(1000), Some(2000)).unwrap();
    device.set_mode(Path::new(path), 0o4750).unwrap();
    device.set_attribute(Path::new(path), LABEL_ATTRIBUTE, Some(LABEL)).unwrap();
    device
}

#[track_caller]
fn assert_restores(device: &Scratch, through: &str) {
    let path = Path::new(LIBRARY);
    restore(&**device, Path::new(through), Sha1::of(&sample(0))).unwrap();
    assert!(device.read(path, 4096).unwrap() == sample(0));
    let metadata = device.link_metadata(path).unwrap();
    assert_eq!((metadata.uid, metadata.gid, metadata.mode), (1000, 2000, 0o4750));
    assert_eq!(device.attribute(path, LABEL_ATTRIBUTE).unwrap().unwrap(), LABEL);
    assert_eq!(device.list(Path::new("/system/lib")).unwrap(), ["liba.so"]);
}

#[test]
fn masking_undoes_the_shift_and_leaves_other_files_alone() {
    assert!(mask(&sample(SHIFT)).unwrap() == Some(sample(0)));
    for other in [&b""[..], b"PRE ", b"a library that was prelinked but not retouched PRE "] {
        assert_eq!(mask(&other).unwrap(), None);
    }
}

#[test]
fn a_damaged_table_is_named() {
    let failure = |table: &[u8], size: u32| {
        let file = [&[0; 8], table, b"RETOUCH ", &size.to_le_bytes(), b"\0\0\0\0PRE "].concat();
        mask(&file).unwrap_err().to_string()
    };
    assert!(failure(b"", 9).ends_with("it claims 9 of the file's 28 bytes"));
    assert!(failure(b"\x80\0\x40\0", 4).ends_with("its last entry is cut short"));
    assert!(failure(b"\xa0\0", 2).ends_with("offset 8 is not within 8 bytes"));
}

#[test]
fn a_library_keeps_its_metadata_and_its_links() {
    let device = device_with(LIBRARY);
    device.put("/system/lib/liba.so.atomic", b"left by a power cut");
    device.symlink(Path::new("lib/liba.so"), Path::new("/system/link")).unwrap();
    assert_restores(&device, "/system/link");
    assert_restores(&device, LIBRARY);
}

#[test]
fn a_full_volume_is_rewritten_in_place() {
    let device = device_with(LIBRARY);
    let filler = device.open(Path::new("/system/filler"), Open::Replace).unwrap();
    let full = (0..2048).find(|block| filler.write_all_at(&[1; 4096], block * 4096).is_err());
    let inode = || device.metadata(Path::new(LIBRARY)).unwrap().inode;
    let before = inode();
    assert_restores(&device, LIBRARY);
    assert!(full.is_some() && inode() == before);

    let torn = [&sample(0)[..512], &sample(SHIFT)[512..]].concat();
    device.open(Path::new(LIBRARY), Open::Update).unwrap().write_all_at(&torn, 0).unwrap();
    device.set_mode(Path::new(LIBRARY), 0o4750).unwrap();
    assert_restores(&device, LIBRARY);
}

#[test]
fn a_library_that_an_original_left_in_the_cache_comes_back() {
    let device = device_with(BACKUP);
    assert_restores(&device, LIBRARY);
    assert_eq!(device.find(Path::new(BACKUP)).unwrap(), None);
}

#[test]
fn a_library_with_another_hash_is_not_touched() {
    let (device, path) = (device_with(LIBRARY), Path::new(LIBRARY));
    let (actual, expected) = (Sha1::of(&sample(0)), Sha1([0; 20]));
    let message = restore(&*device, path, expected).unwrap_err().to_string();
    assert_eq!(message, format!("cannot retouch {LIBRARY}: its SHA-1 is {actual}, not {expected}"));
    assert!(device.read(path, 4096).unwrap() == sample(SHIFT));
}
