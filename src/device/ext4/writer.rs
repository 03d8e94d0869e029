//! Joins neighbouring pieces into large writes.

use crate::device::{File, Result};
use crate::source::at_most;

const CAPACITY: usize = 1 << 20;

pub struct Writer<'a> {
    file: &'a dyn File,
    block_size: u64,
    start: u64,
    pending: Vec<u8>,
}

impl<'a> Writer<'a> {
    pub fn new(file: &'a dyn File, block_size: u32) -> Self {
        Self { file, block_size: block_size.into(), start: 0, pending: Vec::new() }
    }

    pub fn put_at(&mut self, offset: u64, data: &[u8]) -> Result<()> {
        if offset != self.start + self.pending.len() as u64 || self.pending.len() >= CAPACITY {
            self.flush()?;
            self.start = offset;
        }
        self.pending.extend_from_slice(data);
        Ok(())
    }

    pub fn put(&mut self, block: u32, data: &[u8]) -> Result<()> {
        self.put_at(u64::from(block) * self.block_size, data)
    }

    /// Fills `count` blocks with `head` and then zeros.
    pub fn put_padded(&mut self, block: u32, head: &[u8], count: u32) -> Result<()> {
        self.put(block, head)?;
        let mut left = u64::from(count) * self.block_size - head.len() as u64;
        while left > 0 {
            if self.pending.len() >= CAPACITY {
                self.flush()?;
            }
            let zeros = at_most(left, CAPACITY - self.pending.len());
            self.pending.resize(self.pending.len() + zeros, 0);
            left -= zeros as u64;
        }
        Ok(())
    }

    pub fn zero(&mut self, block: u32, count: u32) -> Result<()> {
        self.put_padded(block, &[], count)
    }

    pub fn sync(&mut self) -> Result<()> {
        self.flush()?;
        self.file.sync()
    }

    fn flush(&mut self) -> Result<()> {
        self.file.write_all_at(&self.pending, self.start)?;
        self.start += self.pending.len() as u64;
        self.pending.clear();
        Ok(())
    }
}
