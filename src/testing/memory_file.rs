//! A partition in memory.

use std::path::Path;
use std::sync::Mutex;

use nix::errno::Errno;

use crate::device::{Error, File, Kind, Result};

pub struct MemoryFile(Mutex<State>);

struct State {
    content: Vec<u8>,
    durable: Vec<u8>,
    /// Reading this byte fails until it is written.
    worn: Option<usize>,
}

impl MemoryFile {
    pub fn new(content: &[u8]) -> Self {
        Self(Mutex::new(State { content: content.to_vec(), durable: content.to_vec(), worn: None }))
    }

    #[cfg(test)]
    pub fn wear_out(&self, offset: usize) {
        self.0.lock().unwrap().worn = Some(offset);
    }

    /// The content at the last sync.
    pub fn durable(&self) -> Vec<u8> {
        self.0.lock().unwrap().durable.clone()
    }
}

impl State {
    fn span(&self, offset: u64, len: usize) -> std::ops::Range<usize> {
        let within = |offset: u64| offset.min(self.content.len() as u64) as usize;
        within(offset)..within(offset.saturating_add(len as u64))
    }
}

impl File for MemoryFile {
    fn path(&self) -> &Path {
        Path::new("/dev/block/memory")
    }

    fn kind(&self) -> Kind {
        Kind::BlockDevice
    }

    fn size(&self) -> Result<u64> {
        Ok(self.0.lock().unwrap().content.len() as u64)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let state = self.0.lock().unwrap();
        let span = state.span(offset, buffer.len());
        if state.worn.is_some_and(|worn| span.contains(&worn)) {
            return Err(Error::new("read", self.path(), Errno::EIO));
        }
        buffer[..span.len()].copy_from_slice(&state.content[span.clone()]);
        Ok(span.len())
    }

    fn write_at(&self, data: &[u8], offset: u64) -> Result<usize> {
        let mut state = self.0.lock().unwrap();
        let span = state.span(offset, data.len());
        state.worn.take_if(|worn| span.contains(worn));
        state.content[span.clone()].copy_from_slice(&data[..span.len()]);
        Ok(span.len())
    }

    fn sync(&self) -> Result<()> {
        let State { content, durable, .. } = &mut *self.0.lock().unwrap();
        durable.clone_from(content);
        Ok(())
    }

    fn discard(&self, _: u64, _: u64, _: bool) -> Result<()> {
        Ok(())
    }
}
