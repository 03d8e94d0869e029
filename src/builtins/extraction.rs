//! From the package onto the device.

use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use nix::errno::Errno;

use super::call::into_path;
use super::meter::{Meter, Metered};
use super::mounting::{Unmounted, real_path};
use super::table::{Row, always, stock};
use super::{Blob, Call, Explain, Outcome, Reason, Value};
use crate::device::{self, Device, File, Kind, Open};
use crate::package::Entry;
use crate::parallel::{Backlog, Buffer, Buffers, Tuning, with_workers};
use crate::text;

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
        extract_dir,
        "Writes every file under a folder of the package. New files get mode 0644, new folders 0755, and both their SELinux label.",
    ),
];

/// 1 August 2008, which the originals give every file, so that installs are alike.
const TIMESTAMP: u32 = 1_217_592_000;
/// So many files stay open while the flash takes them, so that each can tell of its own failure.
const IN_FLIGHT: usize = 200;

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

fn extract_dir(call: &mut Call<'_, '_>) -> Outcome {
    let (mut prefix, destination) = (call.text(0)?, call.text(1)?);
    if prefix.starts_with(b"/") || !destination.starts_with(b"/") {
        let (prefix, destination) = (text::excerpt(&prefix), text::excerpt(&destination));
        return Err(format!("the folder \"{prefix}\" must not start with /, and the destination \"{destination}\" must")).soft();
    }
    if !prefix.is_empty() && !prefix.ends_with(b"/") {
        prefix.push(b'/');
    }
    let files: Vec<Entry> =
        call.session.context.package.entries(&prefix).filter(|entry| !entry.is_folder()).collect();
    let path_of = |entry: &Entry| -> PathBuf {
        into_path([&destination[..], b"/", &entry.name[prefix.len()..]].concat())
            .components()
            .collect()
    };
    let (device, unmounted) = (call.device(), Unmounted::find(call).grave()?);
    for entry in &files {
        if entry.name.split(|&byte| byte == b'/').any(|part| part == b"..") {
            return Err(format!("the entry \"{}\" would leave its folder", entry.shown_name()))
                .grave();
        }
        let path = path_of(entry);
        unmounted.refuse(device, &path).grave()?;
        if path.starts_with("/dev/block") && device.find(&path).grave()?.is_none() {
            refuse_new_device(device, &path).grave()?;
        }
    }

    // Inflating is even work, so a short queue keeps the workers busy.
    let tuning = call.session.context.tuning;
    let tuning = Tuning { buffer: tuning.buffer / 2, ..tuning };
    let meter =
        Meter::new(call, files.iter().map(|entry| entry.size()).fold(0, u64::saturating_add));
    let mut extraction =
        Extraction { call, meter, folder: PathBuf::new(), in_flight: VecDeque::new() };
    with_workers(tuning.workers.min(files.len().saturating_sub(1)), |workers| {
        let (mut backlog, buffers) = (Backlog::new(workers), Buffers::new(tuning.buffer));
        let mut ahead =
            files.iter().enumerate().filter(|(_, entry)| tuning.fits(entry.size())).peekable();
        files.iter().enumerate().try_for_each(|(index, entry)| {
            while let Some(&(next, entry)) = ahead.peek().filter(|_| backlog.has_room())
                && let Some(buffer) = buffers.take(entry.size())
            {
                backlog.push(next, move || inflate(entry, buffer));
                ahead.next();
            }
            extraction.write(entry, backlog.take(&index).transpose()?, &path_of(entry))
        })
    })
    .grave()?;
    extraction.wait_for_flash(0).grave()?;
    call.settle()?;
    Ok(Value::truth(true))
}

fn inflate(entry: &Entry, mut content: Buffer) -> io::Result<Buffer> {
    if content.is_empty() {
        entry.verify()?;
    }
    entry.reader()?.read_exact(&mut content)?;
    Ok(content)
}

struct Extraction<'e, 'c, 's> {
    call: &'e mut Call<'c, 's>,
    meter: Meter,
    /// The last one written to, which need not be looked for again.
    folder: PathBuf,
    in_flight: VecDeque<Box<dyn File>>,
}

impl Extraction<'_, '_, '_> {
    /// `content` has passed its CRC; without it, the entry is streamed.
    fn write(&mut self, entry: &Entry, content: Option<Buffer>, path: &Path) -> Result<(), Reason> {
        let (device, tuning) = (self.call.device(), self.call.session.context.tuning);
        self.make_folder(device::parent(path))?;
        let blob = Blob::Entry(entry.clone());
        let (file, is_new) = match device.open(path, Open::CreateNew) {
            Err(error) if error.is(Errno::EEXIST) => {
                if content.is_none() {
                    blob.verify_first()?;
                }
                (device.open(path, Open::Replace)?, false)
            }
            other => (other?, true),
        };
        if file.kind() == Kind::BlockDevice {
            check_fits(&*file, blob.name(), entry.size())?;
        }
        let mut output = Metered {
            output: file.writer(),
            meter: &mut self.meter,
            screen: &mut self.call.session.screen,
        };
        match content {
            Some(content) => output.write_all(&content)?,
            None => blob.copy_to(&mut output, tuning)?,
        }
        drop(output);
        if is_new {
            self.call.label_new(path)?;
        } else if device.link_metadata(path)?.kind == Kind::Symlink {
            self.call.session.unsynced.add(&device.resolve(path)?);
        }
        device.set_time(path, TIMESTAMP)?;
        if tuning.sync_each || file.kind() == Kind::BlockDevice {
            file.sync()?;
        } else {
            file.start_write_back();
            self.in_flight.push_back(file);
            self.wait_for_flash(IN_FLIGHT)?;
        }
        // The AROMA installer counts these lines to move its bar.
        log::info!(target: "minzip", "Extracted file \"{}\"", path.display());
        Ok(())
    }

    fn wait_for_flash(&mut self, left: usize) -> device::Result<()> {
        let finished = self.in_flight.len().saturating_sub(left);
        self.in_flight.drain(..finished).try_for_each(|file| file.finish_write_back())
    }

    fn make_folder(&mut self, folder: &Path) -> device::Result<()> {
        if self.folder != folder {
            for made in self.call.device().make_folders(folder)? {
                self.call.label_new(&made)?;
                self.call.device().set_time(&made, TIMESTAMP)?;
            }
            self.call.session.unsynced.add_folder(folder);
            self.folder = folder.to_owned();
        }
        Ok(())
    }
}
