//! The stream of bytes that `new` commands write.

use std::io::{self, BufReader, Read};

use super::Error;
use crate::codec;
use crate::package::{self, Entry};

type Raw = BufReader<Box<dyn Read + Send>>;

enum Decoder {
    Plain(Raw),
    Brotli(Box<brotli_decompressor::Decompressor<Raw>>),
    Xz(Box<lzma_rust2::XzReader<Raw>>),
}

/// Gives exactly the bytes that the list takes. The last read fails if the entry's CRC is wrong.
pub struct NewData {
    decoder: Decoder,
    name: String,
    needed: u64,
    given: u64,
}

impl NewData {
    pub fn open(entry: &Entry, needed: u64) -> Result<Self, Error> {
        let raw: Raw = BufReader::new(Box::new(entry.reader()?));
        let name = entry.shown_name();
        let decoder = if name.ends_with(".br") {
            Decoder::Brotli(Box::new(codec::brotli(raw)))
        } else if name.ends_with(".xz") {
            Decoder::Xz(Box::new(codec::xz(raw)))
        } else if entry.size() < needed {
            return Err(Error::ShortNewData { name, size: entry.size(), needed });
        } else {
            Decoder::Plain(raw)
        };
        Ok(Self { decoder, name, needed, given: 0 })
    }

    fn decode(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let result = match &mut self.decoder {
            Decoder::Plain(raw) => raw.read(buffer),
            Decoder::Brotli(decoder) => decoder.read(buffer),
            Decoder::Xz(decoder) => decoder.read(buffer),
        };
        let damaged = |problem| package::Error::Damaged { name: self.name.clone(), problem }.into();
        match result {
            Err(error) if codec::is_damage(&error) => {
                Err(damaged(format!("it does not decompress: {error}")))
            }
            Ok(0) => Err(damaged(format!(
                "it holds {} bytes, but the list takes {}",
                self.given, self.needed
            ))),
            other => other,
        }
    }

    /// Surplus is ignored, but the CRC covers it.
    fn read_to_the_crc(&mut self) -> io::Result<()> {
        let raw = match &mut self.decoder {
            Decoder::Plain(raw) => raw,
            Decoder::Brotli(decoder) => decoder.get_mut(),
            Decoder::Xz(decoder) => decoder.inner_mut(),
        };
        io::copy(raw, &mut io::sink()).map(drop)
    }
}

impl Read for NewData {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let wanted = crate::source::at_most(self.needed - self.given, buffer.len());
        if wanted == 0 {
            return Ok(0);
        }
        let count = self.decode(&mut buffer[..wanted])?;
        self.given += count as u64;
        if self.given == self.needed {
            self.read_to_the_crc()?;
        }
        Ok(count)
    }
}
