//! The super partition of a virtual device.

use std::path::PathBuf;

use anyhow::{Context, Result};

use crate::device::virtual_device::VirtualDevice;
use crate::device::{Device, Open};
use crate::storage::dynamic::{self, Geometry};

pub const SUPER: &str = "super";

/// A logical partition for a new device.
pub struct Logical<'a> {
    pub name: &'a str,
    pub size: u64,
    pub file_system: Option<&'a str>,
}

impl Logical<'_> {
    pub fn add_to(&self, device: &VirtualDevice) -> Result<()> {
        let Self { name, size, file_system } = *self;
        dynamic::update(device, format!("add {name} default\nresize {name} {size}\n").as_bytes())?;
        match file_system {
            Some(file_system) => {
                super::format(device, &dynamic::map(device, name.as_bytes())?, file_system)
            }
            None => Ok(()),
        }
    }
}

fn super_path(device: &VirtualDevice) -> Option<PathBuf> {
    device.description().partitions.get(SUPER)?.paths(SUPER).into_iter().next()
}

/// Gives a blank super partition its empty metadata, as the factory does. Tells whether it did.
pub fn prepare(device: &VirtualDevice) -> Result<bool> {
    let Some(path) = super_path(device) else { return Ok(false) };
    let image = device.open(&path, Open::Update)?;
    let mut start = [0; Geometry::OFFSETS[1] as usize + 512];
    image.read_exact_at(&mut start, 0).context("the super partition is too small")?;
    let is_blank = start.iter().all(|&byte| byte == 0);
    if is_blank {
        dynamic::create(&*image)?;
    }
    Ok(is_blank)
}

/// Maps every logical partition that has any extents. Tells whether there is a layout to go by.
pub fn map_all(device: &VirtualDevice) -> Result<bool> {
    let Some(path) = super_path(device) else { return Ok(false) };
    let suffix = device.property(b"ro.boot.slot_suffix")?;
    // A script may have deleted the node, or overwritten the metadata.
    let image = device.open(&path, Open::Read).ok();
    let Some(layout) =
        image.and_then(|image| dynamic::read(&*image, (suffix == b"_b").into()).ok())
    else {
        return Ok(false);
    };
    for partition in &layout.partitions {
        if partition.size() > 0 && partition.name.as_bytes().ends_with(&suffix) {
            dynamic::map(device, partition.name.as_bytes())?;
        }
    }
    Ok(true)
}

/// Copies each logical partition out of super, into an image of its own.
pub fn export(device: &VirtualDevice) -> Result<()> {
    if map_all(device)? {
        device.export_mapped()?;
    }
    Ok(device.save()?)
}
