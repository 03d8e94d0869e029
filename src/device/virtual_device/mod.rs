//! A device that is a folder, for trying packages without hardware and without root.
//!
//! | In the folder | Content |
//! | --- | --- |
//! | `device.toml` | properties and partitions |
//! | `NAME.img` | the raw bytes of a partition |
//! | `NAME/` | the files of its file system |
//! | `root/` | recovery's ramdisk |
//! | `metadata.json` | owners, modes and attributes |
//!
//! A script sees only `root/` and what it mounts, so the rest is out of its reach.

mod description;
mod disk;
mod files;
mod handles;
mod listing;
mod mounts;
mod namespace;
mod nand;
mod power;
mod records;
mod seam;
mod store;
mod unpack;
mod volumes;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

pub use description::{Description, Nand, Partition, Size, is_plain_path};
pub use listing::{Change, Changes, Content, Listed, Listing, shown_path};
pub use store::{DESCRIPTION, RAMDISK, is_partition_name};
pub use volumes::ext_sizes;

use super::{At, Error, Result};
use disk::{Disk, Writes};
use store::Store;

pub struct VirtualDevice(Mutex<State>);

struct State {
    store: Store,
    description: Description,
    records: records::Records,
    namespace: namespace::Namespace,
    /// The partitions of the description, MTD included.
    disks: Vec<Arc<Disk>>,
    chips: Vec<Arc<nand::Chip>>,
    mapped: BTreeMap<String, mounts::Mapping>,
    writes: BTreeMap<String, Arc<Writes>>,
    baselines: BTreeMap<String, Listing>,
    events: Vec<Event>,
}

/// Something that a script did and that its files and images do not show.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// A program and its arguments, which was not run.
    Program(Vec<OsString>),
    Formatted {
        partition: String,
        file_system: String,
    },
    Reboot(Vec<u8>),
    /// A difference from a real device.
    NotSimulated(String),
}

impl VirtualDevice {
    /// Makes a device in a new or empty folder.
    pub fn create(folder: &Path, description: &Description) -> Result<Self> {
        let refuse = |reason| Error::other("create a virtual device in", folder, reason);
        let text = description.to_toml().map_err(refuse)?;
        fs::create_dir_all(folder).at("make the folder", folder)?;
        let store = Store::open(folder)?;
        if fs::read_dir(folder).at("list", folder)?.next().is_some() {
            return Err(refuse("it is not empty".into()));
        }
        store.write(DESCRIPTION, text.as_bytes())?;
        Self::start(store)
    }

    /// Starts the device's recovery, first making the images that are missing.
    pub fn open(folder: &Path) -> Result<Self> {
        Self::start(Store::open(folder)?)
    }

    fn start(store: Store) -> Result<Self> {
        let mut state = State::load(store)?;
        state.attach_partitions()?;
        state.boot()?;
        // What booting made is not the script's doing.
        state.baselines.remove(RAMDISK);
        state.remember(RAMDISK)?;
        state.save()?;
        Ok(Self(Mutex::new(state)))
    }

    /// Stores the records. Mounts and mappings end, as when the power goes off.
    pub fn save(&self) -> Result<()> {
        let mut state = self.state();
        let halted = state.halt();
        state.save().and(halted)
    }

    /// Boots recovery again, with an empty `/tmp`.
    pub fn restart(&self) -> Result<()> {
        self.save()?;
        let mut state = self.state();
        state.empty_tmp()?;
        state.boot()
    }

    pub fn description(&self) -> Description {
        self.state().description.clone()
    }

    /// Records properties of the installed build. Those of the description come first.
    pub fn set_build(&self, properties: BTreeMap<String, String>) {
        self.state().records.build.extend(properties);
    }

    /// What has happened since the last call.
    pub fn take_events(&self) -> Vec<Event> {
        std::mem::take(&mut self.state().events)
    }

    /// By partition, since the device was opened. Call [`VirtualDevice::save`] first.
    pub fn changes(&self) -> Result<BTreeMap<String, Changes>> {
        self.state().changes()
    }

    /// The files of a partition, or of the ramdisk. An ext4 image is unpacked for it.
    pub fn files(&self, name: &str) -> Result<Listing> {
        let mut state = self.state();
        let mut disks =
            state.disks.iter().chain(state.mapped.values().map(|mapping| &mapping.disk));
        let names: Vec<_> = disks.clone().map(|disk| disk.name.as_str()).chain([RAMDISK]).collect();
        let absent = format!("the device has no such partition; it has {}", names.join(", "));
        let refuse = |reason: &str| Error::other("list the files of", Path::new(name), reason);
        match disks.find(|disk| disk.name == name).cloned() {
            _ if state.records.volumes.contains_key(name) => {}
            Some(disk) => {
                let usual = if state.chip(name).is_some() { "yaffs2" } else { "ext4" };
                state.prepare_volume(&disk, usual).map_err(|error| match error.errno() {
                    Some(nix::errno::Errno::EINVAL) => refuse("it holds no readable file system"),
                    _ => error,
                })?;
            }
            None => return Err(refuse(&absent)),
        }
        state.listing(name)
    }

    /// Keeps `NAME.img` a copy of each logical partition that is mapped, and of no other.
    pub fn export_mapped(&self) -> Result<()> {
        let mut state = self.state();
        let disks: Vec<_> = state.mapped.values().map(|mapping| mapping.disk.clone()).collect();
        for disk in &disks {
            let image = state.store.image(&disk.name);
            store::replace(&image, store::FILE_MODE, |copy| disk.copy_to(copy))
                .at("write", &image)?;
        }
        let current = disks.iter().map(|disk| disk.name.clone()).collect();
        for name in std::mem::replace(&mut state.records.exported, current) {
            let in_use = name == RAMDISK || state.description.has(&name);
            if !in_use && !state.records.exported.contains(&name) {
                state.drop_volume(&name)?;
                let image = state.store.image(&name);
                if fs::symlink_metadata(&image).is_ok() {
                    fs::remove_file(&image).at("remove", &image)?;
                }
            }
        }
        Ok(())
    }

    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.0)
    }
}

impl State {
    fn chip(&self, name: &str) -> Option<Arc<nand::Chip>> {
        self.chips.iter().find(|chip| chip.description.name == name).cloned()
    }

    fn not_simulated(&mut self, text: String) {
        self.events.push(Event::NotSimulated(text));
    }
}

/// A panic elsewhere ends the program anyway, so a poisoned lock needs no handling.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
