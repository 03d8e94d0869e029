//! Dynamic partitions: logical partitions that are extents inside the super partition.

mod allocate;
mod apply;
mod encoding;
mod end_state;
mod layout;
mod op_list;
mod store;

use std::path::PathBuf;

pub use layout::{Geometry, Layout};
pub use op_list::OpList;
#[cfg(feature = "host")]
pub use op_list::Operation;

use super::lookup::by_name;
use crate::device::{self, Device, Extent, Open};
use crate::text;
use layout::Run;
use store::Store;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Device(#[from] device::Error),
    #[error("the op list cannot be read: {0}")]
    Encoding(#[from] text::Utf16),
    #[error("op list line {line} ({text}): {problem}")]
    Operation { line: usize, text: String, problem: String },
    #[error("{} has no valid partition metadata: {problem}", path.display())]
    Damaged { path: PathBuf, problem: String },
    #[error("the new partition layout is not valid: {0}")]
    Invalid(String),
    #[error("{} has {actual} bytes, but the partition metadata says {expected}", path.display())]
    WrongSize { path: PathBuf, expected: u64, actual: u64 },
    #[error("there is no logical partition \"{name}\"; there are: {known}")]
    NoPartition { name: String, known: String },
    #[error("the logical partition \"{0}\" is empty")]
    Empty(String),
}

/// The path of a writable block device for a logical partition of the current slot.
pub fn map(device: &dyn Device, name: &[u8]) -> Result<PathBuf> {
    let slot = Slot::current(device)?;
    let name = slot.qualify(&text::show(name));
    if let Some(path) = device.mapped(&name)? {
        return Ok(path);
    }
    let super_path = slot.super_path(device)?;
    let file = device.open(&super_path, Open::Read)?;
    let layout = Store::open(&*file, slot.number())?.read()?;
    let partition = layout.partition(&name).ok_or_else(|| {
        let known: Vec<_> =
            layout.partitions.iter().map(|partition| partition.name.as_str()).collect();
        Error::NoPartition { name: name.clone(), known: known.join(", ") }
    })?;
    if partition.runs.is_empty() {
        return Err(Error::Empty(name));
    }
    let disks = disk_paths(device, &layout, super_path);
    let extent = |run: &Run| match *run {
        Run::Linear { disk, first_sector, sectors } => {
            Ok(Extent::Linear { device: device.resolve(&disks[disk])?, first_sector, sectors })
        }
        Run::Zero { sectors } => Ok(Extent::Zero { sectors }),
    };
    let extents = partition.runs.iter().map(extent).collect::<Result<Vec<_>>>()?;
    Ok(device.map(&name, &extents)?)
}

/// Succeeds also when the partition is not mapped.
pub fn unmap(device: &dyn Device, name: &[u8]) -> Result<()> {
    Ok(device.unmap(&Slot::current(device)?.qualify(&text::show(name)))?)
}

/// Applies an op list to the current slot. Nothing changes unless all of it can be applied.
///
/// Metadata that is already as the list would leave it is accepted. So a rerun needs
/// no marker, which a power cut could separate from the change that it stands for.
pub fn update(device: &dyn Device, op_list: &[u8]) -> Result<()> {
    let slot = Slot::current(device)?;
    let list = OpList::parse(op_list, |name| slot.qualify(name))?;
    let super_path = slot.super_path(device)?;
    let file = device.open(&super_path, Open::Update)?;
    let store = Store::open(&*file, slot.number())?;
    let old = store.read()?;
    let new = match list.is_fulfilled_by(&old) {
        true => old.clone(),
        false => list.apply_to(&old)?,
    };
    let encoded = new.encode().map_err(Error::Invalid)?;
    for (disk, path) in new.disks.iter().zip(disk_paths(device, &new, super_path)) {
        let actual = device.open(&path, Open::Read)?.size()?;
        if actual != disk.size {
            return Err(Error::WrongSize { path, expected: disk.size, actual });
        }
    }
    for name in list.partitions_to_unmap(&old) {
        device.unmap(name)?;
    }
    store.repair()?;
    if new != old {
        store.write(&encoded)?;
    }
    Ok(())
}

/// Writes the metadata of a super partition that fills `file` and has no partitions yet.
#[cfg(feature = "host")]
pub fn create(file: &dyn device::File) -> Result<()> {
    store::create(file, &Layout::empty(file.size()?))
}

/// The logical partitions of a slot in a super partition or image.
#[cfg(feature = "host")]
pub fn read(file: &dyn device::File, slot: u32) -> Result<Layout> {
    Store::open(file, slot)?.read()
}

fn disk_paths(device: &dyn Device, layout: &Layout, super_path: PathBuf) -> Vec<PathBuf> {
    let others = layout.disks.iter().skip(1).map(|disk| named_path(device, &disk.name));
    [super_path].into_iter().chain(others).collect()
}

/// If there is no such partition, gives the usual path, so that opening it names what is missing.
fn named_path(device: &dyn Device, name: &str) -> PathBuf {
    by_name(device, name.as_bytes()).unwrap_or_else(|| format!("/dev/block/by-name/{name}").into())
}

/// The A/B slot that is running. Its suffix is empty on a device without slots.
struct Slot {
    suffix: String,
}

impl Slot {
    fn current(device: &dyn Device) -> Result<Self> {
        Ok(Self { suffix: text::show(&device.property(b"ro.boot.slot_suffix")?).into_owned() })
    }

    fn number(&self) -> u32 {
        u32::from(self.suffix == "_b")
    }

    fn qualify(&self, name: &str) -> String {
        format!("{}{}", name.strip_suffix(&self.suffix).unwrap_or(name), self.suffix)
    }

    fn super_path(&self, device: &dyn Device) -> Result<PathBuf> {
        let name = match boot_parameter(device, "super_partition")? {
            Some(name) => self.qualify(&name),
            None => "super".to_owned(),
        };
        Ok(named_path(device, &name))
    }
}

/// `androidboot.<name>`, from the property that init makes of it, or from where init finds it.
fn boot_parameter(device: &dyn Device, name: &str) -> Result<Option<String>> {
    let read =
        |path: &str| device.read_if_present(path.as_ref(), 1 << 20).map(Option::unwrap_or_default);
    let property = device.property(format!("ro.boot.{name}").as_bytes())?;
    let (config, command_line) = (read("/proc/bootconfig")?, read("/proc/cmdline")?);
    let words = text::words(&command_line).filter_map(|word| text::split_once(word, b'='));
    let key = format!("androidboot.{name}");
    let given =
        text::properties(&config).chain(words).filter(|(found, _)| *found == key.as_bytes());
    let mut values = [property.as_slice()].into_iter().chain(given.map(|(_, value)| value));
    Ok(values
        .find(|value| !value.is_empty())
        .map(|value| text::show(value).trim_matches('"').to_owned()))
}
