//! Mounting and formatting.

use std::path::{Path, PathBuf};

use super::call::into_path;
use super::numbers::{self, Base};
use super::table::{Row, always, since, stock};
use super::{Call, Explain, Failure, Outcome, Reason, Severity, Value};
use crate::device::{self, Device, Format, Open};
use crate::storage::{self, Request, mtd};
use crate::text;

pub const ROWS: &[Row] = &[
    Row::writing(
        "mount",
        &[
            stock("type, location, point", 16, 22),
            always("type, kind, location, point"),
            since("type, kind, location, point, options", 50),
        ],
        mount,
        "Mounts a device, or with kind `MTD` or `UBI` a named partition, and gives the point. After a failure, nothing can be extracted under that point.",
    ),
    Row::reading(
        "is_mounted",
        &[always("point")],
        is_mounted,
        "Gives the point if exactly that is a mount point.",
    ),
    Row::writing(
        "unmount",
        &[always("point")],
        unmount,
        "Gives the point, even if the volume is busy; false if it was not mounted.",
    ),
    Row::writing(
        "format",
        &[
            stock("kind, location", 16, 22),
            stock("type, kind, location", 23, 23),
            stock("type, kind, location, size", 40, 40),
            since("type, kind, location, size, point", 41),
        ],
        format,
        "Erases an MTD partition, or makes an empty ext4, f2fs, ext3 or ext2. Size 0 is the whole device, and a negative size spares the end. Refuses a mounted volume. Gives the location.",
    ),
];

pub struct FailedMount {
    point: PathBuf,
    reason: String,
}

/// The mount points that files must not be extracted under, because their mounts failed.
pub struct Unmounted(Vec<(PathBuf, String)>);

impl Unmounted {
    pub fn find(call: &Call<'_, '_>) -> device::Result<Self> {
        let (device, failed) = (call.device(), &call.session.failed_mounts);
        let mounts = if failed.is_empty() { Vec::new() } else { device.mounts()? };
        let unmounted = |failed: &FailedMount| {
            let point = real_path(device, &failed.point);
            // Some recoveries make /system a symlink into a volume that they mount elsewhere.
            let holds = |mount: &device::Mount| {
                mount.point == point
                    || (point != failed.point
                        && mount.source.starts_with("/dev")
                        && point.starts_with(&mount.point))
            };
            (!mounts.iter().any(holds)).then(|| (point.clone(), failed.reason.clone()))
        };
        Ok(Self(failed.iter().filter_map(unmounted).collect()))
    }

    /// Such files would fill the ramdisk, and the install would seem to succeed.
    pub fn refuse(&self, device: &dyn Device, path: &Path) -> Result<(), String> {
        let real = if self.0.is_empty() { PathBuf::new() } else { real_path(device, path) };
        match self.0.iter().find(|(point, _)| real.starts_with(point)) {
            Some((point, reason)) => Err(format!(
                "{} is not written, because {} is not mounted: {reason}",
                path.display(),
                point.display()
            )),
            None => Ok(()),
        }
    }
}

/// `path` with the symlinks resolved in the part of it that exists.
pub fn real_path(device: &dyn Device, path: &Path) -> PathBuf {
    let path = Path::new("/").join(path);
    let resolve =
        |ancestor| Some(device.resolve(ancestor).ok()?.join(path.strip_prefix(ancestor).ok()?));
    path.ancestors().find_map(resolve).unwrap_or_else(|| path.clone()).components().collect()
}

fn mount(call: &mut Call<'_, '_>) -> Outcome {
    let first = call.filled(0)?;
    let (file_system, kind) = match call.count() {
        3 if first == b"MTD" => (b"yaffs2".into(), first),
        3 => (first, b"EMMC".into()),
        _ => (first, call.filled(1)?),
    };
    let last = call.count().min(4) - 1;
    let (location, name) = (call.filled(last - 1)?, call.filled(last)?);
    let options = call.texts(4)?.concat();
    let (device, point) = (call.device(), text::path(&name));
    // What was written here so far is about to be hidden.
    call.settle()?;
    if device.make_folder(point, 0o755).is_ok() {
        call.label_new(point).unwrap_or_else(|error| log::warn!("{error}"));
    }
    call.session.failed_mounts.retain(|failed| failed.point != point);
    let request = Request {
        file_system: &file_system,
        kind: &kind,
        location: &location,
        point,
        options: &options,
    };
    match storage::mount(device, &request) {
        Ok(None) => {}
        Ok(Some(why)) => call.warn(format!("{} is mounted read-only: {why}", point.display())),
        Err(error) => {
            let mut reason = Reason::from(error);
            if let Some(holder) = holder(device, text::path(request.location), Some(point)) {
                reason.message += &format!(
                    "; {} is mounted on {}",
                    holder.source.display(),
                    holder.point.display()
                );
            }
            call.session
                .failed_mounts
                .push(FailedMount { point: point.into(), reason: reason.message.clone() });
            return Err(Failure::Of(Severity::Soft, reason));
        }
    }
    Ok(Value::Text(name))
}

/// The mount that has this device or this point already.
fn holder(device: &dyn Device, source: &Path, point: Option<&Path>) -> Option<device::Mount> {
    let (source, point) = (real_path(device, source), point.map(|point| real_path(device, point)));
    device.mounts().ok()?.into_iter().find(|mount| {
        Some(&mount.point) == point.as_ref() || real_path(device, &mount.source) == source
    })
}

fn is_mount_point(device: &dyn Device, point: &[u8]) -> device::Result<bool> {
    Ok(device.mounts()?.iter().any(|mount| mount.point.as_os_str().as_encoded_bytes() == point))
}

fn is_mounted(call: &mut Call<'_, '_>) -> Outcome {
    let point = call.filled(0)?;
    Ok(if is_mount_point(call.device(), &point).soft()? {
        Value::Text(point)
    } else {
        Value::truth(false)
    })
}

fn unmount(call: &mut Call<'_, '_>) -> Outcome {
    let (point, device) = (call.filled(0)?, call.device());
    if !is_mount_point(device, &point).soft()? {
        return Err(format!("{} is not mounted", text::show(&point))).quiet();
    }
    // Unmounting syncs too, but tells of no error.
    call.settle()?;
    if let Err(error) = device.unmount(text::path(&point)) {
        device.sync_volume(text::path(&point)).failing(Severity::Fatal)?;
        call.tolerate::<()>(Err(error).soft())?;
    }
    Ok(Value::Text(point))
}

fn format(call: &mut Call<'_, '_>) -> Outcome {
    let file_system = if call.count() > 2 { Some(call.filled(0)?) } else { None };
    let first = usize::from(file_system.is_some());
    let (kind, location) = (call.filled(first)?, call.filled(first + 1)?);
    let size = if call.count() > 3 { call.text(3)? } else { Vec::new() };
    let point = if call.count() > 4 { Some(into_path(call.filled(4)?)) } else { None };
    if kind == b"MTD" {
        let partition = mtd::find(call.device(), &location).soft()?;
        refuse_mounted(call.device(), &partition.block_device)?;
        call.report_bad_blocks(mtd::erase_all(call.device(), &partition).grave()?, &location);
    } else if let Some(file_system) = file_system {
        make_file_system(call, &file_system, text::path(&location), &size, point.as_deref())?;
    } else {
        return Err(Failure::arguments("with two arguments, the first must be \"MTD\""));
    }
    Ok(Value::Text(location))
}

fn make_file_system(
    call: &Call<'_, '_>,
    name: &[u8],
    block_device: &Path,
    size: &[u8],
    point: Option<&Path>,
) -> Outcome<()> {
    let known = ["ext4", "f2fs", "ext3", "ext2"].into_iter().find(|known| known.as_bytes() == name);
    let file_system = known.ok_or_else(|| {
        Failure::arguments(format!("\"{}\" is not ext4, f2fs, ext3 or ext2", text::excerpt(name)))
    })?;
    let device = call.device();
    let room = device.open(block_device, Open::Read).and_then(|file| file.size()).soft()?;
    refuse_mounted(device, block_device)?;
    let bytes = Format::size(numbers::leading(size, Base::DecimalOrHex).unwrap_or(0), room);
    let too_large = || {
        let (size, block_device) = (text::show(size), block_device.display());
        format!("the size {size} does not fit the {room} bytes of {block_device}")
    };
    let label = |name| call.session.label_for(&point?.join(name));
    let request = Format {
        file_system,
        block_device,
        bytes: bytes.ok_or_else(too_large).grave()?,
        point,
        root_label: label("").or_else(|| call.session.label_for(point?)),
        lost_and_found_label: label("lost+found"),
    };
    device.format(&request).grave()
}

pub fn refuse_mounted(device: &dyn Device, block_device: &Path) -> Outcome<()> {
    if !device.is_busy_if_present(block_device).grave()? {
        return Ok(());
    }
    let place =
        holder(device, block_device, None).map(|mount| format!(" on {}", mount.point.display()));
    Err(format!(
        "{} is mounted{}; unmount it first",
        block_device.display(),
        place.unwrap_or_default()
    ))
    .grave()
}
