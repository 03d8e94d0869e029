//! Visiting a tree, never following a symlink.

use std::path::Path;

use crate::device::{self, Device, Kind, Metadata};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Order {
    FolderFirst,
    FolderLast,
}

/// Stops at the first error. The length of a path bounds the recursion.
pub fn walk(
    device: &dyn Device,
    path: &Path,
    order: Order,
    visit: &mut dyn FnMut(&Path, Metadata) -> device::Result<()>,
) -> device::Result<()> {
    let metadata = device.link_metadata(path)?;
    if order == Order::FolderFirst {
        visit(path, metadata)?;
    }
    if metadata.kind == Kind::Folder {
        device
            .list(path)?
            .iter()
            .try_for_each(|name| walk(device, &path.join(name), order, visit))?;
    }
    if order == Order::FolderLast { visit(path, metadata) } else { Ok(()) }
}
