//! Copying a package's entries into a new zip, without its signatures.

use anyhow::Result;

use super::{CERTIFICATE_ENTRY, jar};
use crate::host::reading::Metadata;
use crate::host::reading::entries::unpacked_size;
use crate::host::zip_writer::ZipWriter;
use crate::host::{output, progress};
use crate::package::{Entry, Package};
use crate::{signature, text};

/// Whether the package has a whole-file or a JAR signature, good or not.
pub fn is_signed(package: &Package) -> bool {
    let whole_file = signature::whole_file::has_footer(package.source());
    whole_file || package.entries(b"META-INF/").any(|entry| jar::is_signature_entry(&entry.name))
}

/// Copies the entries that `wanted` picks, unchanged. A damaged one is an error, because a
/// new signature would vouch for it.
pub fn copy_entries(
    package: &Package,
    zip: &mut ZipWriter,
    wanted: impl Fn(&Entry) -> bool,
) -> Result<()> {
    for name in package.duplicates() {
        let name = text::excerpt(name);
        output::warning(format!("the package has {name:?} twice; only the first is kept"));
    }
    let offsets = promised_offsets(package);
    let mut entries: Vec<(Option<u64>, Entry)> = package
        .entries(b"")
        .filter(|entry| !jar::is_signature_entry(&entry.name) && *entry.name != *CERTIFICATE_ENTRY)
        .filter(wanted)
        .map(|entry| {
            let promised = offsets.iter().find(|(name, _)| **name == *entry.name);
            (promised.map(|&(_, offset)| offset), entry)
        })
        .collect();
    entries.sort_by_key(|(offset, _)| offset.unwrap_or(u64::MAX));

    let total = unpacked_size(entries.iter().map(|(_, entry)| entry.clone()));
    let bar = progress::bytes("Copying", total);
    for (offset, entry) in entries {
        entry.verify()?;
        match offset {
            Some(offset) => zip.copy_to(&entry, offset)?,
            None => zip.copy(&entry)?,
        }
        bar.inc(entry.size());
    }
    Ok(())
}

/// From Android 9 the metadata gives its own place in the zip, so that an update client can
/// fetch it alone. It must stay there.
fn promised_offsets(package: &Package) -> Vec<(Vec<u8>, u64)> {
    let metadata = Metadata::read(package).unwrap_or_default();
    let list = metadata.get("ota-property-files").unwrap_or_default().as_bytes();
    list.split(|&byte| byte == b',')
        .filter_map(|item| {
            let (name, place) = text::split_once(item, b':')?;
            let offset = text::decimal(text::split_once(place, b':')?.0)?;
            Some(([b"META-INF/com/android/", name].concat(), offset))
        })
        .collect()
}
