//! What a volume holds, and how that differs from what it held.

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, BufReader};
use std::path::{Path, PathBuf};

use super::files::kind_of;
use super::handles::footprint;
use super::namespace::Place;
use super::records::Record;
use super::{RAMDISK, State, store};
use crate::device::{At, Kind, Result};
use crate::hash::{Hashing, Sha1};
use crate::source::CHUNK;

/// By path below the root of the volume, which itself is the empty path.
pub type Listing = BTreeMap<PathBuf, Listed>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listed {
    pub content: Content,
    pub record: Record,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Content {
    File { size: u64, sha1: Sha1 },
    Folder,
    Symlink(PathBuf),
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Change {
    Added,
    Changed,
    /// Only the owner, mode or attributes.
    Metadata,
    Removed,
}

/// What has happened to a partition since the device was opened.
#[derive(Debug, Default)]
pub struct Changes {
    pub bytes_written: u64,
    pub bytes_erased: u64,
    pub files: BTreeMap<PathBuf, Change>,
}

impl State {
    pub(super) fn listing(&self, volume: &str) -> Result<Listing> {
        let mut listing = Listing::new();
        if !self.store.has_tree(volume)? {
            return Ok(listing);
        }
        let records = self.records.volumes.get(volume).map(|volume| &volume.files);
        walk(&self.store.path(volume), |inner, path, found| {
            let content = match kind_of(found) {
                Kind::File => {
                    Content::File { size: found.len(), sha1: hash(path).at("read", path)? }
                }
                Kind::Folder => Content::Folder,
                Kind::Symlink => Content::Symlink(fs::read_link(path).at("read", path)?),
                _ => Content::Other,
            };
            let record = records.and_then(|records| records.get(inner)).cloned();
            let record = record.unwrap_or_else(|| Record::assumed(found));
            listing.insert(inner.to_owned(), Listed { content, record });
            Ok(())
        })?;
        Ok(listing)
    }

    /// Notes what a volume holds, before the first thing that could change it.
    pub(super) fn remember(&mut self, volume: &str) -> Result<()> {
        if !self.baselines.contains_key(volume) {
            self.baselines.insert(volume.to_owned(), self.listing(volume)?);
        }
        Ok(())
    }

    /// Every script makes its mount points, and nobody needs to hear of that.
    pub(super) fn overlook(&mut self, point: &Place) {
        let folder = Listed { content: Content::Folder, record: self.record(point) };
        if let Some(baseline) =
            self.baselines.get_mut(RAMDISK).filter(|_| point.mounted.volume == RAMDISK)
        {
            baseline.entry(point.inner.clone()).or_insert(folder);
        }
    }

    pub(super) fn changes(&self) -> Result<BTreeMap<String, Changes>> {
        let mut all = BTreeMap::new();
        for (name, writes) in &self.writes {
            let (bytes_written, bytes_erased) = (writes.bytes(), writes.erased());
            all.insert(name.clone(), Changes { bytes_written, bytes_erased, ..Changes::default() });
        }
        for (name, before) in &self.baselines {
            // A folder that a new image has replaced says nothing of the files in that image.
            if self.store.has_tree(name)? {
                all.entry(name.clone()).or_default().files = compare(before, &self.listing(name)?);
            }
        }
        all.retain(|_, found| {
            found.bytes_written + found.bytes_erased > 0 || !found.files.is_empty()
        });
        Ok(all)
    }
}

/// A path of a [`Listing`] as reports show it.
pub fn shown_path(inner: &Path) -> String {
    if inner.as_os_str().is_empty() { ".".into() } else { inner.to_string_lossy().into() }
}

fn compare(before: &Listing, after: &Listing) -> BTreeMap<PathBuf, Change> {
    let change = |path: &PathBuf| match (before.get(path), after.get(path)) {
        (None, _) => Some(Change::Added),
        (_, None) => Some(Change::Removed),
        (Some(old), Some(new)) if old.content != new.content => Some(Change::Changed),
        (old, new) => (old != new).then_some(Change::Metadata),
    };
    let paths = before.keys().chain(after.keys());
    paths.filter_map(|path| Some((path.clone(), change(path)?))).collect()
}

pub fn used_space(tree: &Path) -> Result<u64> {
    let mut used = 0;
    walk(tree, |_, _, found| {
        used += footprint(found);
        Ok(())
    })?;
    Ok(used)
}

/// Visits `tree` and all in it, with the inner and the whole path. It follows no symlinks.
fn walk(
    tree: &Path,
    mut visit: impl FnMut(&Path, &Path, &fs::Metadata) -> Result<()>,
) -> Result<()> {
    let mut pending = vec![(PathBuf::new(), tree.to_owned())];
    while let Some((inner, path)) = pending.pop() {
        let found = fs::symlink_metadata(&path).at("examine", &path)?;
        visit(&inner, &path, &found)?;
        if found.is_dir() {
            for entry in fs::read_dir(&path).at("list", &path)? {
                let entry = entry.at("list", &path)?;
                pending.push((inner.join(entry.file_name()), entry.path()));
            }
        }
    }
    Ok(())
}

fn hash(path: &Path) -> io::Result<Sha1> {
    let mut hashing = Hashing::new(io::sink());
    io::copy(
        &mut BufReader::with_capacity(CHUNK, store::open_regular(path, false)?),
        &mut hashing,
    )?;
    Ok(hashing.finish())
}
