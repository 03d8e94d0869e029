//! BSDIFF40 and BSDF2.

use std::io::{BufReader, Read, Write};

use super::format::{self, PatchError};
use crate::codec;
use crate::source::{Source, Window, at_most};

const HEADER: u64 = 32;
const BUFFER: usize = 64 << 10;
const UNCOMPRESSED: u8 = 0;
const BZIP2: u8 = 1;
const BROTLI: u8 = 2;

type Data<'a> = Window<&'a dyn Source>;

/// Applies the patch at the start of `patch`, which may have other data after it. Gives the size made.
pub(super) fn apply(
    patch: Data<'_>,
    source: &dyn Source,
    limit: u64,
    output: &mut dyn Write,
) -> Result<u64, PatchError> {
    let Streams { mut control, mut difference, mut extra, size } = Streams::open(patch)?;
    if size > limit {
        return Err(PatchError::TooLong(limit));
    }
    let mut pending = Pending { buffer: vec![0; at_most(size, BUFFER)], filled: 0, output };
    let mut scratch = Vec::new();
    let (mut left, mut position) = (size, 0i64);
    // A step may produce nothing, but a few compressed bytes must not hold us for hours.
    let mut idle_steps_left = size.saturating_add(1024);
    while left > 0 {
        let mut triple = [[0; 8]; 3];
        control.read(triple.as_flattened_mut())?;
        let [add, copy, seek] = triple.map(number);
        let (Ok(add), Ok(copy)) = (u64::try_from(add), u64::try_from(copy)) else {
            return Err(damaged("a step has a negative length"));
        };
        left = left
            .checked_sub(add + copy)
            .ok_or_else(|| damaged("its steps pass the end of the output"))?;
        if add + copy == 0 {
            idle_steps_left =
                idle_steps_left.checked_sub(1).ok_or_else(|| damaged("its steps make nothing"))?;
        }
        let next = position.checked_add_unsigned(add).and_then(|end| end.checked_add(seek));
        let next = next.ok_or_else(|| damaged("a source position overflows"))?;
        pending.produce(add, |piece| {
            difference.read(piece)?;
            add_source(piece, source, position, &mut scratch)?;
            position += piece.len() as i64;
            Ok(())
        })?;
        pending.produce(copy, |piece| extra.read(piece))?;
        position = next;
    }
    pending.flush()?;
    Ok(size)
}

fn damaged(problem: &str) -> PatchError {
    PatchError::Damaged(problem.into())
}

/// Sign and magnitude, not two's complement.
fn number(bytes: [u8; 8]) -> i64 {
    let raw = i64::from_le_bytes(bytes);
    if raw < 0 { -(raw & i64::MAX) } else { raw }
}

/// Adds the source bytes from `position` on; those outside the source count as 0.
fn add_source(
    piece: &mut [u8],
    source: &dyn Source,
    position: i64,
    scratch: &mut Vec<u8>,
) -> Result<(), PatchError> {
    let before = at_most(position.min(0).unsigned_abs(), piece.len());
    let start = position.max(0) as u64;
    let piece = &mut piece[before..];
    let count = at_most(source.size().saturating_sub(start), piece.len());
    if count == 0 {
        return Ok(());
    }
    let old = match source.in_memory() {
        Some(bytes) => &bytes[start as usize..][..count],
        None => {
            scratch.resize(BUFFER, 0);
            source.read_exact_at(&mut scratch[..count], start)?;
            &scratch[..count]
        }
    };
    add_bytes(&mut piece[..count], old);
    Ok(())
}

/// A word at a time, since neither a Cortex-A8 without NEON nor a build for size has vector code.
fn add_bytes(new: &mut [u8], old: &[u8]) {
    const WORD: usize = size_of::<usize>();
    const TOP_BITS: usize = usize::from_ne_bytes([0x80; WORD]);
    let ((new_words, new_rest), (old_words, old_rest)) =
        (new.as_chunks_mut::<WORD>(), old.as_chunks());
    for (new, old) in new_words.iter_mut().zip(old_words) {
        let (a, b) = (usize::from_ne_bytes(*new), usize::from_ne_bytes(*old));
        // Without their top bits, no byte can carry into the next.
        *new = (((a & !TOP_BITS) + (b & !TOP_BITS)) ^ ((a ^ b) & TOP_BITS)).to_ne_bytes();
    }
    new_rest.iter_mut().zip(old_rest).for_each(|(new, old)| *new = new.wrapping_add(*old));
}

/// Gathers the output of many small steps into few writes.
struct Pending<'a> {
    buffer: Vec<u8>,
    filled: usize,
    output: &'a mut dyn Write,
}

impl Pending<'_> {
    fn produce(
        &mut self,
        mut count: u64,
        mut fill: impl FnMut(&mut [u8]) -> Result<(), PatchError>,
    ) -> Result<(), PatchError> {
        while count > 0 {
            if self.filled == self.buffer.len() {
                self.flush()?;
            }
            let len = at_most(count, self.buffer.len() - self.filled);
            fill(&mut self.buffer[self.filled..][..len])?;
            self.filled += len;
            count -= len as u64;
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<(), PatchError> {
        Ok(self.output.write_all(&self.buffer[..std::mem::take(&mut self.filled)])?)
    }
}

struct Streams<'a> {
    control: Stream<'a>,
    difference: Stream<'a>,
    extra: Stream<'a>,
    size: u64,
}

impl<'a> Streams<'a> {
    fn open(patch: Data<'a>) -> Result<Self, PatchError> {
        let codecs = match format::magic(&patch)? {
            magic if magic == *b"BSDIFF40" => [BZIP2; 3],
            [b'B', b'S', b'D', b'F', b'2', codecs @ ..] => codecs,
            magic => return Err(format::unknown_format(&magic)),
        };
        let mut sizes = [[0; 8]; 3];
        patch
            .read_exact_at(sizes.as_flattened_mut(), 8)
            .map_err(|error| PatchError::reading("its header", error))?;
        let [Ok(control), Ok(difference), Ok(size)] =
            sizes.map(|bytes| u64::try_from(number(bytes)))
        else {
            return Err(damaged("its header has a negative size"));
        };
        let Some(extra) = (patch.size() - HEADER).checked_sub(control + difference) else {
            let (claimed, actual) = (control + difference, patch.size() - HEADER);
            return Err(PatchError::Damaged(format!(
                "its streams claim {claimed} bytes of {actual}"
            )));
        };
        let stream = |name, codec, start, len| Stream::open(name, codec, patch.part(start, len)?);
        Ok(Self {
            control: stream("its control stream", codecs[0], HEADER, control)?,
            difference: stream("its difference stream", codecs[1], HEADER + control, difference)?,
            extra: stream("its extra stream", codecs[2], HEADER + control + difference, extra)?,
            size,
        })
    }
}

struct Stream<'a> {
    name: &'static str,
    decoded: BufReader<Box<dyn Read + 'a>>,
}

impl<'a> Stream<'a> {
    fn open(name: &'static str, codec: u8, data: Data<'a>) -> Result<Self, PatchError> {
        let input = BufReader::with_capacity(at_most(data.size(), 16 << 10).max(1), data);
        let decoder: Box<dyn Read> = match codec {
            UNCOMPRESSED => Box::new(input),
            BZIP2 => Box::new(codec::bzip2(input)),
            BROTLI => Box::new(codec::brotli(input)),
            other => {
                return Err(PatchError::Damaged(format!(
                    "{name} has the unknown compression {other}"
                )));
            }
        };
        Ok(Self { name, decoded: BufReader::with_capacity(4096, decoder) })
    }

    fn read(&mut self, buffer: &mut [u8]) -> Result<(), PatchError> {
        self.decoded.read_exact(buffer).map_err(|error| PatchError::reading(self.name, error))
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    /// An uncompressed BSDF2 patch.
    pub fn patch(steps: &[[i64; 3]], difference: &[u8], extra: &[u8], size: i64) -> Vec<u8> {
        let encode = |value: i64| (value.unsigned_abs() | u64::from(value < 0) << 63).to_le_bytes();
        let control: Vec<u8> =
            steps.as_flattened().iter().flat_map(|&value| encode(value)).collect();
        let sizes = [control.len() as i64, difference.len() as i64, size].map(encode);
        [b"BSDF2\0\0\0", sizes.as_flattened(), &control, difference, extra].concat()
    }

    fn run(patch: Vec<u8>, source: &[u8]) -> Result<Vec<u8>, String> {
        let mut output = Vec::new();
        let result = apply(Window::all(&patch), &source, 100, &mut output);
        result.map(|_| output).map_err(|error| error.to_string())
    }

    #[test]
    fn positions_outside_the_source_add_nothing() {
        let steps = [[0, 1, -2], [6, 0, 0]];
        assert_eq!(run(patch(&steps, b"xy\x01\x01\xffz", b"!", 7), b"abc").unwrap(), b"!xybcbz");
    }

    #[test]
    fn bytes_wrap_without_carrying() {
        let old: Vec<u8> = (0..=255).chain(0..3).collect();
        for difference in 0..=255u8 {
            let mut new = vec![difference; old.len()];
            add_bytes(&mut new, &old);
            assert!(new.iter().zip(&old).all(|(new, old)| *new == old.wrapping_add(difference)));
        }
    }

    #[test]
    fn damage_is_named() {
        let failure = |patch| run(patch, b"abc").unwrap_err();
        assert!(failure(patch(&[[-1, 0, 0]], b"", b"", 1)).ends_with("negative length"));
        assert!(
            failure(patch(&[[2, 0, 0]], b"ab", b"", 1)).ends_with("pass the end of the output")
        );
        assert!(
            failure(patch(&[[2, 0, 0]], b"a", b"", 2))
                .ends_with("its difference stream ends early")
        );
        assert!(
            failure(patch(&[[0, 0, i64::MAX], [1, 0, 0]], b"a", b"", 1)).ends_with("overflows")
        );
        assert!(
            failure(patch(&[], b"", b"", 1 << 40)).ends_with("more than the 100 bytes expected")
        );
    }
}
