//! recovery.fstab, which says where each volume of a device is.

use std::path::{Path, PathBuf};

use crate::device::{Device, Error, Result};
use crate::text::{self, Utf16};

const PLACES: [&str; 2] = ["/etc/recovery.fstab", "/system/etc/recovery.fstab"];
const LONGEST: usize = 1 << 20;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Volume {
    pub point: PathBuf,
    /// Also `mtd` or `emmc`, for a partition that holds a raw image.
    pub file_system: String,
    /// A path, or the name of an MTD or logical partition.
    pub device: PathBuf,
    /// To be tried if `device` does not mount.
    pub second_device: Option<PathBuf>,
    /// For the mount call.
    pub options: Vec<u8>,
    /// The size to format: 0 for all of the device, or if negative the bytes to leave at its end.
    pub length: i64,
    /// `device` is complete only with the slot suffix, which [`load`] adds.
    is_slotted: bool,
}

impl Volume {
    /// Whether `device` is the name of an MTD partition.
    #[cfg(any(feature = "recovery", test))]
    pub fn is_mtd(&self) -> bool {
        self.is_on_raw_flash() && self.device.is_relative()
    }

    /// Whether `device` is an MTD partition, by its name or by its node.
    #[cfg(any(feature = "recovery", test))]
    pub fn is_on_raw_flash(&self) -> bool {
        matches!(self.file_system.as_str(), "mtd" | "yaffs2" | "jffs2")
    }
}

/// The running recovery's volumes; none if it has no such file.
pub fn load(device: &dyn Device) -> Result<Vec<Volume>> {
    for path in PLACES.map(Path::new) {
        let Some(content) = device.read_if_present(path, LONGEST)? else { continue };
        let mut volumes =
            parse(&content).map_err(|error| Error::other("read", path, error.to_string()))?;
        for volume in volumes.iter_mut().filter(|volume| volume.is_slotted) {
            volume
                .device
                .as_mut_os_string()
                .push(text::path(&device.property(b"ro.boot.slot_suffix")?));
        }
        return Ok(volumes);
    }
    Ok(Vec::new())
}

/// The first volume that is mounted exactly at `point`.
pub fn volume_at<'a>(volumes: &'a [Volume], point: &Path) -> Option<&'a Volume> {
    volumes.iter().find(|volume| volume.point == point)
}

/// Reads both versions. As in a stock recovery, a line that makes no sense is logged and skipped.
pub fn parse(content: &[u8]) -> std::result::Result<Vec<Volume>, Utf16> {
    let volume = |(number, line)| {
        let volume = parse_line(line);
        if volume.is_none() {
            log::warn!("skipping line {number} of recovery.fstab: {}", text::excerpt(line));
        }
        volume
    };
    Ok(text::content_lines(text::plain(content)?).filter_map(volume).collect())
}

fn parse_line(line: &[u8]) -> Option<Volume> {
    let columns: Vec<_> = text::words(line).take_while(|word| !word.starts_with(b"#")).collect();
    let &[first, second, third, ref rest @ ..] = columns.as_slice() else { return None };
    let is_path = |word: &[u8]| word.starts_with(b"/");
    let has_no_point = matches!(second, b"auto" | b"none") && !is_path(third) && rest.len() >= 2;
    let mut volume = Volume::default();
    let (point, file_system, device, flags) = if is_path(second) || has_no_point {
        volume.options = rest.first().map_or(Vec::new(), |options| options.to_vec());
        (second, third, first, rest.get(1..).unwrap_or_default())
    } else if is_path(first) {
        volume.second_device =
            rest.first().filter(|word| is_path(word)).map(|word| text::path(word).into());
        (first, second, third, rest)
    } else {
        return None;
    };
    for flag in flags.iter().flat_map(|flags| flags.split(|byte| b",;".contains(byte))) {
        match flag.strip_prefix(b"flags=").unwrap_or(flag) {
            b"slotselect" => volume.is_slotted = true,
            // The key of an encrypted volume lives in its last 16 KiB.
            b"encryptable=footer" | b"forceencrypt=footer" | b"forcefdeorfbe=footer"
                if volume.length == 0 =>
            {
                volume.length = -16384;
            }
            other => {
                if let Some(length) = other.strip_prefix(b"length=") {
                    volume.length = text::decimal(length)?;
                }
            }
        }
    }
    volume.point = text::path(point).into();
    volume.file_system = text::show(file_system).into_owned();
    volume.device = text::path(device).into();
    Some(volume)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn only(content: &str) -> Volume {
        let mut volumes = parse(content.as_bytes()).unwrap();
        assert_eq!(volumes.len(), 1, "{volumes:?}");
        volumes.remove(0)
    }

    #[test]
    fn version_1_starts_with_the_mount_point() {
        let system = only("\u{feff}# point type device\r\n\r\n/system\tyaffs2  system # NAND\r\n");
        assert!(system.is_mtd());
        assert_eq!((system.point, system.device), ("/system".into(), "system".into()));
        let card = only("/sdcard auto /dev/block/mmcblk1p1 /dev/block/mmcblk1 length=-4096");
        assert_eq!((card.file_system.as_str(), card.length), ("auto", -4096));
        assert_eq!(card.second_device, Some("/dev/block/mmcblk1".into()));
    }

    #[test]
    fn version_2_starts_with_the_device() {
        let data = only("/dev/block/mmcblk0p9 /data ext4 noatime,nosuid wait,encryptable=footer");
        assert_eq!(
            (data.point, data.options, data.length),
            ("/data".into(), b"noatime,nosuid".into(), -16384)
        );
        let system = only("system /system ext4 ro wait,logical,slotselect");
        assert!(system.is_slotted && !system.is_mtd());
        assert_eq!(
            only("/devices/sdhci.1* auto vfat defaults voldmanaged=sd:auto").file_system,
            "vfat"
        );
    }

    #[test]
    fn nonsense_is_skipped_and_utf16_refused() {
        let volume =
            only("/boot mtd\n/data ext4 /dev/data length=big\nno such line\n/misc mtd misc\n");
        assert_eq!(volume.point, Path::new("/misc"));
        assert_eq!(parse(b"\xff\xfe/\0b\0"), Err(Utf16));
    }
}
