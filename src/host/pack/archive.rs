//! Writing the finished package.

use std::path::Path;

use anyhow::{Context, Result};

use super::generation::Generation;
use super::update::Update;
use super::workers::Workers;
use crate::host::output;
use crate::host::signing::Key;
use crate::host::zip_writer::{Method, Packed, ZipWriter};

/// Larger entries are streamed, by one thread.
const LARGEST_BUFFERED: u64 = 32 << 20;
/// What updaters and recoveries before Android 12 can read.
const OLD_LIMITS: (u64, usize) = (u32::MAX as u64, 0xffff);

/// Gives the size of the zip.
pub fn write(update: &Update, path: &Path, key: Option<&Key>, workers: Workers) -> Result<u64> {
    let mut zip = ZipWriter::create(path)?;
    let entries: Vec<_> =
        update.entries.iter().map(|(name, (content, method))| (name, content, *method)).collect();
    workers.run(
        "Writing",
        &entries,
        |(_, content, _)| 2 * content.size().min(LARGEST_BUFFERED),
        |(_, content, method)| {
            let buffered = *method == Method::Deflate && content.size() <= LARGEST_BUFFERED;
            buffered.then(|| Ok(Packed::new(&content.read()?))).transpose()
        },
        |(name, content, method), packed| match packed {
            Some(packed) => zip.add_packed(name, &packed),
            None => zip.add(name, *method, content.size(), content.reader()?),
        },
    )?;
    match key {
        Some(key) => key.finish(zip, update.generation < Generation::ANDROID_8_0)?,
        None => zip.finish()?,
    }
    let size = path.metadata().with_context(|| format!("cannot examine {}", path.display()))?.len();
    if update.generation < Generation::ANDROID_12
        && (size > OLD_LIMITS.0 || entries.len() > OLD_LIMITS.1)
    {
        output::warning(
            "the package needs zip64, which stock recoveries read only from Android 12",
        );
    }
    Ok(size)
}
