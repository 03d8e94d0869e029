//! The one copy on /cache that stands in for a source while it is overwritten or deleted.

use std::io::{self, Write};
use std::path::Path;

use super::file::write_file;
use super::{Content, Error, Patcher};
use crate::cache::{BACKUP, PARTIAL_BACKUP};
use crate::device::{self, Attributes};
use crate::hash::{Hashing, Sha1};
use crate::source::for_each_chunk;

impl Patcher<'_> {
    /// The backup, if it has one of these hashes.
    pub(super) fn backup(&self, wanted: &[Sha1]) -> Result<Option<Content>, Error> {
        match Content::of_file(self.device(), BACKUP.as_ref()) {
            Err(Error::Missing(_)) => Ok(None),
            found => Ok(Some(found?).filter(|backup| wanted.contains(&backup.hash))),
        }
    }

    /// Gives the copy, which is durable and has the source's hash.
    pub(super) fn save(
        &mut self,
        source: &Content,
        attributes: &Attributes,
    ) -> Result<Content, Error> {
        let (device, partial) = (self.device(), Path::new(PARTIAL_BACKUP));
        // A second run must never repeat an earlier patch, since that could replace this backup.
        self.unsynced.settle(device)?;
        device.remove_if_present(partial)?;
        // Beside the data: the inode, and the file system's index of it.
        let needed = source.data.size() + source.data.size() / 256 + 8192;
        if self.cache.free()? < needed {
            device.remove_if_present(BACKUP.as_ref())?;
        }
        match self.cache.make_room(needed) {
            // The script checked for the bare size, and a copy that does not fit harms nothing.
            Err(crate::cache::Error::NoRoom { .. }) => self.cache.make_room(source.data.size())?,
            other => other?,
        }
        write_file(device, partial, attributes, |output| {
            let mut output = Hashing::new(output);
            for_each_chunk(&source.data, |chunk| output.write_all(chunk))?;
            match output.finish() {
                hash if hash == source.hash => Ok(()),
                _ => Err(io::Error::other("the source read differently the second time").into()),
            }
        })?;
        device.rename(partial, BACKUP.as_ref())?;
        device.sync_parent(BACKUP.as_ref())?;
        Ok(Content { data: super::content::open_file(device, BACKUP.as_ref())?, hash: source.hash })
    }

    /// Only once the target is durable.
    pub(super) fn remove_backup(&mut self) -> device::Result<()> {
        self.unsynced.add(BACKUP.as_ref());
        self.device().remove_if_present(BACKUP.as_ref()).map(drop)
    }

    /// When every patch is durable: removes a copy of one of their sources that a cut left behind.
    pub fn remove_leftover(&mut self, sources: &[Sha1]) -> Result<(), Error> {
        if self.device().remove_if_present(PARTIAL_BACKUP.as_ref())? {
            self.unsynced.add(PARTIAL_BACKUP.as_ref());
        }
        if self.backup(sources)?.is_some() {
            self.remove_backup()?;
        }
        Ok(())
    }
}
