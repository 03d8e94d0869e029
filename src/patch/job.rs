//! Checking and patching, whatever the source and target are.

use std::io::{self, Write};
use std::sync::Arc;

use super::{Content, Error, Location, Patch};
use crate::cache::{BACKUP, Cache};
use crate::device::Device;
use crate::hash::{Hashing, Sha1};
use crate::parallel::Tuning;
use crate::source::Source;
use crate::unsynced::Unsynced;

/// The stated size of a target is only a hint, as in the originals, so this bounds a patch instead.
const MAX_TARGET: u64 = 4 << 30;

/// Fetches a patch. Of a job's patches, only the one that fits the source is ever read.
pub type PatchData = Box<dyn Fn() -> io::Result<Arc<dyn Source>> + Send + Sync>;

pub struct Job {
    pub source: Location,
    pub target: Location,
    pub target_hash: Sha1,
    pub target_size: u64,
    /// Each with the hash of the source that it is for.
    pub patches: Vec<(Sha1, PatchData)>,
    pub bonus: Vec<u8>,
}

pub struct Patcher<'a> {
    pub cache: Cache<'a>,
    pub tuning: Tuning,
    pub unsynced: &'a mut Unsynced,
}

/// A source, and the patch for it.
pub(super) struct Input {
    pub source: Content,
    pub is_backup: bool,
    pub patch: Arc<dyn Source>,
}

impl Job {
    pub fn source_hashes(&self) -> Vec<Sha1> {
        self.patches.iter().map(|(hash, _)| *hash).collect()
    }

    pub(super) fn input(&self, source: Content, is_backup: bool) -> Result<Input, Error> {
        let Some((_, fetch)) = self.patches.iter().find(|(hash, _)| *hash == source.hash) else {
            let expected = [self.source_hashes(), vec![self.target_hash]].concat();
            return Err(Error::WrongContent {
                object: self.source.to_string(),
                actual: source.hash,
                expected,
            });
        };
        Ok(Input { source, is_backup, patch: fetch()? })
    }

    /// Writes the target and checks its hash. Gives its size.
    pub(super) fn produce(&self, input: &Input, output: &mut dyn Write) -> Result<u64, Error> {
        let object = || self.source.to_string();
        let patch = Patch { data: &input.patch, bonus: &self.bonus, limit: MAX_TARGET };
        let mut output = Hashing::new(output);
        let size =
            super::apply(patch, &input.source.data, &mut output).map_err(|error| match error {
                super::PatchError::Io(error) => Error::Io(error),
                error => Error::Patch { object: object(), error },
            })?;
        match output.finish() {
            actual if actual == self.target_hash => Ok(size),
            actual => {
                let hint = super::explain_wrong_result(&input.patch);
                Err(Error::WrongResult {
                    object: object(),
                    actual,
                    expected: self.target_hash,
                    hint,
                })
            }
        }
    }
}

impl<'a> Patcher<'a> {
    pub(super) fn device(&self) -> &'a dyn Device {
        self.cache.device
    }

    /// Succeeds if `location` or the backup has one of the hashes. With `None`, any that it can be read with will do.
    /// Gives the hash of `location` itself, if that was the one.
    pub fn check(
        &self,
        location: &Location,
        wanted: Option<&[Sha1]>,
    ) -> Result<Option<Sha1>, Error> {
        let failure = match (Content::load(self.device(), location), wanted) {
            (Ok(found), Some(wanted)) if !wanted.contains(&found.hash) => Error::WrongContent {
                object: location.to_string(),
                actual: found.hash,
                expected: wanted.to_vec(),
            },
            (Ok(found), _) => return Ok(Some(found.hash)),
            (Err(error), _) => error,
        };
        let in_spec = match location {
            Location::Partition(spec) => spec.contents.iter().map(|&(_, hash)| hash).collect(),
            Location::File(_) => Vec::new(),
        };
        self.backup(wanted.unwrap_or(&in_spec))?.map(|_| None).ok_or(failure)
    }

    pub fn apply(&mut self, job: &Job) -> Result<(), Error> {
        let source = Content::load(self.device(), &job.source);
        let source_is_result = job.source == job.target
            && source.as_ref().is_ok_and(|source| source.hash == job.target_hash);
        if source_is_result || self.has_result(job)? {
            log::info!("{} is patched already", job.target);
            return self.make_durable(&job.target);
        }
        let input = match source.and_then(|source| job.input(source, false)) {
            Ok(input) => input,
            Err(failure) => {
                let backup = self.backup(&job.source_hashes())?.ok_or(failure)?;
                log::info!("{} was being patched; going on from its backup", job.source);
                // The run that made it may have stopped short of syncing its name.
                self.device().sync_parent(BACKUP.as_ref())?;
                job.input(backup, true)?
            }
        };
        match &job.target {
            Location::File(path) => self.patch_file(job, input, path),
            Location::Partition(spec) => self.patch_partition(job, input, &spec.medium),
        }
    }

    fn has_result(&self, job: &Job) -> Result<bool, Error> {
        let found = match &job.target {
            Location::File(_) if job.source == job.target => return Ok(false),
            Location::File(path) => Content::of_file(self.device(), path),
            Location::Partition(spec) => {
                let mut contents = spec.contents.clone();
                contents.retain(|&(size, hash)| hash == job.target_hash && size != job.target_size);
                contents.push((job.target_size, job.target_hash));
                contents.sort_unstable();
                Content::of_partition(self.device(), &spec.medium, &contents)
            }
        };
        Ok(found
            .inspect_err(|error| log::debug!("{error}"))
            .is_ok_and(|found| found.hash == job.target_hash))
    }

    /// The run that wrote the target may have stopped short of its last steps.
    fn make_durable(&mut self, target: &Location) -> Result<(), Error> {
        match target {
            Location::File(path) => {
                self.unsynced.add(path);
                self.unsynced.has_patches = true;
                Ok(())
            }
            Location::Partition(spec) => self.sync_partition(&spec.medium),
        }
    }
}
