//! An open file or block device of a [`Machine`].

use std::path::{Path, PathBuf};

use nix::errno::Errno;

use super::change::{Change, Place, Scope};
use super::faults::Class;
use super::machine::{Kernel, Machine};
use super::state::{Content, DISCARDED, NodeId, Span};
use crate::device::{At, File, Kind, Open, Result};

pub struct OpenFile {
    pub machine: Machine,
    pub path: PathBuf,
    pub node: NodeId,
    pub how: Open,
}

impl OpenFile {
    /// As in Linux, data that this fails on is gone, and the next sync says nothing of it.
    fn write_back(&self, kernel: &mut Kernel) -> Result<()> {
        kernel.faults.admit(Class::Sync, "sync", &self.path).map(drop).inspect_err(|error| {
            if !error.is(Errno::ECANCELED) {
                kernel.state = kernel.record.drop_unsynced(Scope::Node(self.node));
            }
        })
    }

    /// Stops at the end of an extent, and where the volume is full.
    fn write(
        &self,
        kernel: &mut Kernel,
        action: &str,
        data: &[u8],
        offset: usize,
    ) -> nix::Result<usize> {
        let node = kernel.state.node(self.node);
        let (place, offset, room) = match &node.content {
            _ if self.how == Open::Read => return Err(Errno::EBADF),
            Content::Device(spans) => {
                let span = span_at(spans, offset).ok_or(Errno::ENOSPC)?;
                (Place::Disk { disk: span.disk, through: self.node }, span.start, span.len)
            }
            _ => {
                let largest = node.size().next_multiple_of(4096)
                    + kernel.free_space(self.node.volume) as usize;
                (Place::File(self.node), offset, largest.saturating_sub(offset))
            }
        };
        let count = data.len().min(room);
        if count == 0 {
            return if data.is_empty() { Ok(0) } else { Err(Errno::ENOSPC) };
        }
        kernel.change(
            action,
            &self.path,
            Change::Write { place, offset, data: data[..count].to_vec() },
        );
        Ok(count)
    }
}

impl File for OpenFile {
    fn path(&self) -> &Path {
        &self.path
    }

    fn kind(&self) -> Kind {
        self.machine.kernel().state.node(self.node).kind()
    }

    fn size(&self) -> Result<u64> {
        Ok(self.machine.kernel().state.node(self.node).size() as u64)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let mut kernel = self.machine.kernel();
        let is_short = kernel.faults.admit(Class::Read, "read", &self.path)?;
        let available = match &kernel.state.node(self.node).content {
            _ if self.how == Open::Replace => Err(Errno::EBADF),
            Content::File(bytes) => Ok(bytes.get(offset as usize..).unwrap_or_default()),
            Content::Device(spans) => Ok(span_at(spans, offset as usize).map_or(&[][..], |span| {
                &kernel.state.disks[span.disk].bytes[span.start..][..span.len]
            })),
            _ => Err(Errno::EISDIR),
        }
        .at("read", &self.path)?;
        let count = shortened(available.len().min(buffer.len()), is_short);
        buffer[..count].copy_from_slice(&available[..count]);
        Ok(count)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> Result<usize> {
        let mut kernel = self.machine.kernel();
        let is_short = kernel.faults.admit(Class::Write, "write", &self.path)?;
        let mut data = data[..shortened(data.len(), is_short)].to_vec();
        if kernel.faults.garbles() {
            data[0] ^= 1;
        }
        self.write(&mut kernel, "write", &data, offset as usize).at("write", &self.path)
    }

    fn sync(&self) -> Result<()> {
        let mut kernel = self.machine.kernel();
        self.write_back(&mut kernel)?;
        kernel.sync("sync", &self.path, Scope::Node(self.node));
        Ok(())
    }

    fn finish_write_back(&self) -> Result<()> {
        self.write_back(&mut self.machine.kernel())
    }

    fn discard(&self, offset: u64, len: u64, _secure: bool) -> Result<()> {
        if self.kind() != Kind::BlockDevice {
            return Ok(());
        }
        self.machine.call(Class::Change, "discard blocks of", &self.path, |kernel| {
            let (junk, mut done) = (vec![DISCARDED; len as usize], 0);
            while done < junk.len() {
                done += self.write(kernel, "discard", &junk[done..], offset as usize + done)?;
            }
            Ok(())
        })
    }
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        let open = &mut self.machine.kernel().open;
        let index = open.iter().position(|(node, _)| *node == self.node).unwrap();
        open.swap_remove(index);
    }
}

fn shortened(count: usize, is_short: bool) -> usize {
    if is_short { count.div_ceil(2) } else { count }
}

/// The rest of the span that holds `offset`.
fn span_at(spans: &[Span], mut offset: usize) -> Option<Span> {
    for span in spans {
        if offset < span.len {
            return Some(Span {
                disk: span.disk,
                start: span.start + offset,
                len: span.len - offset,
            });
        }
        offset -= span.len;
    }
    None
}
