//! An open NAND partition of a [`Machine`].

use std::path::Path;

use nix::errno::Errno;

use super::change::Change;
use super::faults::Class;
use super::machine::{Kernel, Machine};
use super::state::{EraseBlock, Wear};
use crate::device::{Flash, FlashGeometry, Result};

pub struct OpenFlash {
    pub machine: Machine,
    pub chip: usize,
}

impl OpenFlash {
    fn call<T>(
        &self,
        class: Class,
        action: &'static str,
        block: u32,
        body: impl FnOnce(&mut Kernel, EraseBlock, &Path) -> nix::Result<T>,
    ) -> Result<T> {
        let object = format!(
            "block {block} of MTD partition {}",
            self.machine.kernel().state.chips[self.chip].name
        );
        self.machine.call(class, action, object.as_ref(), |kernel| {
            let block = kernel.state.chips[self.chip]
                .blocks
                .get(block as usize)
                .ok_or(Errno::EINVAL)?
                .clone();
            body(kernel, block, object.as_ref())
        })
    }
}

impl Flash for OpenFlash {
    fn geometry(&self) -> FlashGeometry {
        self.machine.kernel().state.chips[self.chip].geometry
    }

    fn is_bad(&self, block: u32) -> Result<bool> {
        self.call(Class::Lookup, "check", block, |_, found, _| Ok(found.is_bad))
    }

    fn mark_bad(&self, block: u32) -> Result<()> {
        self.call(Class::Lookup, "mark as bad", block, |kernel, _, object| {
            if !kernel.state.chips[self.chip].can_mark_bad {
                return Err(Errno::EOPNOTSUPP);
            }
            kernel.change(
                "mark",
                object,
                Change::MarkBad { chip: self.chip, block: block as usize },
            );
            Ok(())
        })
    }

    fn erase(&self, block: u32) -> Result<()> {
        self.call(Class::Change, "erase", block, |kernel, found, object| {
            assert!(!found.is_bad, "a bad block was erased");
            if found.wear == Some(Wear::EraseFails) {
                return Err(Errno::EIO);
            }
            if let Some(volume) = kernel.state.chips[self.chip].volume {
                assert!(!kernel.is_mounted(volume), "a mounted partition was erased");
                kernel.format(object, volume);
            }
            kernel.change(
                "erase",
                object,
                Change::Erase { chip: self.chip, block: block as usize },
            );
            Ok(())
        })
    }

    fn write(&self, block: u32, data: &[u8]) -> Result<()> {
        assert!(
            data.len().is_multiple_of(self.geometry().page_size),
            "only whole pages can be written"
        );
        self.call(Class::Change, "write", block, |kernel, found, object| {
            if found.wear == Some(Wear::WriteFails) {
                return Err(Errno::EIO);
            }
            kernel.change(
                "program",
                object,
                Change::Program { chip: self.chip, block: block as usize, data: data.to_vec() },
            );
            Ok(())
        })
    }

    fn read(&self, block: u32, buffer: &mut [u8]) -> Result<()> {
        let page_size = self.geometry().page_size;
        self.call(Class::Read, "read", block, |_, found, _| {
            if found.unreadable_from.is_some_and(|page| page * page_size < buffer.len()) {
                return Err(Errno::EBADMSG);
            }
            buffer.copy_from_slice(&found.bytes[..buffer.len()]);
            Ok(())
        })
    }
}
