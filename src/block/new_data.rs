//! The stream of bytes that `new` commands write.

use std::io::{self, BufReader, Read};

use super::Error;
use crate::package::{self, Entry};
use crate::{codec, device};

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
            Err(error) if blames_the_stream(&error) => {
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

/// The xz decoder reports damage under any kind of error, so this goes by where the error came from.
fn blames_the_stream(error: &io::Error) -> bool {
    let is_passed_on = error.raw_os_error().is_some()
        || error.get_ref().is_some_and(|it| it.is::<package::Error>() || it.is::<device::Error>());
    !is_passed_on && error.kind() != io::ErrorKind::OutOfMemory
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

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::sync::Arc;

    use super::*;
    use crate::hash::from_hex;
    use crate::package::Package;

    /// 800 bytes of numbers.
    const XZ: &str = "fd377a585a0000016922de36020021010c0000008f98419ce0031f00245d0018080286490fb87cad\
        f6ea2ae90c6993503ed3af120a560f45affad8f73f9a7b597e93800014168f3d00013ca006000000\
        41d3a1e53e300d8b020000000001595a";

    fn decode(stream: &[u8]) -> io::Result<Vec<u8>> {
        let mut zip = rawzip::ZipArchiveWriter::new(Vec::new());
        let (mut entry, config) = zip.new_file("new.xz").start().unwrap();
        let mut content = config.wrap(&mut entry);
        content.write_all(stream).unwrap();
        let (_, descriptor) = content.finish().unwrap();
        entry.finish(descriptor).unwrap();
        let entry = Package::new(Arc::new(zip.finish().unwrap()))?.entry(b"new.xz")?;
        let mut data = Vec::new();
        NewData::open(&entry, 800).unwrap().read_to_end(&mut data).map(|_| data)
    }

    #[test]
    fn every_refusal_of_an_xz_stream_names_the_entry() {
        let good = from_hex(XZ.as_bytes()).unwrap();
        assert!(decode(&good).unwrap().starts_with(b"0 1 2 "));
        let damaged = (0..8 * good.len()).map(|bit| {
            let mut stream = good.clone();
            stream[bit / 8] ^= 1 << (bit % 8);
            stream
        });
        let errors: Vec<_> = damaged.filter_map(|stream| decode(&stream).err()).collect();
        assert!(!errors.is_empty());
        for error in errors {
            assert!(error.to_string().contains("\"new.xz\" is damaged"), "{error}");
        }
    }
}
