//! Getting whole files, and the folders for everything else, onto a partition.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};

use super::Volume;
use crate::hash::Sha1;
use crate::host::pack::generation::Generation;
use crate::host::pack::script::quote;
use crate::host::pack::tree;
use crate::host::pack::update::Update;
use crate::host::reading::entries::is_printable_ascii;
use crate::text;

/// No function makes a folder, so this is put into it and deleted again.
const PLACEHOLDER: &[u8] = b".new-folder";

/// Whether every recovery and zip tool takes it as an entry's name.
fn is_portable(path: &[u8]) -> bool {
    is_printable_ascii(path) && !path.contains(&b'\\')
}

/// Where a file of the volume lies in the package.
pub fn entry_name(volume: &Volume, path: &[u8]) -> Vec<u8> {
    if is_portable(path) {
        tree::join(top_folder(volume, path).as_bytes(), path)
    } else {
        format!("{}-renamed/{}", volume.partition.name, Sha1::of(path)).into()
    }
}

fn top_folder<'a>(volume: &'a Volume, path: &[u8]) -> &'a str {
    let for_recovery = volume.recovery_files.iter().any(|name| name.as_bytes() == path);
    if for_recovery { "recovery" } else { &volume.partition.name }
}

/// Sends the files among `paths`, and makes every folder that the device lacks.
pub fn files(update: &mut Update, volume: &Volume, paths: &BTreeSet<&[u8]>) -> Result<()> {
    let files = || paths.iter().filter_map(|&path| Some((path, volume.new.file(path)?)));
    let (portable, renamed): (Vec<_>, Vec<_>) =
        files().map(|(path, _)| path).partition(|path| is_portable(path));
    let placeholders = placeholders(volume, &portable);
    let (extracted, linked): (Vec<_>, Vec<_>) =
        placeholders.iter().map(Vec::as_slice).partition(|path| is_portable(path));
    files().for_each(|(path, content)| update.add(entry_name(volume, path), content.clone()));
    extracted.iter().for_each(|path| update.add(entry_name(volume, path), ""));

    let script = &mut update.install;
    let tops: BTreeSet<&str> =
        portable.iter().chain(&extracted).map(|path| top_folder(volume, path)).collect();
    for top in tops {
        script.assert(format_args!("package_extract_dir({}, {})", quote(top), volume.quoted(b"")));
    }
    for path in linked {
        ensure!(
            update.generation >= Generation::ANDROID_4_2,
            "updaters before Android 4.2 cannot make a folder whose name is not ASCII: {}",
            text::show(&volume.on_device(&path[..path.len() - PLACEHOLDER.len()]))
        );
        script.call("symlink", [b".".to_vec(), volume.on_device(path)]);
    }
    script.call("delete", placeholders.iter().map(|path| volume.on_device(path)));
    for path in renamed {
        let entry = quote(entry_name(volume, path));
        script.assert(format_args!("package_extract_file({entry}, {})", volume.quoted(path)));
    }
    Ok(())
}

/// One for each new folder that neither `extracted` files nor another placeholder bring about.
fn placeholders(volume: &Volume, extracted: &[&[u8]]) -> Vec<Vec<u8>> {
    let is_new = |path: &&[u8]| {
        volume.new.has_folder(path) && !volume.old.iter().any(|old| old.has_folder(path))
    };
    let folders: Vec<&[u8]> = volume.new.nodes().map(|(path, _)| path).filter(is_new).collect();
    let made: BTreeSet<&[u8]> =
        extracted.iter().chain(&folders).flat_map(|path| tree::parents(path)).collect();
    folders
        .iter()
        .filter(|folder| !made.contains(*folder))
        .map(|folder| tree::join(folder, PLACEHOLDER))
        .collect()
}
