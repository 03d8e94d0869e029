//! Writing the finished package.

use anyhow::Result;

use super::generation::Generation;
use super::update::Update;
use super::workers::Workers;
use crate::host::output;
use crate::host::signing::Key;
use crate::host::zip_writer::{Method, Packed, ZipWriter};

/// Larger entries are streamed, by one thread.
const LARGEST_BUFFERED: u64 = 32 << 20;

pub fn write(
    update: &Update,
    mut zip: ZipWriter,
    key: Option<&Key>,
    workers: Workers,
) -> Result<()> {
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
        Some(key) => key.finish(zip, update.generation < Generation::ANDROID_8_0),
        None => zip.finish(),
    }
}

/// `size` is that of the finished zip.
pub fn warn_of_zip64(update: &Update, size: u64) {
    let is_zip64 = size > 0xffff_ffff || update.entries.len() >= 0xffff;
    if is_zip64 && update.generation < Generation::ANDROID_12 {
        output::warning(
            "the package needs zip64, which stock recoveries read only from Android 12",
        );
    }
}
