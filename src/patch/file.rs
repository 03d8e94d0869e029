//! Patching into a file: the result is made under another name, checked, synced and renamed.

use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;

use nix::errno::Errno;

use super::job::Input;
use super::{Content, Error, Job, Location, Patcher};
use crate::cache::BACKUP;
use crate::device::{self, Attributes, Device, Metadata, Open};
use crate::hash::Sha1;
use crate::parallel::Buffer;
use crate::source::Source;

/// Leaves a synced file at `path`, or nothing.
pub(super) fn write_file(
    device: &dyn Device,
    path: &Path,
    attributes: &Attributes,
    fill: impl FnOnce(&mut dyn Write) -> Result<(), Error>,
) -> Result<(), Error> {
    device.remove_if_present(path)?;
    let file = device.open(path, Open::CreateNew)?;
    let result = fill(&mut file.writer())
        .and_then(|()| Ok(attributes.give(device, path).and_then(|()| file.sync())?));
    drop(file);
    if result.is_err()
        && let Err(error) = device.remove_file(path)
    {
        log::warn!("{error}");
    }
    result
}

/// The checked result of patching a file in place, made ahead of time and without any effect.
pub struct Prepared {
    /// The source as it was then.
    source: Metadata,
    result: Buffer,
}

impl Prepared {
    /// `None` if anything is amiss, which the ordinary way then finds and reports. A `known` hash of
    /// the source saves hashing it again; if it is out of date, the result fails its own check.
    /// `copy` is for the source, which is read from its file if it has another size.
    pub fn make(
        device: &dyn Device,
        job: &Job,
        known: Option<Sha1>,
        mut copy: Buffer,
        mut result: Buffer,
    ) -> Option<Self> {
        let Location::File(path) = &job.source else { return None };
        let source = device.metadata(path).ok()?;
        let mut data = super::content::open_file(device, path).ok()?;
        if data.size() == copy.size() {
            data.read_exact_at(&mut copy, 0).ok()?;
            data = Arc::new(copy);
        }
        let hash = known
            .or_else(|| Sha1::of_source(&data).ok())
            .filter(|&hash| hash != job.target_hash)?;
        let input = job.input(Content { data, hash }, false).ok()?;

        let size = job.produce(&input, &mut &mut *result).ok()?;
        result.truncate(size as usize);
        Some(Self { source, result })
    }
}

impl Patcher<'_> {
    /// Like [`Patcher::apply`], with the result at hand.
    pub fn apply_prepared(&mut self, job: &Job, prepared: Prepared) -> Result<(), Error> {
        if let Location::File(path) = &job.target
            && self.device().find(path)? == Some(prepared.source)
            && self.seems_to_fit(path, job)?
        {
            let attributes = Attributes::of(self.device(), path)?;
            match self.replace(path, &attributes, |output| Ok(output.write_all(&prepared.result)?))
            {
                Err(error) if is_full(&error) => {}
                other => return other.and_then(|()| self.sync_name_later(path)),
            }
        }
        self.apply(job)
    }

    pub(super) fn patch_file(
        &mut self,
        job: &Job,
        mut input: Input,
        target: &Path,
    ) -> Result<(), Error> {
        let device = self.device();
        let source =
            if let Location::File(path) = &job.source { Some(path.as_path()) } else { None };
        let attributes = match source {
            _ if input.is_backup => Attributes::of(device, BACKUP.as_ref())?,
            Some(source) => Attributes::of(device, source)?,
            None => Attributes::OF_PARTITION,
        };
        let write = |patcher: &Self, input: &Input| {
            patcher.replace(target, &attributes, |output| job.produce(input, output).map(drop))
        };
        device.remove_if_present(&temporary_name(target))?;
        let movable = match source {
            Some(source) => self.makes_room(source, target, job)?.then_some(source),
            None => None,
        };
        let first_try = if movable.is_none() || self.seems_to_fit(target, job)? {
            Some(write(self, &input))
        } else {
            None
        };
        match (first_try, movable) {
            (Some(Err(error)), _) if !is_full(&error) || movable.is_none() => return Err(error),
            (None | Some(Err(_)), Some(source)) => {
                log::info!("{} moves to /cache, to make room for its successor", source.display());
                if !input.is_backup {
                    // The source must not go for a patch that turns out bad.
                    job.produce(&input, &mut io::sink())?;
                    input = Input {
                        source: self.save(&input.source, &attributes)?,
                        is_backup: true,
                        ..input
                    };
                }
                device.remove_file(source)?;
                device.sync_parent(source)?;
                write(self, &input)?;
            }
            _ => {}
        }
        if !input.is_backup && source == Some(target) {
            return self.sync_name_later(target);
        }
        // The backup, or a source under another name, may go next.
        device.sync_parent(target)?;
        if input.is_backup {
            self.remove_backup()?;
        }
        Ok(())
    }

    /// Until then a cut brings back the source, which is patched again.
    fn sync_name_later(&mut self, path: &Path) -> Result<(), Error> {
        self.unsynced.add(path);
        self.unsynced.has_patches = true;
        if self.tuning.sync_each {
            self.unsynced.settle(self.device())?;
        }
        Ok(())
    }

    fn replace(
        &self,
        target: &Path,
        attributes: &Attributes,
        fill: impl FnOnce(&mut dyn Write) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let temporary = temporary_name(target);
        write_file(self.device(), &temporary, attributes, fill)?;
        Ok(self.device().rename(&temporary, target)?)
    }

    /// A ramdisk claims to have no room at all.
    fn seems_to_fit(&self, target: &Path, job: &Job) -> device::Result<bool> {
        let free = self.device().free_space(device::parent(target))?;
        Ok(free == 0 || free >= job.target_size)
    }

    /// Whether deleting the source frees room for the target.
    fn makes_room(&self, source: &Path, target: &Path, job: &Job) -> device::Result<bool> {
        let (device, folder) = (self.device(), device::parent(target));
        let (Some(source), Some(found)) = (device.find(source)?, device.find(folder)?) else {
            return Ok(false);
        };
        let free = device.free_space(folder)?;
        // Root may use a reserve that is not counted as free, so allow for it generously.
        Ok(source.volume == found.volume
            && (free + source.len).saturating_mul(2) >= job.target_size)
    }
}

/// The name that the originals use, so that their leftovers are replaced.
fn temporary_name(target: &Path) -> std::path::PathBuf {
    device::sibling(target, ".patch")
}

fn is_full(error: &Error) -> bool {
    matches!(error, Error::Io(error) if device::Error::within(error).is_some_and(|error| error.is(Errno::ENOSPC)))
}
