//! What to try when a script asks for a mount.

use std::path::{Path, PathBuf};

use nix::errno::Errno;

use super::{fstab, mtd, probe};
use crate::device::{Device, Error, Mount, Result};
use crate::text;

/// The default flags, which naming any flag would otherwise drop, and `ro`.
const READ_ONLY: &[u8] = b"ro,noatime,nodev,nodiratime";
const UBI_CLASS: &str = "/sys/class/ubi";

/// The arguments of a script's `mount`. The mount point must exist.
#[derive(Clone, Copy, Debug)]
pub struct Request<'a> {
    pub file_system: &'a [u8],
    /// `MTD` makes `location` the name of an MTD partition.
    pub kind: &'a [u8],
    pub location: &'a [u8],
    pub point: &'a Path,
    pub options: &'a [u8],
}

/// Mounts a volume. If it could only be mounted read-only, gives the reason, for the user to see.
pub fn mount(device: &dyn Device, request: &Request<'_>) -> Result<Option<Error>> {
    let attempt = |source: &Path, file_system: &[u8], options: &[u8]| {
        let file_system = text::path(file_system).into();
        device.mount(
            &Mount { source: source.into(), point: request.point.into(), file_system },
            options,
        )
    };
    if request.file_system == b"ubifs" {
        let volume = ubi_volume(device, request.location);
        let source = volume.as_deref().unwrap_or(text::path(request.location));
        attempt(source, request.file_system, request.options).map(|()| None)
    } else if request.kind == b"MTD" {
        let source = mtd::find(device, request.location)?.block_device;
        mount_flash(device, request, |file_system, options| attempt(&source, file_system, options))
    } else {
        let source = text::path(request.location);
        mount_block(device, request, |file_system, options| attempt(source, file_system, options))
            .map(|()| None)
    }
}

fn mount_flash(
    device: &dyn Device,
    request: &Request<'_>,
    attempt: impl Fn(&[u8], &[u8]) -> Result<()>,
) -> Result<Option<Error>> {
    let mut file_system = request.file_system;
    let mut outcome = attempt(file_system, b"");
    // A board on a mainline kernel has no yaffs2, but can still take packages that name it.
    if outcome.as_ref().is_err_and(|error| error.is(Errno::ENODEV))
        && is_listed_as_jffs2(device, request.location)
    {
        log::info!("the kernel has no {}; mounting jffs2", text::show(file_system));
        file_system = b"jffs2";
        outcome = attempt(file_system, b"");
    }
    match outcome {
        Ok(()) => {
            if let Err(error) = make_searchable(device, request.point) {
                log::warn!("{error}");
            }
            Ok(None)
        }
        Err(error) if !error.is(Errno::EBUSY) && attempt(file_system, READ_ONLY).is_ok() => {
            Ok(Some(error))
        }
        Err(error) => Err(explain(error, file_system)),
    }
}

fn is_listed_as_jffs2(device: &dyn Device, partition: &[u8]) -> bool {
    let volumes = fstab::load(device).unwrap_or_default();
    volumes
        .iter()
        .any(|volume| volume.device == text::path(partition) && volume.file_system == "jffs2")
}

/// The root of a fresh yaffs2 may lack its execute bits.
fn make_searchable(device: &dyn Device, root: &Path) -> Result<()> {
    match device.metadata(root)?.mode {
        mode if mode & 0o111 == 0o111 => Ok(()),
        mode => device.set_mode(root, mode | 0o111),
    }
}

/// Tries the type that the script names, and then the one that is there.
fn mount_block(
    device: &dyn Device,
    request: &Request<'_>,
    attempt: impl Fn(&[u8], &[u8]) -> Result<()>,
) -> Result<()> {
    let given = request.file_system;
    let Err(refusal) = attempt(given, request.options) else { return Ok(()) };
    // Drivers differ in how they refuse another's volume: f2fs has said EINVAL and EUCLEAN.
    let may_be_the_type = !refusal.is(Errno::EBUSY);
    let found =
        may_be_the_type.then(|| probe(device, text::path(request.location)).ok()?).flatten();
    let Some(found) = found.filter(|found| found.as_bytes() != given) else {
        return Err(explain(refusal, given));
    };
    log::info!("{} holds {found}, not {}", text::show(request.location), text::show(given));
    let attempt = |options| match attempt(found.as_bytes(), options) {
        // Many kernels have only the ext4 driver, which reads the older two.
        Err(error) if error.is(Errno::ENODEV) && matches!(found, "ext2" | "ext3") => {
            attempt(b"ext4", options)
        }
        outcome => outcome,
    };
    let is_read_only = request.options.split(|&byte| byte == b',').any(|word| word == b"ro");
    match attempt(request.options) {
        Err(error) if error.is(Errno::EINVAL) && !request.options.is_empty() => {
            log::info!("{found} refuses the options; mounting without them");
            attempt(if is_read_only { READ_ONLY } else { b"" })
        }
        outcome => outcome,
    }
    .map_err(|error| explain(error, found.as_bytes()))
}

/// The kernel's words for these two mislead: "no such device" and "invalid argument".
fn explain(error: Error, file_system: &[u8]) -> Error {
    let file_system = text::excerpt(file_system);
    let reason = match error.errno() {
        Some(Errno::ENODEV) => format!("this kernel has no {file_system}"),
        Some(Errno::EINVAL) => format!("it holds no valid {file_system}, or an option is wrong"),
        _ => return error,
    };
    Error::other(error.action, &error.object, reason)
}

/// The kernel's name for the UBI volume called `name`, or else for the first one on
/// the MTD partition called so. Vendors' scripts give either.
fn ubi_volume(device: &dyn Device, name: &[u8]) -> Option<PathBuf> {
    let entries = device.list(Path::new(UBI_CLASS)).ok()?;
    let with = |attribute: &str, value: &[u8]| {
        entries.iter().find(|entry| {
            let path = Path::new(UBI_CLASS).join(entry).join(attribute);
            device.read(&path, 4096).is_ok_and(|content| content.trim_ascii_end() == value)
        })
    };
    if let Some(volume) = with("name", name) {
        return Some(volume.into());
    }
    let number = mtd::find(device, name).ok()?.number.to_string();
    Some(format!("{}_0", with("mtd_num", number.as_bytes())?.display()).into())
}
