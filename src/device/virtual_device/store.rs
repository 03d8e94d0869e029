//! The folder on the workstation, and the only safe ways to open what is in it.
//!
//! Three rules keep every effect inside it. A name in the folder is a constant or has passed
//! [`is_partition_name`]. The workstation never follows a symlink: deeper paths are walked by
//! `namespace`, one checked name at a time. A file with other hard links is copied before a write.

use std::fs;
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use nix::fcntl::OFlag;

use crate::device::{At, Error, Result, parent};
use crate::hash;
use crate::new_file::NewFile;

pub const DESCRIPTION: &str = "device.toml";
pub const RECORDS: &str = "metadata.json";
/// The name of the volume that is mounted at `/`.
pub const RAMDISK: &str = "root";
pub const FILE_MODE: u32 = 0o644;
const MAX_TEXT_SIZE: u64 = 256 << 20;

pub struct Store {
    folder: PathBuf,
    _lock: fs::File,
}

impl Store {
    pub fn open(folder: &Path) -> Result<Self> {
        let flags = OFlag::O_DIRECTORY.bits();
        let lock = fs::File::options().read(true).custom_flags(flags).open(folder);
        let lock = lock.at("open the virtual device", folder)?;
        // A file system without locks is still usable.
        if let Err(fs::TryLockError::WouldBlock) = lock.try_lock() {
            return Err(Error::other("open the virtual device", folder, "another ota is using it"));
        }
        Ok(Self { folder: folder.to_owned(), _lock: lock })
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.join(name)
    }

    pub fn image(&self, partition: &str) -> PathBuf {
        self.path(&format!("{partition}.img"))
    }

    pub fn read(&self, name: &str) -> Result<Option<Vec<u8>>> {
        let path = self.path(name);
        let file = match open_regular(&path, false) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            other => other.at("read", &path)?,
        };
        let mut content = Vec::new();
        file.take(MAX_TEXT_SIZE + 1).read_to_end(&mut content).at("read", &path)?;
        if content.len() as u64 > MAX_TEXT_SIZE {
            return Err(Error::other("read", &path, format!("it exceeds {MAX_TEXT_SIZE} bytes")));
        }
        Ok(Some(content))
    }

    pub fn write(&self, name: &str, content: &[u8]) -> Result<()> {
        let path = self.path(name);
        replace(&path, FILE_MODE, |mut file| file.write_all(content)).at("write", &path)
    }

    /// Whether a volume has a folder of files. Anything else of that name is an error.
    pub fn has_tree(&self, volume: &str) -> Result<bool> {
        let path = self.path(volume);
        match fs::symlink_metadata(&path) {
            Ok(found) if found.is_dir() => Ok(true),
            Ok(found) => Err(Error::new("use", &path, wrong_kind(&found, "a folder"))),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
            Err(error) => Err(Error::new("examine", &path, error)),
        }
    }

    pub fn make_tree(&self, volume: &str) -> Result<()> {
        let path = self.path(volume);
        if self.has_tree(volume)? { Ok(()) } else { make_folder(&path).at("make", &path) }
    }

    pub fn remove_tree(&self, volume: &str) -> Result<()> {
        let path = self.path(volume);
        if self.has_tree(volume)? { fs::remove_dir_all(&path).at("remove", &path) } else { Ok(()) }
    }
}

pub fn is_partition_name(name: &str) -> bool {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"_-".contains(&byte);
    (1..64).contains(&name.len()) && name.bytes().all(allowed) && name != RAMDISK
}

const ODD_NAME_PREFIX: &str = "logical.";

/// Stands in for the name of a logical partition that is no safe file name, or is taken.
pub fn substitute_name(name: &str) -> String {
    format!("{ODD_NAME_PREFIX}{}", hash::to_hex(name.as_bytes()))
}

pub fn is_volume_name(name: &str) -> bool {
    match name.strip_prefix(ODD_NAME_PREFIX) {
        Some(digits) => hash::from_hex(digits.as_bytes()).is_some(),
        None => name == RAMDISK || is_partition_name(name),
    }
}

pub fn check_version(found: u32, known: u32) -> std::result::Result<(), String> {
    match found {
        _ if found == known => Ok(()),
        _ if found > known => {
            Err(format!("it has version {found}, and this ota knows only {known}; use a newer ota"))
        }
        _ => Err(format!("it has version {found}, which never existed; expected {known}")),
    }
}

/// Opens an existing regular file. Every folder in `path` must be known not to be a symlink.
pub fn open_regular(path: &Path, writable: bool) -> io::Result<fs::File> {
    let found = fs::symlink_metadata(path)?;
    if !found.is_file() {
        return Err(wrong_kind(&found, "a regular file"));
    }
    if writable && found.nlink() > 1 {
        let mut shared = open_regular(path, false)?;
        replace(path, found.mode() & 0o777, |mut copy| io::copy(&mut shared, &mut copy).map(drop))?;
    }
    fs::File::options().read(true).write(writable).custom_flags(OFlag::O_NOFOLLOW.bits()).open(path)
}

pub fn create_new(path: &Path) -> io::Result<fs::File> {
    fs::File::options().read(true).write(true).create_new(true).mode(FILE_MODE).open(path)
}

pub fn make_folder(path: &Path) -> io::Result<()> {
    std::os::unix::fs::DirBuilderExt::mode(&mut fs::DirBuilder::new(), 0o755).create(path)
}

/// Puts a new file at `path`, whole or not at all, without writing to what was there.
pub fn replace(
    path: &Path,
    mode: u32,
    fill: impl FnOnce(&fs::File) -> io::Result<()>,
) -> io::Result<()> {
    let new = NewFile::new(parent(path), mode)?;
    fill(new.file())?;
    new.replace(path)
}

fn wrong_kind(found: &fs::Metadata, wanted: &str) -> io::Error {
    io::Error::other(if found.is_symlink() {
        format!("it is a symlink, which could lead out of the device; it must be {wanted}")
    } else {
        format!("it is not {wanted}")
    })
}
