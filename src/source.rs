//! Bytes of a known length that are read by offset.

use std::io::{self, BufRead, Read, Write};
use std::sync::Arc;

pub trait Source: Send + Sync {
    fn size(&self) -> u64;
    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;

    /// All the bytes, if they are in memory already and need no copying.
    fn in_memory(&self) -> Option<&[u8]> {
        None
    }
}

fn past_the_end(wanted: u64, len: u64) -> io::Error {
    let reason = format!("the data ends at byte {len}, but {wanted} bytes are needed");
    io::Error::new(io::ErrorKind::UnexpectedEof, reason)
}

fn check_bounds(offset: u64, count: u64, len: u64) -> io::Result<()> {
    match offset.saturating_add(count) {
        end if end > len => Err(past_the_end(end, len)),
        _ => Ok(()),
    }
}

impl Source for [u8] {
    fn size(&self) -> u64 {
        self.len() as u64
    }

    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let count = buffer.len();
        check_bounds(offset, count as u64, self.size())?;
        buffer.copy_from_slice(&self[offset as usize..][..count]);
        Ok(())
    }

    fn in_memory(&self) -> Option<&[u8]> {
        Some(self)
    }
}

macro_rules! forward_source {
    ($([$($generics:tt)*] $owner:ty),*) => {$(
        impl<$($generics)*> Source for $owner {
            fn size(&self) -> u64 {
                (**self).size()
            }

            fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
                (**self).read_exact_at(buffer, offset)
            }

            fn in_memory(&self) -> Option<&[u8]> {
                (**self).in_memory()
            }
        }
    )*};
}

forward_source!([] Vec<u8>, [S: Source + ?Sized] &S, [S: Source + ?Sized] Box<S>, [S: Source + ?Sized] Arc<S>);

/// A part of another source. As a [`Read`], it consumes itself from the front.
#[derive(Clone)]
pub struct Window<S> {
    whole: S,
    start: u64,
    len: u64,
}

impl<S: Source> Window<S> {
    pub fn new(whole: S, start: u64, len: u64) -> io::Result<Self> {
        check_bounds(start, len, whole.size())?;
        Ok(Self { whole, start, len })
    }

    pub fn all(whole: S) -> Self {
        Self { start: 0, len: whole.size(), whole }
    }
}

impl<S: Source + Clone> Window<S> {
    pub fn part(&self, start: u64, len: u64) -> io::Result<Self> {
        check_bounds(start, len, self.len)?;
        Ok(Self { whole: self.whole.clone(), start: self.start + start, len })
    }
}

impl<S: Source> Source for Window<S> {
    fn size(&self) -> u64 {
        self.len
    }

    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        check_bounds(offset, buffer.len() as u64, self.len)?;
        self.whole.read_exact_at(buffer, self.start + offset)
    }

    fn in_memory(&self) -> Option<&[u8]> {
        Some(&self.whole.in_memory()?[self.start as usize..][..self.len as usize])
    }
}

impl<S: Source> Read for Window<S> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = at_most(self.len, buffer.len());
        self.whole.read_exact_at(&mut buffer[..count], self.start)?;
        self.start += count as u64;
        self.len -= count as u64;
        Ok(count)
    }
}

/// The smaller of a 64-bit amount and a buffer size.
pub fn at_most(amount: u64, limit: usize) -> usize {
    amount.min(limit as u64) as usize
}

/// Small enough to stay in the CPU's cache, large enough to make system calls cheap.
pub const CHUNK: usize = 128 << 10;

/// Hands a source to `take` from start to end, in pieces of at most [`CHUNK`] bytes.
pub fn for_each_chunk(
    source: &(impl Source + ?Sized),
    mut take: impl FnMut(&[u8]) -> io::Result<()>,
) -> io::Result<()> {
    if let Some(bytes) = source.in_memory() {
        return bytes.chunks(CHUNK).try_for_each(take);
    }
    let mut buffer = vec![0; at_most(source.size(), CHUNK)];
    for offset in (0..source.size()).step_by(CHUNK) {
        let chunk = &mut buffer[..at_most(source.size() - offset, CHUNK)];
        source.read_exact_at(chunk, offset)?;
        take(chunk)?;
    }
    Ok(())
}

/// Passes exactly `bytes` from a stream to `output`, with no copy in between.
pub fn pour(input: &mut dyn BufRead, mut bytes: u64, output: &mut dyn Write) -> io::Result<()> {
    while bytes > 0 {
        let available = input.fill_buf()?;
        let count = at_most(bytes, available.len());
        if count == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        output.write_all(&available[..count])?;
        input.consume(count);
        bytes -= count as u64;
    }
    Ok(())
}
