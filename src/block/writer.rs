//! Writing a stream of bytes over a set of ranges.

use std::io::{self, Write};
use std::ops::Range;

use super::BLOCK;
use crate::device::{File, WRITE_BACK};
use crate::source::{CHUNK, at_most};

pub struct Writer<'a> {
    partition: &'a dyn File,
    /// Holds what the partition has, when it may be right already.
    present: Option<Vec<u8>>,
    progress: &'a mut dyn FnMut(u64),
    /// Bytes dealt with, written or not.
    passed: u64,
    pub written: u64,
}

impl<'a> Writer<'a> {
    pub fn new(partition: &'a dyn File, resuming: bool, progress: &'a mut dyn FnMut(u64)) -> Self {
        Self {
            partition,
            present: resuming.then(|| vec![0; CHUNK]),
            progress,
            passed: 0,
            written: 0,
        }
    }

    pub fn pass(&mut self, bytes: u64) {
        self.passed += bytes;
        (self.progress)(self.passed);
    }

    pub fn over<'w>(&'w mut self, ranges: &'w [Range<u32>]) -> Cursor<'w, 'a> {
        Cursor { writer: self, ranges: ranges.iter(), bytes: 0..0 }
    }

    /// Takes the start of `data`, and tells how much.
    fn put(&mut self, mut data: &[u8], offset: u64) -> io::Result<usize> {
        let mut is_right = false;
        if let Some(present) = &mut self.present {
            data = &data[..data.len().min(CHUNK)];
            let present = &mut present[..data.len()];
            // What cannot be read is simply written.
            is_right = self.partition.read_exact_at(present, offset).is_ok() && present == data;
        }
        if !is_right {
            self.partition.write_all_at(data, offset)?;
            let before = self.written;
            self.written += data.len() as u64;
            if self.written / WRITE_BACK != before / WRITE_BACK {
                self.partition.start_write_back();
            }
        }
        self.pass(data.len() as u64);
        Ok(data.len())
    }
}

pub struct Cursor<'w, 'a> {
    writer: &'w mut Writer<'a>,
    ranges: std::slice::Iter<'w, Range<u32>>,
    /// What is left of the current range.
    bytes: Range<u64>,
}

impl Write for Cursor<'_, '_> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        if self.bytes.is_empty() {
            let Some(range) = self.ranges.next() else { return Ok(0) };
            self.bytes = u64::from(range.start) * BLOCK..u64::from(range.end) * BLOCK;
        }
        let fitting = at_most(self.bytes.end - self.bytes.start, data.len());
        let count = self.writer.put(&data[..fitting], self.bytes.start)?;
        self.bytes.start += count as u64;
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
