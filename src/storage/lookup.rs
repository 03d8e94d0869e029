//! Finding a partition by the name that a script or fstab gives it.

use std::path::{Path, PathBuf};

use super::fstab;
use crate::device::{Device, Error, Kind, MtdPartition, Result};
use crate::text;

const LONGEST_TABLE: usize = 1 << 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RawPartition {
    Mtd(MtdPartition),
    Block(PathBuf),
}

/// Tries an MTD name, an absolute path, /proc/emmc, the `by-name` folders and recovery.fstab.
pub fn raw_partition(device: &dyn Device, name: &[u8]) -> Result<RawPartition> {
    if let Some(found) = exactly(device, name)? {
        return Ok(found);
    }
    if let Some(path) = in_emmc_table(device, name)?.or_else(|| by_name(device, name)) {
        return Ok(RawPartition::Block(path));
    }
    let volumes = fstab::load(device)?;
    let missing = |reason: String| Error::other("find the partition", text::path(name), reason);
    let Some(volume) = fstab::volume_at(&volumes, &Path::new("/").join(text::path(name))) else {
        let places = "/proc/mtd, /proc/emmc, a by-name folder or a valid line of recovery.fstab";
        return Err(missing(format!("it is not in {places}")));
    };
    let listed = volume.device.as_os_str().as_encoded_bytes();
    exactly(device, listed)?.ok_or_else(|| {
        missing(format!(
            "recovery.fstab gives {}, which is neither a path nor an MTD name",
            text::excerpt(listed)
        ))
    })
}

/// An MTD name or a path. `None` if it is a name, but not that of an MTD partition.
pub(super) fn exactly(device: &dyn Device, name: &[u8]) -> Result<Option<RawPartition>> {
    let (partitions, path) = (device.mtd_partitions()?, text::path(name));
    if let Some(named) = partitions.iter().find(|partition| partition.name == name) {
        return Ok(Some(RawPartition::Mtd(named.clone())));
    }
    if !path.is_absolute() {
        return Ok(None);
    }
    // Writing through an MTD node would take no notice of bad blocks.
    let real = device.resolve(path);
    let number = mtd_number(real.as_deref().unwrap_or(path));
    if let Some(numbered) =
        partitions.into_iter().find(|partition| Some(partition.number) == number)
    {
        return Ok(Some(RawPartition::Mtd(numbered)));
    }
    match device.metadata(&real?)?.kind {
        Kind::Folder => Err(Error::other("use as a partition", path, "it is a folder")),
        _ => Ok(Some(RawPartition::Block(path.to_owned()))),
    }
}

fn mtd_number(node: &Path) -> Option<u32> {
    let name = node.strip_prefix("/dev").ok()?.file_name()?.to_str()?;
    name.strip_prefix("mtdblock").or(name.strip_prefix("mtd"))?.parse().ok()
}

/// Lines read `mmcblk0p22: 00400000 00000200 "boot"`, or start with `emmc_p22` on MediaTek boards.
fn in_emmc_table(device: &dyn Device, name: &[u8]) -> Result<Option<PathBuf>> {
    let table = device.read_if_present(Path::new("/proc/emmc"), LONGEST_TABLE)?.unwrap_or_default();
    Ok(text::lines(&table).find_map(|(_, line)| {
        let (node, rest) = text::split_once(line, b':')?;
        let listed = text::split_once(rest, b'"')?.1.strip_suffix(b"\"")?;
        let node = text::show(node).replace("emmc_p", "mmcblk0p");
        (listed == name).then(|| Path::new("/dev/block").join(node))
    }))
}

pub(super) fn by_name(device: &dyn Device, name: &[u8]) -> Option<PathBuf> {
    let children = |folder: &PathBuf| -> Vec<PathBuf> {
        device.list(folder).unwrap_or_default().iter().map(|child| folder.join(child)).collect()
    };
    let controllers = children(&"/dev/block/platform".into());
    let deeper = controllers.iter().flat_map(children);
    let usual = ["/dev/block", "/dev/block/bootdevice"].map(PathBuf::from);
    let places = usual.into_iter().chain(controllers.iter().cloned()).chain(deeper);
    places
        .map(|place| place.join("by-name").join(text::path(name)))
        .find(|path| device.metadata(path).is_ok_and(|found| found.kind != Kind::Folder))
}
