//! The folder of Android 7 and later, with one area for each SELinux context.

use std::path::{Path, PathBuf};

use super::{ACTION, Answer, Failure, ask_file, index};
use crate::device::{Device, Error};
use crate::text;

const BINARY_INDEX: &str = "property_info";
/// The first set whose first file exists is the index.
const TEXT_INDEXES: [&[&str]; 3] = [
    &["/property_contexts"],
    &[
        "/system/etc/selinux/plat_property_contexts",
        "/vendor/etc/selinux/nonplat_property_contexts",
    ],
    &["/plat_property_contexts", "/nonplat_property_contexts"],
];
const MAX_INDEX_SIZE: usize = 4 << 20;

/// Tries every file, which needs no index. The index decides when that cannot be done.
pub(super) fn ask(device: &dyn Device, folder: &Path, name: &[u8]) -> Answer {
    let ask_owner = || {
        let answer = ask_file(device, &owner(device, folder, name)?, name);
        Some(answer.map_err(|(Failure::NoArea(error) | Failure::Unreadable(error))| {
            Failure::Unreadable(error)
        }))
    };
    let files = match device.list(folder) {
        Ok(files) => files,
        Err(error) => return ask_owner().unwrap_or(Err(Failure::NoArea(error))),
    };

    let (mut has_areas, mut skipped_some, mut damage) = (false, false, None);
    for file in files.iter().filter(|&file| file != BINARY_INDEX) {
        match ask_file(device, &folder.join(file), name) {
            Ok(value) if value.is_empty() => has_areas = true,
            Ok(value) => return Ok(value),
            Err(Failure::NoArea(error)) => {
                log::debug!("{error}");
                skipped_some = true;
            }
            Err(failure) => damage = Some(failure),
        }
    }
    match damage {
        Some(damage) => ask_owner().unwrap_or(Err(damage)),
        None if !has_areas => {
            Err(Failure::NoArea(Error::other(ACTION, folder, "it holds no readable property area")))
        }
        None => skipped_some.then(ask_owner).flatten().unwrap_or(Ok(Vec::new())),
    }
}

/// The file that would hold the property, if there is an index that says so.
fn owner(device: &dyn Device, folder: &Path, name: &[u8]) -> Option<PathBuf> {
    let read = |path: &Path| device.read(path, MAX_INDEX_SIZE).ok();
    let file = |context| folder.join(text::path(context));
    if let Some(index) = read(&folder.join(BINARY_INDEX)) {
        return index::context_in_binary(&index, name).map(file);
    }
    let index = TEXT_INDEXES.iter().find_map(|set| {
        let mut files = set.iter().map(|path| read(Path::new(path)));
        let first = files.next()??;
        Some([first].into_iter().chain(files.flatten()).collect::<Vec<_>>().join(&b'\n'))
    })?;
    index::context_in_text(&index, name).map(|context| folder.join(text::path(context)))
}
