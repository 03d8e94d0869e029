//! Opening the files that the user names, any of which may be the wrong one.

use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom};
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use crate::device::At;
use crate::device::linux::LocalFile;
use crate::package::Package;
use crate::source::Source;

/// The first `count` bytes of a file, or all if it has fewer.
pub fn start(path: &Path, count: usize) -> Result<Vec<u8>> {
    let mut content = Vec::new();
    let file = File::open(path).at("open", path)?;
    file.take(count as u64).read_to_end(&mut content).at("read", path)?;
    Ok(content)
}

/// A whole file, unless it has more than `limit` bytes and so cannot be `what`.
pub fn read(path: &Path, limit: usize, what: &str) -> Result<Vec<u8>> {
    let content = start(path, limit + 1)?;
    ensure!(content.len() <= limit, "{} is too large to be {what}", path.display());
    Ok(content)
}

/// Whether a file is meant to be a zip, by its name or its first bytes. It may still be damaged.
pub fn is_meant_as_zip(path: &Path, start: &[u8]) -> bool {
    matches!(start, [b'P', b'K', ..=8, ..=8, ..])
        || path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("zip"))
}

/// The bytes of a zip, which are read by offset.
pub fn zip_source(path: &Path) -> Result<Arc<dyn Source>> {
    let (kind, name) = (fs::metadata(path).at("open", path)?.file_type(), path.display());
    ensure!(!kind.is_dir(), "{name} is a folder, not a zip; `ota pack` zips an unpacked package");
    ensure!(!kind.is_fifo(), "{name} is a pipe, and a zip is read from its end; save it to a file");
    let mut file = File::open(path).at("open", path)?;
    let size = file.seek(SeekFrom::End(0)).at("read", path)?;
    Ok(Arc::new(LocalFile { file: file.into(), size }))
}

pub fn package(path: &Path) -> Result<Package> {
    Package::new(zip_source(path)?).with_context(|| format!("cannot use {}", path.display()))
}
