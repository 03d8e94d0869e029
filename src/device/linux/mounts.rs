//! Mounting, and the kernel's table of mounts.

use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::Path;

use nix::errno::Errno;
use nix::libc;
use nix::mount::MsFlags;

use super::file::is;
use crate::device::{At, Mount, Result};

const DEFAULT_FLAGS: MsFlags =
    MsFlags::MS_NOATIME.union(MsFlags::MS_NODEV).union(MsFlags::MS_NODIRATIME);

pub fn mount(mount: &Mount, options: &[u8]) -> Result<()> {
    let (flags, data) = parse_options(options);
    let data = (!data.is_empty()).then_some(data.as_slice());
    let file_system = mount.file_system.as_os_str();
    nix::mount::mount(Some(&mount.source), &mount.point, Some(file_system), flags, data)
        .at("mount", &mount.source)
}

/// Separates the kernel's flags from the words for the file system.
pub fn parse_options(options: &[u8]) -> (MsFlags, Vec<u8>) {
    let mut flags = None;
    let mut words = Vec::new();
    for word in options.split(|&byte| byte == b',').filter(|word| !word.is_empty()) {
        match flag(word) {
            Some(flag) => *flags.get_or_insert(MsFlags::empty()) |= flag,
            None => words.push(word),
        }
    }
    (flags.unwrap_or(DEFAULT_FLAGS), words.join(&b','))
}

fn flag(word: &[u8]) -> Option<MsFlags> {
    Some(match word {
        b"ro" => MsFlags::MS_RDONLY,
        b"noatime" => MsFlags::MS_NOATIME,
        b"nodiratime" => MsFlags::MS_NODIRATIME,
        b"nodev" => MsFlags::MS_NODEV,
        b"noexec" => MsFlags::MS_NOEXEC,
        b"nosuid" => MsFlags::MS_NOSUID,
        b"remount" => MsFlags::MS_REMOUNT,
        b"bind" => MsFlags::MS_BIND,
        b"rec" => MsFlags::MS_REC,
        b"unbindable" => MsFlags::MS_UNBINDABLE,
        b"private" => MsFlags::MS_PRIVATE,
        b"slave" => MsFlags::MS_SLAVE,
        b"shared" => MsFlags::MS_SHARED,
        b"rw" | b"defaults" => MsFlags::empty(),
        _ => return None,
    })
}

pub fn table() -> Result<Vec<Mount>> {
    let path = Path::new("/proc/mounts");
    Ok(parse_table(&fs::read(path).at("read", path)?))
}

pub fn parse_table(table: &[u8]) -> Vec<Mount> {
    let parse_line = |line: &[u8]| {
        // Single spaces, because the source may be empty.
        let mut fields = line.split(|&byte| byte == b' ').map(unescape);
        let (source, point) = (fields.next()?.into(), fields.next()?.into());
        Some(Mount { source, point, file_system: fields.next()? })
    };
    table.split(|&byte| byte == b'\n').filter_map(parse_line).collect()
}

/// Turns escapes such as `\040` back into bytes.
fn unescape(mut field: &[u8]) -> OsString {
    let mut plain = Vec::with_capacity(field.len());
    loop {
        field = match field {
            [b'\\', high @ b'0'..=b'3', middle @ b'0'..=b'7', low @ b'0'..=b'7', rest @ ..] => {
                plain.push((high - b'0') << 6 | (middle - b'0') << 3 | (low - b'0'));
                rest
            }
            [byte, rest @ ..] => {
                plain.push(*byte);
                rest
            }
            [] => return OsString::from_vec(plain),
        };
    }
}

pub fn is_busy(block_device: &Path) -> Result<bool> {
    let node = fs::metadata(block_device).at("find", block_device)?;
    if !node.file_type().is_block_device() {
        return Ok(false);
    }
    let exclusive = fs::OpenOptions::new().read(true).custom_flags(libc::O_EXCL).open(block_device);
    if exclusive.is_err_and(|error| is(&error, Errno::EBUSY)) {
        return Ok(true);
    }
    // File systems for raw flash go round the block device, and only borrow its number.
    let holds_it = |mount: &Mount| {
        matches!(mount.file_system.as_bytes(), b"jffs2" | b"yaffs" | b"yaffs2")
            && fs::metadata(&mount.point).is_ok_and(|root| root.dev() == node.rdev())
    };
    Ok(table().unwrap_or_default().iter().any(holds_it))
}
