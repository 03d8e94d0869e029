//! Decoding a stream on one thread while another writes it.

use std::io::{self, BufRead, BufReader, Read};
use std::sync::Mutex;
use std::sync::mpsc::{self, Receiver};
use std::thread;

use super::workers::{STACK, lock};
use super::{Buffer, Buffers, Tuning};
use crate::source::at_most;

const PIECE: usize = 256 << 10;
const MAX_PIECES: usize = 16;

/// Hands `body` the stream, which is expected to have `size` bytes.
pub fn with_read_ahead<T>(
    stream: &mut (dyn Read + Send),
    size: u64,
    tuning: Tuning,
    body: impl FnOnce(&mut dyn BufRead) -> T,
) -> T {
    let piece = at_most(size, PIECE.min(tuning.buffer / 4)).max(1);
    let stream = Mutex::new(stream);
    thread::scope(|scope| {
        if tuning.workers > 0 && size > piece as u64 {
            let queued = (tuning.buffer / 4 / piece).min(MAX_PIECES);
            let (sender, pieces) = mpsc::sync_channel(queued);
            let stream = &stream;
            let decode = move || {
                // One more is being filled, and one is being read.
                let buffers = Buffers::new((queued + 2) * piece);
                while let Some(next) = fill(*lock(stream), &buffers, piece).transpose() {
                    let failed = next.is_err();
                    if sender.send(next).is_err() || failed {
                        break;
                    }
                }
            };
            if thread::Builder::new().stack_size(STACK).spawn_scoped(scope, decode).is_ok() {
                return body(&mut Pieces { pieces, current: None, consumed: 0 });
            }
        }
        body(&mut BufReader::with_capacity(piece, &mut **lock(&stream)))
    })
}

/// `None` at the end of the stream.
fn fill(
    stream: &mut (dyn Read + Send),
    buffers: &Buffers,
    size: usize,
) -> io::Result<Option<Buffer>> {
    let mut buffer = buffers.take(size as u64).ok_or(io::ErrorKind::OutOfMemory)?;
    let mut filled = 0;
    while filled < size {
        match stream.read(&mut buffer[filled..])? {
            0 => break,
            count => filled += count,
        }
    }
    buffer.truncate(filled);
    Ok((filled > 0).then_some(buffer))
}

struct Pieces {
    pieces: Receiver<io::Result<Buffer>>,
    current: Option<Buffer>,
    consumed: usize,
}

impl BufRead for Pieces {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.current.as_ref().is_none_or(|current| self.consumed == current.len()) {
            (self.current, self.consumed) = (None, 0);
            self.current = self.pieces.recv().ok().transpose()?;
        }
        Ok(self.current.as_ref().map_or(&[], |current| &current[self.consumed..]))
    }

    fn consume(&mut self, count: usize) {
        self.consumed += count;
    }
}

impl Read for Pieces {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(buffer)?;
        self.consume(count);
        Ok(count)
    }
}
