//! A partition's files under /cache/recovery. The names are the originals', so each cleans up after the other.

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::Error;
use super::journal::{self, Committed};
use super::record::{Record, Unusable};
use crate::cache::{Cache, RECOVERY_FOLDER};
use crate::device::{self, Device, File, Open};
use crate::hash::Sha1;

const JOURNAL: &str = "journal";
/// The booted system's user, which removes what is left behind.
const SYSTEM: Option<u32> = Some(1000);

/// Stashes that an original updater left, each checked against its name.
pub type Inherited = BTreeMap<Sha1, PathBuf>;

/// A journal file, and its newest whole record.
pub type OpenJournal = (Box<dyn File>, Committed);

pub struct State<'a> {
    cache: Cache<'a>,
    device: &'a dyn Device,
    folder: PathBuf,
}

impl<'a> State<'a> {
    pub fn new(cache: Cache<'a>, partition: &Path) -> Result<Self, Error> {
        let device = cache.device;
        // A mapped device gets another number at each boot, so its name stands for it.
        let name_file =
            Path::new("/sys/block").join(partition.file_name().unwrap_or_default()).join("dm/name");
        let mapped_name = device.read_if_present(&name_file, 4096)?;
        let base = Sha1::of(mapped_name.as_deref().unwrap_or(partition.as_os_str().as_bytes()));
        Ok(Self { cache, device, folder: Path::new(RECOVERY_FOLDER).join(base.to_string()) })
    }

    /// Whether some update of this partition began and did not end.
    pub fn was_interrupted(&self) -> device::Result<bool> {
        Ok(self.device.find(&self.folder)?.is_some())
    }

    /// The bytes that the folder takes.
    pub fn size(&self) -> device::Result<u64> {
        Ok(self.cache.files_in(&self.folder)?.iter().map(|(_, size)| size).sum())
    }

    pub fn journal_size(&self) -> device::Result<u64> {
        Ok(self
            .device
            .find(&self.folder.join(JOURNAL))?
            .map_or(0, |found| found.len.next_multiple_of(super::BLOCK)))
    }

    /// The journal, if it belongs to `list`.
    pub fn journal(&self, list: Sha1) -> Result<Option<OpenJournal>, Error> {
        let file = match self.device.open(&self.folder.join(JOURNAL), Open::Update) {
            Err(error) if error.is_missing() => return Ok(None),
            other => other?,
        };
        Ok(journal::load(&*file)?
            .filter(|found| found.record.list == list)
            .map(|found| (file, found)))
    }

    pub fn inherited(&self) -> Result<Inherited, Error> {
        let mut stashes = Inherited::new();
        for (path, _) in self.cache.files_in(&self.folder)? {
            let Some(id) = path.file_name().and_then(|name| Sha1::parse(name.as_bytes())) else {
                continue;
            };
            if Sha1::of_source(&self.device.open(&path, Open::Read)?.into_source()?)? == id {
                stashes.insert(id, path);
            } else {
                log::warn!("the stash {} is damaged", path.display());
            }
        }
        Ok(stashes)
    }

    /// What the last finished update left, if that ran `list`. An original's marker is empty and proves nothing.
    pub fn marker(&self, list: Sha1) -> Result<Option<Record>, Error> {
        let path = self.marker_path();
        let Some(found) = self.device.find(&path)? else { return Ok(None) };
        let bytes = if found.len <= 4096 { self.device.read(&path, 4096)? } else { Vec::new() };
        match Record::decode(&bytes) {
            Err(Unusable::Newer(version)) => {
                Err(Error::NewerState { path: path.display().to_string(), version })
            }
            decoded => Ok(decoded.ok().filter(|record| record.list == list)),
        }
    }

    /// Removes all that this run does not build on, durably, so that none of it can come back to mislead.
    pub fn clear(&self, keep_journal: bool, keep: &Inherited) -> device::Result<()> {
        if !self.was_interrupted()? {
            return Ok(());
        }
        // The run before may have stopped short of syncing the names that we rely on, its marker's included.
        self.device.sync_parent(&self.folder)?;
        let mut stale = self.cache.files_in(&self.folder)?;
        stale.retain(|(path, _)| {
            !(keep_journal && path.ends_with(JOURNAL) || keep.values().any(|kept| kept == path))
        });
        stale.iter().try_for_each(|(path, _)| self.device.remove_file(path))?;
        self.device.sync_folder(&self.folder)
    }

    pub fn remove_marker(&self) -> device::Result<()> {
        if self.device.remove_if_present(&self.marker_path())? {
            self.device.sync_parent(&self.folder)?;
        }
        Ok(())
    }

    /// The folder tells a later run to compare before it writes. That is only a saving, so it may fail.
    pub fn mark_begun(&self) {
        if let Err(error) = self.make_folder() {
            log::info!("{error}");
        }
    }

    /// Gives the folders that were missing.
    fn make_folder(&self) -> device::Result<Vec<PathBuf>> {
        let made = self.device.make_folders(&self.folder)?;
        if !made.is_empty() {
            self.hand_over(&self.folder, 0o700);
        }
        Ok(made)
    }

    /// An empty journal whose name is durable.
    pub fn create_journal(&self) -> device::Result<Box<dyn File>> {
        let made = self.make_folder()?;
        let path = self.folder.join(JOURNAL);
        let file = self.device.open(&path, Open::CreateNew)?;
        self.hand_over(&path, 0o600);
        made.iter().chain([&path]).try_for_each(|path| self.device.sync_parent(path))?;
        Ok(file)
    }

    pub fn write_marker(&self, record: &Record) -> device::Result<()> {
        self.device.write_atomically(&self.marker_path(), &record.encode())
    }

    /// After the update is durable. What a cut brings back of these files is harmless.
    pub fn remove_folder(&self) -> device::Result<()> {
        self.device.remove_if_present(&Path::new(RECOVERY_FOLDER).join("last_command"))?;
        self.cache
            .files_in(&self.folder)?
            .iter()
            .try_for_each(|(path, _)| self.device.remove_file(path))?;
        if self.was_interrupted()? { self.device.remove_folder(&self.folder) } else { Ok(()) }
    }

    fn marker_path(&self) -> PathBuf {
        device::sibling(&self.folder, ".UPDATED")
    }

    fn hand_over(&self, path: &Path, mode: u32) {
        if let Err(error) = self
            .device
            .set_owner(path, SYSTEM, SYSTEM)
            .and_then(|()| self.device.set_mode(path, mode))
        {
            log::warn!("{error}");
        }
    }
}
