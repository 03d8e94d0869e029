//! The two copies of a slot's metadata, of which one is whole at every moment.

use super::{Error, Geometry, Layout, Result};
use crate::device::File;

pub struct Store<'a> {
    file: &'a dyn File,
    geometry: Geometry,
    slot: u32,
}

/// A valid copy, and where the other one is.
struct Best {
    layout: Layout,
    bytes: Vec<u8>,
    other: u64,
}

impl<'a> Store<'a> {
    pub fn open(file: &'a dyn File, slot: u32) -> Result<Self> {
        let geometry = primary_or_backup(Geometry::OFFSETS, |offset, _| {
            let mut bytes = [0; Geometry::SIZE];
            file.read_exact_at(&mut bytes, offset)?;
            Geometry::decode(&bytes).map_err(|problem| damaged(file, problem))
        })?;
        if slot >= geometry.slots {
            return Err(damaged(
                file,
                format!("slot {slot} is running, but there are {} slots", geometry.slots),
            ));
        }
        Ok(Self { file, geometry, slot })
    }

    pub fn read(&self) -> Result<Layout> {
        Ok(self.best()?.layout)
    }

    /// Makes both copies durably equal to the one that [`Self::read`] uses.
    pub fn repair(&self) -> Result<()> {
        let best = self.best()?;
        // A run that failed may have left the good copy in the cache only.
        self.file.sync()?;
        if !self.read_copy(best.other).is_ok_and(|other| other == best.bytes) {
            log::info!("the two copies of the partition metadata differ; repairing");
            self.write_copy(&best.bytes, best.other)?;
        }
        Ok(())
    }

    /// Both copies must be good beforehand.
    pub fn write(&self, encoded: &[u8]) -> Result<()> {
        self.geometry
            .copies(self.slot)
            .into_iter()
            .try_for_each(|offset| self.write_copy(encoded, offset))
    }

    fn best(&self) -> Result<Best> {
        primary_or_backup(self.geometry.copies(self.slot), |offset, other| {
            let bytes = self.read_copy(offset)?;
            let layout = Layout::decode(&bytes, self.geometry, self.slot);
            Ok(Best {
                layout: layout.map_err(|problem| damaged(self.file, problem))?,
                bytes,
                other,
            })
        })
    }

    fn read_copy(&self, offset: u64) -> Result<Vec<u8>> {
        let mut bytes = vec![0; self.geometry.metadata_size as usize];
        self.file.read_exact_at(&mut bytes, offset)?;
        Ok(bytes)
    }

    fn write_copy(&self, bytes: &[u8], offset: u64) -> Result<()> {
        self.file.write_all_at(bytes, offset)?;
        Ok(self.file.sync()?)
    }
}

/// Writes the geometry, and the same layout into every slot.
#[cfg(feature = "host")]
pub fn create(file: &dyn File, layout: &Layout) -> Result<()> {
    let geometry = layout.geometry;
    let mut encoded = layout.encode().map_err(Error::Invalid)?;
    encoded.resize(geometry.metadata_size as usize, 0);
    for offset in Geometry::OFFSETS {
        file.write_all_at(&geometry.encode(), offset)?;
    }
    (0..geometry.slots).try_for_each(|slot| Store { file, geometry, slot }.write(&encoded))
}

/// If both fail, the primary's reason is the one to tell.
fn primary_or_backup<T>(
    [primary, backup]: [u64; 2],
    read: impl Fn(u64, u64) -> Result<T>,
) -> Result<T> {
    read(primary, backup).or_else(|error| {
        log::warn!("{error}; trying the backup");
        read(backup, primary).map_err(|_| error)
    })
}

fn damaged(file: &dyn File, problem: String) -> Error {
    Error::Damaged { path: file.path().to_owned(), problem }
}
