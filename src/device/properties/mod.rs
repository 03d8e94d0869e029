//! Android's system properties, without bionic.

pub mod area;
mod folder;
pub mod index;
#[cfg(all(test, feature = "host"))]
pub mod samples;
mod service;
#[cfg(all(test, feature = "host"))]
mod tests;
mod text_files;

use std::path::Path;
use std::{env, hint, io};

pub use service::set;

use super::{At, Device, Error, Kind, Result};
use crate::source::Source;
use crate::text;

/// Custom recoveries move the real area to one of the other names while an updater runs.
const AREAS: [&str; 3] =
    ["/dev/__properties__", "/dev/__properties_kk__", "/dev/__properties_backup__"];

/// The value of a property, empty if it is unset. An error means that it cannot be known.
///
/// `inherited` opens a descriptor by its number. Nothing is cached, since a
/// child program may set properties.
pub fn get<S: Source>(
    device: &dyn Device,
    name: &[u8],
    inherited: fn(i32) -> io::Result<S>,
) -> Result<Vec<u8>> {
    search(device, name, || workspace_descriptor().map(inherited))
}

fn search<S: Source>(
    device: &dyn Device,
    name: &[u8],
    workspace: impl FnOnce() -> Option<io::Result<S>>,
) -> Result<Vec<u8>> {
    let mut first_failure = None;
    let named = AREAS.iter().filter_map(|path| ask_path(device, Path::new(path), name));
    let inherited = std::iter::once_with(workspace).flatten().map(|file| ask_workspace(file, name));
    for answer in named.chain(inherited) {
        match answer {
            Ok(value) => return Ok(value),
            Err(Failure::Unreadable(error)) => return Err(error),
            Err(Failure::NoArea(error)) => {
                log::debug!("{error}");
                first_failure.get_or_insert(error);
            }
        }
    }
    // The text files may be stale, so they never stand in for an area that exists.
    first_failure.map_or_else(|| text_files::get(device, name), Err)
}

enum Failure {
    /// Something is there, but it is no property area; the next source may be.
    NoArea(Error),
    /// It is the right source, and cannot give this property.
    Unreadable(Error),
}

type Answer = std::result::Result<Vec<u8>, Failure>;

const ACTION: &str = "read properties from";

fn ask_path(device: &dyn Device, path: &Path, name: &[u8]) -> Option<Answer> {
    Some(match device.find(path).transpose()? {
        Ok(found) if found.kind == Kind::Folder => folder::ask(device, path, name),
        Ok(_) => ask_file(device, path, name),
        Err(error) => Err(Failure::NoArea(error)),
    })
}

fn ask_file(device: &dyn Device, path: &Path, name: &[u8]) -> Answer {
    let file = device.open(path, super::Open::Read).and_then(|file| file.into_source());
    ask_area(&file.map_err(Failure::NoArea)?, path, name)
}

fn ask_workspace(workspace: io::Result<impl Source>, name: &[u8]) -> Answer {
    let object = Path::new("the inherited property descriptor");
    ask_area(&workspace.at(ACTION, object).map_err(Failure::NoArea)?, object, name)
}

fn ask_area(source: &dyn Source, object: &Path, name: &[u8]) -> Answer {
    let area = area::Area::open(source).at(ACTION, object).map_err(Failure::NoArea)?;
    area.get(name).at(ACTION, object).map_err(Failure::Unreadable)
}

fn workspace_descriptor() -> Option<i32> {
    // TWRP hides the real properties from an updater whose file contains this name in
    // capitals. `black_box` keeps the optimiser from spelling it out.
    let variable = hint::black_box("android_property_workspace").to_ascii_uppercase();
    let value = env::var_os(variable)?;
    text::decimal(text::split_once(value.as_encoded_bytes(), b',')?.0)
}
