//! Large buffers, reused: fresh ones cost a system call and a fault for every page.

use std::io;
use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Mutex};

use super::workers::lock;
use crate::source::Source;

/// A handle on the pool.
#[derive(Clone)]
pub struct Buffers(Arc<Mutex<Pool>>);

struct Pool {
    idle: Vec<Vec<u8>>,
    /// The bytes of all buffers, idle or not.
    total: usize,
    limit: usize,
}

/// Its content is left over from earlier use.
pub struct Buffer {
    bytes: Vec<u8>,
    len: usize,
    pool: Buffers,
}

impl Buffers {
    /// Idle buffers are given up when the total would pass `limit`.
    pub fn new(limit: usize) -> Self {
        Self(Arc::new(Mutex::new(Pool { idle: Vec::new(), total: 0, limit })))
    }

    /// Gives the idle buffers back to the system.
    pub fn release(&self) {
        let mut pool = lock(&self.0);
        pool.total -= pool.idle.drain(..).map(|idle| idle.len()).sum::<usize>();
    }

    pub fn take(&self, len: usize) -> io::Result<Buffer> {
        let mut pool = lock(&self.0);
        let fit = pool.idle.partition_point(|idle| idle.len() < len);
        let bytes = if pool.idle.get(fit).is_some_and(|idle| idle.len() / 2 <= len.max(4096)) {
            pool.idle.remove(fit)
        } else {
            let size = len.next_multiple_of(4096);
            while pool.total + size > pool.limit
                && let Some(largest) = pool.idle.pop()
            {
                pool.total -= largest.len();
            }
            let mut bytes = Vec::new();
            bytes.try_reserve_exact(size)?;
            pool.total += size;
            drop(pool);
            bytes.resize(size, 0);
            bytes
        };
        Ok(Buffer { bytes, len, pool: self.clone() })
    }
}

impl Buffer {
    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let mut pool = lock(&self.pool.0);
        let place = pool.idle.partition_point(|idle| idle.len() < self.bytes.len());
        pool.idle.insert(place, std::mem::take(&mut self.bytes));
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

impl Source for Buffer {
    fn size(&self) -> u64 {
        self.len as u64
    }

    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        (**self).read_exact_at(buffer, offset)
    }

    fn in_memory(&self) -> Option<&[u8]> {
        Some(self)
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[..self.len]
    }
}
