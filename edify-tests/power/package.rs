//! Packages and patches for the scenarios.

use crate::hash::Sha1;
use crate::host::zip_writer::{Method, ZipWriter};
use crate::package::SCRIPT_ENTRY;

pub fn zip(script: &str, entries: &[(&str, &[u8])]) -> Vec<u8> {
    zip_with(script, entries, |zip| zip.finish().unwrap())
}

pub fn zip_with(
    script: &str,
    entries: &[(&str, &[u8])],
    finish: impl FnOnce(ZipWriter),
) -> Vec<u8> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("update.zip");
    let mut zip = ZipWriter::create(&path).unwrap();
    let entries = entries.iter().map(|&(name, content)| (name.as_bytes(), content));
    for (name, content) in entries.chain([(SCRIPT_ENTRY, script.as_bytes())]) {
        zip.add(name, Method::Store, content.len() as u64, content).unwrap();
    }
    finish(zip);
    std::fs::read(path).unwrap()
}

/// An uncompressed BSDF2 patch. Each byte that it can makes from a byte of the source, so a wrong source shows.
pub fn patch(source: &[u8], target: &[u8]) -> Vec<u8> {
    let difference: Vec<_> =
        target.iter().zip(source).map(|(new, old)| new.wrapping_sub(*old)).collect();
    let extra = &target[difference.len()..];
    let numbers = [24, difference.len(), target.len(), difference.len(), extra.len(), 0];
    let numbers = numbers.map(|number| (number as u64).to_le_bytes());
    [b"BSDF2\0\0\0", numbers.as_flattened(), &difference, extra].concat()
}

/// `size:hash`, as a partition spec lists them.
pub fn pair(content: &[u8]) -> String {
    format!("{}:{}", content.len(), Sha1::of(content))
}
