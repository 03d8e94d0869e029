//! A virtual device that lasts for one test.

use std::ops::Deref;
use std::path::Path;

use tempfile::TempDir;

use crate::device::virtual_device::{Description, VirtualDevice};
use crate::device::{self, Device, Open};

pub struct Scratch {
    device: VirtualDevice,
    _folder: TempDir,
}

impl Scratch {
    /// `tables` is a `device.toml` without its version.
    pub fn new(tables: &str) -> Self {
        let description = Description::parse(format!("version = 1\n{tables}").as_bytes()).unwrap();
        let folder = TempDir::new().unwrap();
        Self {
            device: VirtualDevice::create(folder.path(), &description).unwrap(),
            _folder: folder,
        }
    }

    pub fn put(&self, path: &str, content: &[u8]) {
        let path = Path::new(path);
        self.make_folders(device::parent(path)).unwrap();
        self.open(path, Open::Replace).unwrap().write_all_at(content, 0).unwrap();
    }
}

impl Deref for Scratch {
    type Target = dyn Device;

    fn deref(&self) -> &Self::Target {
        &self.device
    }
}
