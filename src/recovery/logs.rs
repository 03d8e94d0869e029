//! The files in `/cache/recovery`, which tell the system what happened.

use std::path::Path;

use super::volumes::Volumes;
use crate::device::{Device, Open, Result};
use crate::source::at_most;

/// The log of this start.
pub const LOG: &str = "/tmp/recovery.log";
const FOLDER: &str = "/cache/recovery";
/// Only the end of a longer log is kept, since updates need the room in /cache.
const LONGEST_LOG: usize = 256 << 10;
const OLD_LOGS: u32 = 9;
/// Android's system user, who reads the result and writes the next request.
const SYSTEM_ID: u32 = 1000;

/// Mounts /cache, which a script may have unmounted, and gives the folder. It may not exist yet.
pub fn folder(volumes: &Volumes<'_>) -> Result<&'static Path> {
    volumes.mount_for(Path::new(FOLDER)).map(|()| Path::new(FOLDER))
}

pub fn write(volumes: &Volumes<'_>, name: &str, content: &[u8]) -> Result<()> {
    let (device, folder) = (volumes.device, folder(volumes)?);
    for made in device.make_folders(folder)? {
        // A volume without owners can do without.
        if let Err(error) = device.set_owner(&made, Some(SYSTEM_ID), Some(SYSTEM_ID)) {
            log::info!("{error}");
        }
        device.sync_parent(&made)?;
    }
    device.write_atomically(&folder.join(name), content)
}

/// Makes this start's log `last_log`, and adds it to `log`.
pub fn save(volumes: &Volumes<'_>) -> Result<()> {
    let (device, folder) = (volumes.device, folder(volumes)?);
    let current = tail(device, Path::new(LOG))?.unwrap_or_default();
    for age in (0..OLD_LOGS).rev() {
        let path = folder.join(log_name(age));
        if device.find(&path)?.is_some() {
            device.rename(&path, &folder.join(log_name(age + 1)))?;
        }
    }
    write(volumes, &log_name(0), &current)?;
    let all = [tail(device, &folder.join("log"))?.unwrap_or_default(), current].concat();
    write(volumes, "log", &all[all.len().saturating_sub(LONGEST_LOG)..])
}

/// What is worth carrying over a format of /cache, as far as it can be read.
pub fn keep(volumes: &Volumes<'_>) -> Vec<(String, Vec<u8>)> {
    let Ok(folder) = folder(volumes) else { return Vec::new() };
    let names = (0..=OLD_LOGS).map(log_name).chain(["log", "last_install"].map(String::from));
    let read =
        |name: String| tail(volumes.device, &folder.join(&name)).ok()?.map(|log| (name, log));
    names.filter_map(read).collect()
}

pub fn restore(volumes: &Volumes<'_>, kept: &[(String, Vec<u8>)]) -> Result<()> {
    kept.iter().try_for_each(|(name, content)| write(volumes, name, content))
}

fn log_name(age: u32) -> String {
    if age == 0 { "last_log".into() } else { format!("last_log.{age}") }
}

fn tail(device: &dyn Device, path: &Path) -> Result<Option<Vec<u8>>> {
    if device.find(path)?.is_none() {
        return Ok(None);
    }
    let file = device.open(path, Open::Read)?;
    let size = file.size()?;
    let mut content = vec![0; at_most(size, LONGEST_LOG)];
    let start = size - content.len() as u64;
    file.read_exact_at(&mut content, start)?;
    Ok(Some(content))
}
