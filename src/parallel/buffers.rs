//! Large buffers, cut from one arena: fresh ones cost a system call and a fault for every page.

use std::io;
use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Mutex};

use bytes::BytesMut;

use super::workers::lock;
use crate::source::Source;

/// A handle on the arena, whose size is also what limits work ahead.
#[derive(Clone)]
pub struct Buffers(Arc<Mutex<Arena>>);

struct Arena {
    size: usize,
    /// By address, and none touches the next. `None` until the first buffer is taken.
    gaps: Option<Vec<BytesMut>>,
}

/// Its content is left over from earlier use.
pub struct Buffer {
    piece: BytesMut,
    len: usize,
    lender: Buffers,
}

impl Buffers {
    /// Only the pages that get used take memory.
    pub fn new(size: usize) -> Self {
        Self(Arc::new(Mutex::new(Arena { size, gaps: None })))
    }

    /// Gives the arena back to the system, unless some of it is in use.
    pub fn release(&self) {
        let Arena { size, gaps } = &mut *lock(&self.0);
        gaps.take_if(|gaps| gaps.first().is_some_and(|gap| gap.len() == *size));
    }

    /// From the lowest gap that fits, so that the same pages are used again. `None` if there is none now.
    pub fn take(&self, len: u64) -> Option<Buffer> {
        let len = usize::try_from(len).ok()?;
        let piece = if len == 0 { BytesMut::new() } else { lock(&self.0).cut(len)? };
        Some(Buffer { piece, len, lender: self.clone() })
    }
}

impl Arena {
    fn cut(&mut self, len: usize) -> Option<BytesMut> {
        let gaps = self.gaps.get_or_insert_with(|| vec![BytesMut::zeroed(self.size)]);
        let fit = gaps.iter().position(|gap| gap.len() >= len)?;
        Some(if gaps[fit].len() == len { gaps.remove(fit) } else { gaps[fit].split_to(len) })
    }

    fn put_back(&mut self, mut piece: BytesMut) {
        let touches = |low: &BytesMut, high: &BytesMut| low.as_ptr_range().end == high.as_ptr();
        let Some(gaps) = self.gaps.as_mut().filter(|_| !piece.is_empty()) else { return };
        let place = gaps.partition_point(|gap| gap.as_ptr() < piece.as_ptr());
        if gaps.get(place).is_some_and(|above| touches(&piece, above)) {
            piece.unsplit(gaps.remove(place));
        }
        match gaps[..place].last_mut() {
            Some(below) if touches(below, &piece) => below.unsplit(piece),
            _ => gaps.insert(place, piece),
        }
    }
}

impl Buffer {
    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        lock(&self.lender.0).put_back(std::mem::take(&mut self.piece));
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.piece[..self.len]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.piece[..self.len]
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buffers_keep_their_content_and_the_arena_becomes_whole_again() {
        const SIZE: u64 = 100;
        let (buffers, mut random) = (Buffers::new(SIZE as usize), fastrand::Rng::with_seed(1));

        let mut taken = Vec::new();
        for mark in (0..=255).cycle().take(2000) {
            if let Some(mut buffer) = buffers.take(random.u64(..SIZE / 4)) {
                buffer.fill(mark);
                taken.push((mark, buffer));
            } else {
                let (mark, buffer) = taken.swap_remove(random.usize(..taken.len()));
                assert!(buffer.iter().all(|&byte| byte == mark));
                buffers.release();
            }
        }
        drop(taken);
        assert!(buffers.take(SIZE).is_some() && buffers.take(SIZE + 1).is_none());
    }
}
