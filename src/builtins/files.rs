//! Deleting, linking, renaming and reading files.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::call::into_path;
use super::extraction::refuse_new_device;
use super::table::{Row, always, since, stock};
use super::walk::{Order, walk};
use super::{Blob, Call, Cause, Explain, Outcome, Reason, Value};
use crate::device::{self, Device, Kind, Open};
use crate::hash::{Hashing, Sha1};
use crate::patch::{self, Content, Location};
use crate::source::Source;

pub const ROWS: &[Row] = &[
    Row::writing(
        "delete",
        &[stock("[path...]", 23, 71)],
        delete,
        "Removes files, but not folders, and gives how many. There are no wildcards.",
    ),
    Row::writing(
        "delete_recursive",
        &[stock("[path...]", 23, 71)],
        delete_recursive,
        "Removes trees, never following a symlink, and gives how many went completely.",
    ),
    Row::writing(
        "symlink",
        &[stock("target[, link...]", 23, 71)],
        symlink,
        "Makes each link, and its missing folders, replacing what was there.",
    ),
    Row::writing(
        "rename",
        &[stock("from, to", 44, 71)],
        rename,
        "Moves a file or folder, making missing folders, and gives the new name. Aborts on failure, unless it has moved already.",
    ),
    Row::writing(
        "write_value",
        &[since("value, path", 71)],
        write_value,
        "Replaces a file's content in one write, as sysfs needs.",
    ),
    Row::reading(
        "read_file",
        &[always("path")],
        read_file,
        "A file, or a partition named by a spec, as data that also serves as text. False if it is missing.",
    ),
    Row::reading(
        "sha1_check",
        &[stock("data[, sha1...]", 23, 90)],
        sha1_check,
        "The SHA-1 of the data; with hashes, the first one that matches, or false.",
    ),
];

/// Larger files are read by offset when they are used.
const HELD_IN_MEMORY: u64 = 1 << 20;
/// For those in /proc and the like, whose size is known only at their end.
const MAX_UNSIZED: usize = 16 << 20;

fn count_removed(
    call: &mut Call<'_, '_>,
    remove: fn(&dyn Device, &Path) -> device::Result<()>,
) -> Outcome {
    let mut removed = 0;
    for path in call.paths(0)? {
        // A tree that stays may have lost part of its content.
        call.session.unsynced.add(&path);
        let outcome =
            remove(call.device(), &path).inspect_err(|_| call.session.unsynced.add_folder(&path));
        removed += usize::from(call.tolerate(outcome.quiet())?.is_some());
    }
    Ok(Value::text(removed.to_string()))
}

fn delete(call: &mut Call<'_, '_>) -> Outcome {
    count_removed(call, |device, path| device.remove_file(path))
}

fn delete_recursive(call: &mut Call<'_, '_>) -> Outcome {
    count_removed(call, |device, top| {
        // With a final slash, the kernel would follow a symlink.
        let top: PathBuf = top.components().collect();
        let volume = device.link_metadata(&top)?.volume;
        walk(device, &top, Order::FolderLast, &mut |path, metadata| match metadata.kind {
            Kind::Folder
                if metadata.volume != volume
                    && device.link_metadata(device::parent(path))?.volume != metadata.volume =>
            {
                log::warn!("{} is another file system, and has been emptied too", path.display());
                device.sync_volume(path).and_then(|()| device.remove_folder(path))
            }
            Kind::Folder => device.remove_folder(path),
            _ => device.remove_file(path),
        })
    })
}

fn symlink(call: &mut Call<'_, '_>) -> Outcome {
    let (device, target, mut all_made) = (call.device(), call.path(0)?, true);
    for link in call.paths(1)? {
        call.session.unsynced.add(&link);
        // Checked first, so that the old file does not go for a link that cannot be made.
        let has_target = if target.as_os_str().is_empty() {
            Err(device::Error::other("link", &link, "the target is empty"))
        } else {
            Ok(())
        };
        let made = has_target
            .and_then(|()| device.remove_if_present(&link))
            .and_then(|_| device.make_folders(device::parent(&link)))
            .and_then(|_| device.symlink(&target, &link));
        all_made &= call
            .tolerate(made.map_err(|error| Reason::from(error).because(Cause::Symlink)).soft())?
            .is_some();
    }
    Ok(Value::truth(all_made))
}

fn rename(call: &mut Call<'_, '_>) -> Outcome {
    let (from, name) = (into_path(call.filled(0)?), call.filled(1)?);
    let (device, to) = (call.device(), crate::text::path(&name));
    // The file must not lose its old name before the folders of its new one are durable.
    let made = device.make_folders(device::parent(to)).fatal(Cause::Rename)?;
    made.iter().try_for_each(|folder| device.sync_parent(folder)).fatal(Cause::Rename)?;
    match device.rename(&from, to) {
        Err(error) if error.is_missing() && device.link_metadata(to).is_ok() => {
            log::info!("{} has moved already", from.display())
        }
        other => other.fatal(Cause::Rename)?,
    }
    call.session.unsynced.add(&from);
    call.session.unsynced.add(to);
    call.settle()?;
    Ok(Value::Text(name))
}

fn write_value(call: &mut Call<'_, '_>) -> Outcome {
    let (value, path, device) = (call.text(0)?, into_path(call.filled(1)?), call.device());
    if device.find(&path).soft()?.is_none() {
        refuse_new_device(device, &path).grave()?;
        call.session.unsynced.add(&path);
    }
    device
        .open(&path, Open::Replace)
        .and_then(|file| file.write_all_at(&value, 0).and_then(|()| file.sync()))
        .soft()?;
    Ok(Value::truth(true))
}

fn read_file(call: &mut Call<'_, '_>) -> Outcome {
    let name = call.text(0)?;
    Ok(Value::Blob(match open(call.device(), &name).map_err(Reason::from) {
        Ok(content) => Blob::File(content),
        Err(reason) => {
            call.tolerate::<()>(Err(reason.clone()).quiet())?;
            Blob::Failed { reason: Box::new(reason), serves_as_text: true }
        }
    }))
}

fn open(device: &dyn Device, name: &[u8]) -> Result<Arc<dyn Source>, patch::Error> {
    let path = match Location::parse(name)? {
        Location::File(path) => path,
        partition => return Ok(Content::load(device, &partition)?.data),
    };
    let metadata = device.metadata(&path)?;
    if metadata.kind == Kind::BlockDevice
        || (metadata.kind == Kind::File && metadata.len > HELD_IN_MEMORY)
    {
        return Ok(Arc::new(device.open(&path, Open::Read)?.into_source()?));
    }
    Ok(Arc::new(device.read(&path, MAX_UNSIZED)?))
}

fn sha1_check(call: &mut Call<'_, '_>) -> Outcome {
    let (data, candidates) = (call.value(0)?, call.texts(1)?);
    let hash = match data {
        Value::Text(text) => Sha1::of(&text),
        // `read_file` has reported it.
        Value::Blob(Blob::Failed { serves_as_text: true, .. }) => return Ok(Value::truth(false)),
        Value::Blob(blob) => {
            let mut hashing = Hashing::new(io::sink());
            blob.copy_to(&mut hashing, call.session.context.tuning).quiet()?;
            hashing.finish()
        }
    };
    if candidates.is_empty() {
        return Ok(Value::text(hash.to_string()));
    }
    let found = candidates.into_iter().find(|candidate| Sha1::parse(candidate) == Some(hash));
    found
        .map(Value::Text)
        .ok_or_else(|| format!("the data has SHA-1 {hash}, which is none of those given"))
        .quiet()
}
