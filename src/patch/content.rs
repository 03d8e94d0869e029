//! What a file or partition holds, and its hash.

use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use super::{Error, Location, Medium};
use crate::device::{Device, Open};
use crate::hash::{Hasher, Sha1};
use crate::retouch;
use crate::source::{Source, Window, for_each_chunk};
use crate::storage::mtd;

pub struct Content {
    pub data: Arc<dyn Source>,
    pub hash: Sha1,
}

/// A file as patches know it, with any prelink shift undone.
pub(super) fn open_file(device: &dyn Device, path: &Path) -> Result<Arc<dyn Source>, Error> {
    let file = device.open(path, Open::Read)?.into_source()?;
    Ok(match retouch::mask(&file)? {
        Some(masked) => Arc::new(masked),
        None => Arc::new(file),
    })
}

impl Content {
    pub fn load(device: &dyn Device, location: &Location) -> Result<Self, Error> {
        match location {
            Location::File(path) => Self::of_file(device, path),
            Location::Partition(spec) => Self::of_partition(device, &spec.medium, &spec.contents),
        }
    }

    pub fn of_file(device: &dyn Device, path: &Path) -> Result<Self, Error> {
        let data = open_file(device, path)?;
        Ok(Self { hash: Sha1::of_source(&data)?, data })
    }

    /// The first of `contents`, which are sorted by size, that the partition starts with.
    pub(super) fn of_partition(
        device: &dyn Device,
        medium: &Medium,
        contents: &[(u64, Sha1)],
    ) -> Result<Self, Error> {
        let mut unreadable = None;
        let whole: Arc<dyn Source> = match medium {
            Medium::Emmc(path) => {
                let partition = device.open(path, Open::Read)?;
                // After a failed write, memory can hold what the flash does not.
                partition.drop_cache();
                Arc::new(partition.into_source()?)
            }
            Medium::Mtd(name) => {
                let (mut content, largest) =
                    (Vec::new(), contents.last().map_or(0, |&(size, _)| size));
                let mut reader = mtd::reader(device, &mtd::find(device, name)?)?.take(largest);
                // A page that fails its ECC must not hide a shorter image before it.
                unreadable = reader.read_to_end(&mut content).err();
                Arc::new(content)
            }
        };
        let (mut hasher, mut hashed) = (Hasher::default(), 0);
        for &(size, hash) in contents.iter().take_while(|&&(size, _)| size <= whole.size()) {
            for_each_chunk(&Window::new(&whole, hashed, size - hashed)?, |chunk| {
                hasher.update(chunk);
                Ok(())
            })?;
            hashed = size;
            if hasher.clone().finish() == hash {
                return Ok(Self { data: Arc::new(Window::new(whole, 0, size)?), hash });
            }
        }
        Err(unreadable
            .map_or_else(|| Error::UnknownContent { object: medium.to_string() }, Error::Io))
    }
}
