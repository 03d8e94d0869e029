//! What a device holds, in a form that can be compared.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::state::{Attributes, Chip, Content, DISCARDED, ERASED, RAMDISK, SECTOR, State};
use crate::hash::{Hasher, Sha1};

/// Files are named `<volume>/<path>`, such as `system/bin/sh`; disks by their path; NAND as `MTD:<name>`.
#[derive(Clone)]
pub struct Snapshot(BTreeMap<PathBuf, Item>);

#[derive(Clone)]
struct Item {
    kind: &'static str,
    attributes: Attributes,
    bytes: Arc<Vec<u8>>,
}

impl Snapshot {
    pub fn of(state: &State) -> Self {
        let mut items = BTreeMap::new();
        let raw = |kind, bytes| Item { kind, attributes: Attributes::default(), bytes };
        for (index, volume) in
            state.volumes.iter().enumerate().filter(|(index, _)| *index != RAMDISK)
        {
            let chip = state.chips.iter().find(|chip| chip.volume == Some(index));
            let top = chip.map_or(volume.source.file_name().unwrap(), |chip| chip.name.as_ref());
            for (path, inode) in volume.walk() {
                let node = &volume.nodes[inode];
                let (kind, bytes) = match &node.content {
                    Content::File(bytes) => ("file", bytes.clone()),
                    Content::Symlink(target) => {
                        ("symlink", Arc::new(target.as_os_str().as_encoded_bytes().into()))
                    }
                    _ => ("folder", Arc::default()),
                };
                items.insert(
                    Path::new(top).join(path),
                    Item { kind, attributes: node.attributes.clone(), bytes },
                );
            }
        }
        items.extend(
            state.disks.iter().map(|disk| (disk.path.clone(), raw("disk", disk.bytes.clone()))),
        );
        for chip in &state.chips {
            let is_readable =
                chip.blocks.iter().all(|block| block.is_bad || block.unreadable_from.is_none());
            let kind = if is_readable { "NAND" } else { "unreadable NAND" };
            items.insert(format!("MTD:{}", chip.name).into(), raw(kind, Arc::new(image(chip))));
        }
        Self(items)
    }

    /// The content of a file, symlink, disk or NAND image.
    pub fn bytes(&self, name: &str) -> Option<&[u8]> {
        self.0.get(Path::new(name)).map(|item| item.bytes.as_slice())
    }

    pub fn attributes(&self, name: &str) -> &Attributes {
        &self.0[Path::new(name)].attributes
    }

    pub fn names_under(&self, folder: &str) -> Vec<String> {
        let below = self.0.keys().filter_map(|name| name.strip_prefix(folder).ok()?.to_str());
        below.filter(|name| !name.is_empty()).map(String::from).collect()
    }

    /// The first way in which it falls short of `wanted`, whose discarded sectors may hold anything.
    pub fn difference(&self, wanted: &Self, is_ignored: impl Fn(&Path) -> bool) -> Option<String> {
        let names =
            wanted.0.keys().chain(self.0.keys().filter(|name| !wanted.0.contains_key(*name)));
        names.filter(|name| !is_ignored(name)).find_map(|name| {
            let problem = match (self.0.get(name), wanted.0.get(name)) {
                (Some(found), Some(wanted)) => found.difference(wanted)?,
                (None, _) => "is missing".into(),
                (_, None) => "is left over".into(),
            };
            Some(format!("{} {problem}", name.display()))
        })
    }

    pub fn fingerprint(&self) -> Sha1 {
        let mut hasher = Hasher::default();
        for (name, Item { kind, attributes, bytes }) in &self.0 {
            let summary = (name, kind, attributes, bytes.len(), crc32fast::hash(bytes));
            hasher.update(format!("{summary:?}").as_bytes());
        }
        hasher.finish()
    }
}

impl Item {
    fn difference(&self, wanted: &Self) -> Option<String> {
        let outline = |item: &Self| (item.kind, item.bytes.len(), item.attributes.clone());
        if outline(self) != outline(wanted) {
            return Some(format!("is {:?}, not {:?}", outline(self), outline(wanted)));
        }
        if self.bytes == wanted.bytes {
            return None;
        }
        let mut sectors = self.bytes.chunks(SECTOR).zip(wanted.bytes.chunks(SECTOR));
        let sector =
            sectors.position(|(found, wanted)| found != wanted && wanted != [DISCARDED; SECTOR])?;
        Some(format!("differs at byte {}", sector * SECTOR))
    }
}

/// The good blocks in order, without the erased ones at the end.
fn image(chip: &Chip) -> Vec<u8> {
    let mut blocks: Vec<_> = chip
        .blocks
        .iter()
        .filter(|block| !block.is_bad)
        .map(|block| block.bytes.as_slice())
        .collect();
    let erased = vec![ERASED; chip.geometry.block_size];
    while blocks.pop_if(|block| **block == erased).is_some() {}
    blocks.concat()
}
