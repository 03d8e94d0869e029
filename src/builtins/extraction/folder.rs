//! Extracting a folder: workers inflate files ahead, and one sync covers them all.

use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use nix::errno::Errno;

use super::{check_fits, refuse_new_device};
use crate::builtins::call::into_path;
use crate::builtins::meter::{Meter, Metered};
use crate::builtins::mounting::Unmounted;
use crate::builtins::{Blob, Call, Explain, Outcome, Reason, Value};
use crate::device::{self, Device, File, Kind, Open};
use crate::package::Entry;
use crate::parallel::{Backlog, Buffer, Buffers, Tuning, with_workers};
use crate::text;

/// 1 August 2008, which the originals give every file, so that installs are alike.
const TIMESTAMP: u32 = 1_217_592_000;
/// So many files stay open while the flash takes them, so that each can tell of its own failure.
const IN_FLIGHT: usize = 200;

pub fn extract_dir(call: &mut Call<'_, '_>) -> Outcome {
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
    let unmounted = Unmounted::find(call).grave()?;
    for entry in &files {
        check_destination(call.device(), &unmounted, entry, &path_of(entry)).grave()?;
    }
    let size = files.iter().map(|entry| entry.size()).fold(0, u64::saturating_add);
    let meter = Meter::new(call, size);
    let mut extraction =
        Extraction { call, meter, folder: PathBuf::new(), in_flight: VecDeque::new() };
    extraction.write_all(&files, path_of).grave()?;
    call.settle()?;
    Ok(Value::truth(true))
}

fn check_destination(
    device: &dyn Device,
    unmounted: &Unmounted,
    entry: &Entry,
    path: &Path,
) -> Result<(), Reason> {
    if entry.name.split(|&byte| byte == b'/').any(|part| part == b"..") {
        return Err(format!("the entry \"{}\" would leave its folder", entry.shown_name()).into());
    }
    unmounted.refuse(device, path)?;
    if path.starts_with("/dev/block") && device.find(path)?.is_none() {
        refuse_new_device(device, path)?;
    }
    Ok(())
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
    fn write_all(
        &mut self,
        files: &[Entry],
        path_of: impl Fn(&Entry) -> PathBuf,
    ) -> Result<(), Reason> {
        // Inflating is even work, so a short queue keeps the workers busy.
        let tuning = self.call.session.context.tuning;
        let tuning = Tuning { buffer: tuning.buffer / 2, ..tuning };
        let mut ahead =
            files.iter().enumerate().filter(|(_, entry)| tuning.fits(entry.size())).peekable();
        with_workers(tuning.workers.min(files.len().saturating_sub(1)), |workers| {
            let (mut backlog, buffers) = (Backlog::new(workers), Buffers::new(tuning.buffer));
            files.iter().enumerate().try_for_each(|(index, entry)| {
                while let Some(&(next, entry)) = ahead.peek().filter(|_| backlog.has_room())
                    && let Some(buffer) = buffers.take(entry.size())
                {
                    backlog.push(next, move || inflate(entry, buffer));
                    ahead.next();
                }
                self.write(entry, backlog.take(&index).transpose()?, &path_of(entry))
            })
        })?;
        Ok(self.wait_for_flash(0)?)
    }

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
