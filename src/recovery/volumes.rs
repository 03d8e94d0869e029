//! Mounting and formatting the volumes of recovery.fstab, and no others.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::{Console, Error};
use crate::device::{self, Device, Format, MtdPartition, Open};
use crate::labels::Labels;
use crate::storage::fstab::{self, Volume};
use crate::storage::{self, RawPartition, mtd};

pub const CACHE: &str = "/cache";
/// After a power cut recovery starts at once, and a card may take this long to appear.
const SECONDS_FOR_A_DEVICE: u32 = 10;

pub struct Volumes<'a> {
    pub device: &'a dyn Device,
    all: Vec<Volume>,
}

/// Whether a volume is a file system apart from recovery's own ramdisk.
pub fn has_files(volume: &Volume) -> bool {
    !matches!(volume.file_system.as_str(), "emmc" | "mtd" | "ramdisk" | "datamedia" | "swap")
        && volume.point.is_absolute()
        && !["/", "/tmp"].map(Path::new).contains(&volume.point.as_path())
}

impl<'a> Volumes<'a> {
    pub fn load(device: &'a dyn Device) -> Result<Self, Error> {
        let all = fstab::load(device)?;
        if all.is_empty() { Err(Error::NoFstab) } else { Ok(Self { device, all }) }
    }

    pub fn at(&self, point: &Path) -> Option<&Volume> {
        fstab::volume_at(&self.all, point)
    }

    pub fn is_mounted(&self, point: &Path) -> bool {
        let point = self.device.resolve(point).unwrap_or_else(|_| point.to_owned());
        self.device.mounts().is_ok_and(|mounts| mounts.iter().any(|mount| mount.point == point))
    }

    /// Mounts the volume that holds `path`, if there is one.
    pub fn mount_for(&self, path: &Path) -> device::Result<()> {
        let volume = path.ancestors().find_map(|point| self.at(point).filter(|v| has_files(v)));
        let Some(volume) = volume.filter(|volume| !self.is_mounted(&volume.point)) else {
            return Ok(());
        };
        self.device.make_folders(&volume.point)?;
        self.wait_for(volume.second_device.as_ref().unwrap_or(&volume.device));
        let attempt = |location: &Path| {
            let request = storage::Request {
                file_system: volume.file_system.as_bytes(),
                kind: if volume.is_mtd() { b"MTD" } else { b"EMMC" },
                location: location.as_os_str().as_bytes(),
                point: &volume.point,
                options: &volume.options,
            };
            if let Some(reason) = storage::mount(self.device, &request)? {
                log::warn!("{} is read-only: {reason}", volume.point.display());
            }
            Ok(())
        };
        attempt(&volume.device).or_else(|error| match &volume.second_device {
            Some(second) => attempt(second).map_err(|_| error),
            None => Err(error),
        })
    }

    /// Waits a while for a device node, if `location` is a path.
    pub fn wait_for(&self, location: &Path) {
        for _ in 0..SECONDS_FOR_A_DEVICE {
            if location.is_relative() || !matches!(self.device.find(location), Ok(None)) {
                return;
            }
            self.device.sleep(1);
        }
    }

    /// Unmounts each volume that holds none of `needed`. Scripts expect to mount their own.
    pub fn unmount_all_but(&self, needed: &[&Path], console: &mut Console<'_>) {
        let real = needed.iter().filter_map(|path| self.device.resolve(path).ok());
        let needed: Vec<_> = real.chain(needed.iter().map(|path| path.to_path_buf())).collect();
        let mut points: Vec<_> =
            self.all.iter().filter(|v| has_files(v)).map(|v| &v.point).collect();
        points.sort();
        for point in points.into_iter().rev() {
            if self.is_mounted(point) && !needed.iter().any(|path| path.starts_with(point)) {
                self.device.unmount(point).unwrap_or_else(|error| console.warn(error));
            }
        }
    }

    pub fn format(&self, point: &Path, console: &mut Console<'_>) -> device::Result<()> {
        let refuse = |reason: &str| device::Error::other("format", point, reason);
        let volume = self.at(point).ok_or_else(|| refuse("it is not in recovery.fstab"))?;
        if self.is_mounted(point) {
            return Err(refuse("it is still mounted"));
        }
        console.print(&format!("Formatting {}", point.display()));
        if let Some(partition) = self.flash_of(volume)? {
            if self.device.is_busy_if_present(&partition.block_device)? {
                return Err(refuse("it is mounted somewhere else"));
            }
            if let failed @ 1.. = mtd::erase_all(self.device, &partition)? {
                console.warn(format_args!("{failed} of its blocks failed and are marked bad"));
            }
            return Ok(());
        }
        self.wait_for(&volume.device);
        let whole = self.device.open(&volume.device, Open::Read)?.size()?;
        let bytes = Format::size(volume.length.into(), whole);
        let labels = Labels::load(self.device);
        self.device.format(&Format {
            file_system: &volume.file_system,
            block_device: &volume.device,
            bytes: bytes
                .ok_or_else(|| refuse("its length in recovery.fstab exceeds the device"))?,
            point: Some(point),
            root_label: labels.lookup(point),
            lost_and_found_label: labels.lookup(&point.join("lost+found")),
        })
    }

    fn flash_of(&self, volume: &Volume) -> device::Result<Option<MtdPartition>> {
        let name = volume.device.as_os_str().as_bytes();
        if volume.is_mtd() {
            return mtd::find(self.device, name).map(Some);
        }
        let found = volume.is_on_raw_flash().then(|| storage::raw_partition(self.device, name));
        Ok(match found.transpose()? {
            Some(RawPartition::Mtd(partition)) => Some(partition),
            _ => None,
        })
    }
}
