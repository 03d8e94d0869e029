//! From the package onto the device.

mod folder;

use std::path::Path;

use nix::errno::Errno;

use super::meter::{Meter, Metered};
use super::mounting::{Unmounted, real_path};
use super::table::{Row, always, stock};
use super::{Blob, Call, Explain, Outcome, Reason, Value};
use crate::device::{Device, File, Kind, Open};

pub const ROWS: &[Row] = &[
    Row::writing(
        "package_extract_file",
        &[always("entry[, destination]")],
        extract_file,
        "Writes an entry to a file or block device, or with one argument gives it as data. An image that is too large or damaged is refused before the first write.",
    ),
    Row::writing(
        "package_extract_dir",
        &[stock("folder, destination", 23, 80)],
        folder::extract_dir,
        "Writes every file under a folder of the package. New files get mode 0644, new folders 0755, and both their SELinux label.",
    ),
];

fn extract_file(call: &mut Call<'_, '_>) -> Outcome {
    let name = call.text(0)?;
    let entry = call.session.context.package.entry(&name);
    if call.count() == 1 {
        let failed = |error: crate::package::Error| Blob::Failed {
            reason: Box::new(error.into()),
            serves_as_text: false,
        };
        return Ok(Value::Blob(entry.map_or_else(failed, Blob::Entry)));
    }
    let destination = call.path(1)?;
    let blob = Blob::Entry(entry.soft()?);
    Unmounted::find(call).grave()?.refuse(call.device(), &destination).grave()?;
    write_blob(call, &blob, &destination)?;
    Ok(Value::truth(true))
}

/// Writes a file or the start of a block device, durably.
pub fn write_blob(call: &mut Call<'_, '_>, blob: &Blob, destination: &Path) -> Outcome<()> {
    let (device, size) = (call.device(), blob.size().soft()?);
    let existing = device.find(destination).soft()?;
    match existing.map(|found| found.kind) {
        None => refuse_new_device(device, destination).grave()?,
        Some(Kind::BlockDevice) => {
            check_fits(&*device.open(destination, Open::Read).soft()?, blob.name(), size)
                .grave()?;
            call.warn_if_mounted(destination);
        }
        Some(_) => {}
    }
    if existing.is_some() {
        blob.verify_first().grave()?;
    }
    let file = match device.open(destination, Open::Replace) {
        Err(error) if error.is(Errno::EROFS) => Err(error).grave(),
        other => other.soft(),
    }?;
    let (tuning, mut meter) = (call.session.context.tuning, Meter::new(call, size));
    let mut output =
        Metered { output: file.writer(), meter: &mut meter, screen: &mut call.session.screen };
    let written = blob.copy_to(&mut output, tuning).and_then(|()| Ok(file.sync()?));
    written.map_err(|error| Reason::from(error).about(blob.name())).grave()?;
    if existing.is_none() {
        call.session.unsynced.add(destination);
    }
    Ok(())
}

fn check_fits(partition: &dyn File, name: String, size: u64) -> Result<(), Reason> {
    match partition.size()? {
        room if room < size => Err(format!(
            "{name} has {size} bytes, but {} has only {room}",
            partition.path().display()
        )
        .into()),
        _ => Ok(()),
    }
}

/// A mistyped device must not become a file in RAM.
pub fn refuse_new_device(device: &dyn Device, path: &Path) -> Result<(), String> {
    if path.starts_with("/dev/block") || real_path(device, path).starts_with("/dev/block") {
        return Err(format!("there is no device {}", path.display()));
    }
    Ok(())
}
