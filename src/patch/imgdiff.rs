//! IMGDIFF2: bsdiff patches for the chunks of a file, some of them inflated first.

use std::io::{self, BufReader, Read, Write};

use flate2::bufread::DeflateDecoder;

use super::bsdiff;
use super::format::{Patch, PatchError};
use super::zlib::{Deflater, Parameters};
use crate::source::{Source, Window};

pub(super) const MAGIC: &[u8; 8] = b"IMGDIFF2";
/// An inflated source is held in memory, and the largest in real packages is a tenth of this.
const MAX_INFLATED: u64 = 1 << 30;
const BONUS_CHUNK: u32 = 1;

/// A slice of the source, and the bsdiff patch for it.
struct Slice {
    start: u64,
    len: u64,
    patch_offset: u64,
}

enum Chunk {
    Normal(Slice),
    Deflate { slice: Slice, inflated_source: u64, inflated_target: u64, parameters: Parameters },
    Raw { offset: u64, len: u64 },
}

pub(super) fn apply(
    patch: Patch<'_>,
    source: &dyn Source,
    output: &mut dyn Write,
) -> Result<(), PatchError> {
    let (mut records, count) = Records::open(patch.data)?;
    for index in 0..count {
        let bonus = if index == BONUS_CHUNK { patch.bonus } else { &[] };
        let result = records
            .next()
            .and_then(|chunk| apply_chunk(chunk, Patch { bonus, ..patch }, source, output));
        result.map_err(|error| match error {
            PatchError::Damaged(problem) => {
                PatchError::Damaged(format!("chunk {index}: {problem}"))
            }
            other => other,
        })?;
    }
    Ok(())
}

/// Whether this is an imgdiff patch with a deflate chunk.
pub(super) fn recompresses(patch: &dyn Source) -> bool {
    Records::open(patch).is_ok_and(|(mut records, count)| {
        (0..count)
            .map_while(|_| records.next().ok())
            .any(|chunk| matches!(chunk, Chunk::Deflate { .. }))
    })
}

fn apply_chunk(
    chunk: Chunk,
    patch: Patch<'_>,
    source: &dyn Source,
    output: &mut dyn Write,
) -> Result<(), PatchError> {
    match chunk {
        Chunk::Raw { offset, len } => {
            io::copy(&mut Window::new(patch.data, offset, len)?, output)?;
        }
        Chunk::Normal(slice) => {
            bsdiff::apply(slice.patch(patch.data)?, &slice.of(source)?, patch.limit, output)?;
        }
        Chunk::Deflate { slice, inflated_source, inflated_target, parameters } => {
            if inflated_source.max(inflated_target) > MAX_INFLATED {
                return Err(PatchError::Damaged(format!(
                    "it inflates to more than the limit of {MAX_INFLATED} bytes"
                )));
            }
            let inflated = inflate(slice.of(source)?, inflated_source, patch.bonus)?;
            let mut deflater = Deflater::new(output, parameters)
                .map_err(|error| PatchError::reading("its compression", error))?;
            let made =
                bsdiff::apply(slice.patch(patch.data)?, &inflated, inflated_target, &mut deflater)?;
            if made != inflated_target {
                return Err(PatchError::Damaged(format!(
                    "it makes {made} inflated bytes, not {inflated_target}"
                )));
            }
            deflater.finish()?;
        }
    }
    Ok(())
}

fn inflate(
    deflated: Window<&dyn Source>,
    expected: u64,
    bonus: &[u8],
) -> Result<Vec<u8>, PatchError> {
    let mut inflated = Vec::new();
    if expected == 0 {
        return Ok(inflated);
    }
    // Memory follows what the slice can really hold, not what the patch claims.
    let possible = deflated.size().saturating_mul(1032).saturating_add(bonus.len() as u64);
    inflated.try_reserve_exact(expected.min(possible) as usize + 1).map_err(io::Error::from)?;
    DeflateDecoder::new(BufReader::with_capacity(32 << 10, deflated))
        .take(expected + 1)
        .read_to_end(&mut inflated)
        .map_err(|error| PatchError::reading("the deflated source", error))?;
    inflated.extend_from_slice(bonus);
    match inflated.len() as u64 {
        actual if actual == expected => Ok(inflated),
        actual if actual > expected => {
            Err(PatchError::Damaged(format!("its source inflates to more than {expected} bytes")))
        }
        actual => Err(PatchError::Damaged(format!(
            "its source inflates to {actual} bytes, not {expected}; a bonus file may be missing"
        ))),
    }
}

impl Slice {
    fn of<'a>(&self, source: &'a dyn Source) -> Result<Window<&'a dyn Source>, PatchError> {
        let Self { start, len, .. } = *self;
        Window::new(source, start, len).map_err(|_| {
            PatchError::Damaged(format!(
                "it wants {len} bytes at {start} of a source of {}",
                source.size()
            ))
        })
    }

    fn patch<'a>(&self, data: &'a dyn Source) -> Result<Window<&'a dyn Source>, PatchError> {
        let offset = self.patch_offset;
        Window::new(data, offset, data.size().saturating_sub(offset))
            .map_err(|_| PatchError::Damaged(format!("its patch at {offset} lies past the end")))
    }
}

struct Records<'a> {
    data: &'a dyn Source,
    offset: u64,
}

impl<'a> Records<'a> {
    /// Also gives the number of chunks.
    fn open(data: &'a dyn Source) -> Result<(Self, u32), PatchError> {
        let mut records = Self { data, offset: 0 };
        let magic = records.bytes()?;
        if magic != *MAGIC {
            return Err(super::format::unknown_format(&magic));
        }
        let count = u32::from_le_bytes(records.bytes()?);
        Ok((records, count))
    }

    fn next(&mut self) -> Result<Chunk, PatchError> {
        match self.int()? {
            0 => Ok(Chunk::Normal(self.slice()?)),
            2 => Ok(Chunk::Deflate {
                slice: self.slice()?,
                inflated_source: self.long()?,
                inflated_target: self.long()?,
                parameters: Parameters {
                    level: self.int()?,
                    method: self.int()?,
                    window_bits: self.int()?,
                    memory_level: self.int()?,
                    strategy: self.int()?,
                },
            }),
            3 => {
                let len = u64::from(u32::from_le_bytes(self.bytes()?));
                let offset = self.offset;
                self.offset += len;
                if self.offset > self.data.size() {
                    return Err(PatchError::Damaged("its raw bytes end early".into()));
                }
                Ok(Chunk::Raw { offset, len })
            }
            other => Err(PatchError::Damaged(format!("it has the unknown type {other}"))),
        }
    }

    fn slice(&mut self) -> Result<Slice, PatchError> {
        Ok(Slice { start: self.long()?, len: self.long()?, patch_offset: self.long()? })
    }

    fn int(&mut self) -> Result<i32, PatchError> {
        self.bytes().map(i32::from_le_bytes)
    }

    /// A negative number reads as a huge one, which every use refuses.
    fn long(&mut self) -> Result<u64, PatchError> {
        self.bytes().map(u64::from_le_bytes)
    }

    fn bytes<const N: usize>(&mut self) -> Result<[u8; N], PatchError> {
        let mut bytes = [0; N];
        Window::all(self.data)
            .read_exact_at(&mut bytes, self.offset)
            .map_err(|error| PatchError::reading("its chunk table", error))?;
        self.offset += N as u64;
        Ok(bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A raw chunk, then a deflate chunk that copies its inflated source of `size` bytes.
    fn copying_patch(source: &[u8], size: u64) -> Vec<u8> {
        let longs = [0, source.len() as u64, 86, size, size].map(u64::to_le_bytes);
        let ints = [6, 8, -15, 8, 0].map(i32::to_le_bytes);
        let copy =
            bsdiff::tests::patch(&[[size as i64, 0, 0]], &vec![0; size as usize], b"", size as i64);
        [
            MAGIC,
            &b"\x02\0\0\0\x03\0\0\0\x02\0\0\0gz\x02\0\0\0"[..],
            longs.as_flattened(),
            ints.as_flattened(),
            &copy,
        ]
        .concat()
    }

    #[test]
    fn the_bonus_extends_the_second_chunk() {
        let source = b"\x01\x03\0\xfc\xffram".to_vec();
        let data = copying_patch(&source, 7);
        let mut output = Vec::new();
        apply(Patch { data: &data, bonus: b"disk", limit: 100 }, &source, &mut output).unwrap();
        let inflated =
            io::read_to_string(DeflateDecoder::new(output.strip_prefix(b"gz").unwrap())).unwrap();
        assert_eq!(inflated, "ramdisk");
        assert!(recompresses(&data));

        let error =
            apply(Patch { data: &data, bonus: b"", limit: 100 }, &source, &mut output).unwrap_err();
        assert!(
            error.to_string().contains("chunk 1: its source inflates to 3 bytes, not 7"),
            "{error}"
        );
    }
}
