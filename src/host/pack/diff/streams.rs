//! Finding the deflate streams of zip entries and gzip files, wherever they lie in some data.

use std::io::{self, Read, Write};
use std::ops::Range;

use flate2::{Decompress, FlushDecompress, Status};

use crate::patch::zlib::{Deflater, Parameters};

const ZIP_ENTRY: &[u8] = b"PK\x03\x04";
const GZIP: &[u8] = b"\x1f\x8b\x08";
/// A stock updater holds the inflated source and target of a stream in memory at once.
const MAX_INFLATED: u64 = 32 << 20;

pub struct Stream<'a> {
    /// The zip entry's name; `None` in a gzip file.
    pub name: Option<&'a [u8]>,
    pub place: Range<usize>,
    pub packed: &'a [u8],
    pub inflated_size: u64,
}

impl Stream<'_> {
    pub fn inflate(&self) -> io::Result<Vec<u8>> {
        let mut inflated = Vec::with_capacity(self.inflated_size as usize);
        flate2::bufread::DeflateDecoder::new(self.packed).read_to_end(&mut inflated)?;
        Ok(inflated)
    }

    /// The settings that turn `inflated` into this very stream, if Android's tools could have.
    pub fn parameters(&self, inflated: &[u8]) -> io::Result<Option<Parameters>> {
        for level in [6, 9] {
            if deflate(inflated, level)? == self.packed {
                return Ok(Some(parameters(level)));
            }
        }
        Ok(None)
    }
}

pub fn starts_archive(data: &[u8]) -> bool {
    data.starts_with(ZIP_ENTRY) || data.starts_with(GZIP)
}

/// Raw deflate by classic zlib, which gives the same bytes on every machine.
pub fn deflate(data: &[u8], level: i32) -> io::Result<Vec<u8>> {
    let mut packed = Vec::new();
    let mut deflater = Deflater::new(&mut packed, parameters(level))?;
    deflater.write_all(data)?;
    deflater.finish()?;
    Ok(packed)
}

fn parameters(level: i32) -> Parameters {
    Parameters { level, method: 8, window_bits: -15, memory_level: 8, strategy: 0 }
}

/// The complete streams, in order. No directory is read, so `data` may be any part of an image.
pub fn find(data: &[u8]) -> Vec<Stream<'_>> {
    let mut streams = Vec::new();
    let mut scratch = vec![0; 64 << 10];
    let mut at = 0;
    while let Some(skipped) = memchr::memchr2(ZIP_ENTRY[0], GZIP[0], &data[at..]) {
        at += skipped;
        let stream = after_header(&data[at..]).and_then(|(name, rest)| {
            let (size, inflated_size) = measure(rest, &mut scratch)?;
            let start = data.len() - rest.len();
            Some(Stream { name, place: start..start + size, packed: &rest[..size], inflated_size })
        });
        at = stream.as_ref().map_or(at + 1, |stream| stream.place.end);
        streams.extend(stream);
    }
    streams
}

fn after_header(data: &[u8]) -> Option<(Option<&[u8]>, &[u8])> {
    if data.starts_with(ZIP_ENTRY) {
        const DEFLATED: usize = 8;
        let (name, rest) = data.get(30..)?.split_at_checked(u16_at(data, 26)?)?;
        let rest = rest.get(u16_at(data, 28)?..)?;
        return (u16_at(data, 8)? == DEFLATED).then_some((Some(name), rest));
    }
    const HEADER_CRC: u8 = 2;
    const EXTRA: u8 = 4;
    const NAME: u8 = 8;
    const COMMENT: u8 = 16;
    let flags = *data.strip_prefix(GZIP)?.first().filter(|&&flags| flags < 32)?;
    let mut rest = data.get(10..)?;
    if flags & EXTRA != 0 {
        rest = rest.get(2 + u16_at(rest, 0)?..)?;
    }
    for text in [NAME, COMMENT] {
        if flags & text != 0 {
            rest = crate::text::split_once(rest, 0)?.1;
        }
    }
    Some((None, rest.get(usize::from(flags & HEADER_CRC)..)?))
}

fn u16_at(data: &[u8], offset: usize) -> Option<usize> {
    Some(u16::from_le_bytes(*data.get(offset..)?.first_chunk()?).into())
}

/// The packed and the inflated size of the stream that `data` starts with.
fn measure(data: &[u8], scratch: &mut [u8]) -> Option<(usize, u64)> {
    let mut inflater = Decompress::new(false);
    loop {
        let before = (inflater.total_in(), inflater.total_out());
        let input = &data[before.0 as usize..];
        let status = inflater.decompress(input, scratch, FlushDecompress::None).ok()?;
        let (read, made) = (inflater.total_in(), inflater.total_out());
        if made > MAX_INFLATED || (read, made) == before {
            return None;
        }
        if status == Status::StreamEnd {
            return (made > 0).then_some((read as usize, made));
        }
    }
}
