//! Copying the files of an ext4 image into a folder, so that it can be mounted.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ext4_view::{Ext4, Ext4Read, Metadata};

use super::disk::{Disk, is_zero};
use super::records::Record;
use super::store;
use crate::source::{CHUNK, Source};

/// Hard links and shared blocks let files add up to more than their image, but only
/// damage, such as a folder that contains itself, makes it this many times more.
const MAX_EXPANSION: u64 = 8;
const LEAST_ENTRY_COST: u64 = 256;

struct Reader(Arc<Disk>);

impl Ext4Read for Reader {
    fn read(
        &mut self,
        offset: u64,
        buffer: &mut [u8],
    ) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        Ok(self.0.read_exact_at(buffer, offset)?)
    }
}

/// Fills the empty folder `tree`, and gives the owners and modes.
///
/// Every object is created under a new name in a folder made here, so no symlink is followed.
pub fn unpack(disk: &Arc<Disk>, tree: &Path) -> io::Result<BTreeMap<PathBuf, Record>> {
    let image = Ext4::load(Box::new(Reader(disk.clone())))?;
    let mut budget = disk.size().saturating_mul(MAX_EXPANSION);
    let mut records = BTreeMap::from([(PathBuf::new(), record(&image.metadata("/")?))]);
    let mut folders = vec![PathBuf::new()];
    let mut buffer = vec![0; CHUNK];
    while let Some(folder) = folders.pop() {
        for entry in image.read_dir(Path::new("/").join(&folder).as_path())? {
            let entry = entry?;
            let name = entry.file_name();
            if matches!(name.as_ref(), b"." | b"..") {
                continue;
            }
            let inner = folder.join(OsStr::from_bytes(name.as_ref()));
            let (source, copy) = (Path::new("/").join(&inner), tree.join(&inner));
            let found = entry.metadata()?;
            budget = (budget.checked_sub(found.len().max(LEAST_ENTRY_COST)))
                .ok_or_else(|| io::Error::other("its files are far larger than the image"))?;
            if found.is_dir() {
                store::make_folder(&copy)?;
                folders.push(inner.clone());
            } else if found.is_symlink() {
                let target = image.read_link(source.as_path())?;
                std::os::unix::fs::symlink(OsStr::from_bytes(target.as_ref()), &copy)?;
            } else if found.file_type().is_regular_file() {
                copy_sparse(image.open(source.as_path())?, &copy, &mut buffer)?;
            } else {
                continue;
            }
            records.insert(inner, record(&found));
        }
    }
    Ok(records)
}

fn copy_sparse(mut content: impl Read, path: &Path, buffer: &mut [u8]) -> io::Result<()> {
    let copy = store::create_new(path)?;
    let mut offset = 0;
    loop {
        let count = content.read(buffer)?;
        if count == 0 {
            return copy.set_len(offset);
        }
        if !is_zero(&buffer[..count]) {
            copy.write_all_at(&buffer[..count], offset)?;
        }
        offset += count as u64;
    }
}

fn record(object: &Metadata) -> Record {
    Record { uid: object.uid(), gid: object.gid(), ..Record::owned_by_root(object.mode().into()) }
}
