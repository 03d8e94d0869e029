//! A package that is a file of the workstation.

use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use super::{Error, Package};
use crate::device::At;
use crate::source::Source;

impl Package {
    pub fn open_local(path: &Path) -> Result<Self, Error> {
        let file = std::fs::File::open(path).at("open", path)?;
        let size = file.metadata().at("examine", path)?.len();
        Self::new(Arc::new(LocalFile { file, size }))
    }
}

struct LocalFile {
    file: std::fs::File,
    size: u64,
}

impl Source for LocalFile {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.file.read_exact_at(buffer, offset)
    }
}
