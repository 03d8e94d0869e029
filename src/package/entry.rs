//! The content of one zip entry, always checked against its size and CRC.

use std::io::{self, BufReader, Read};
use std::ops::Deref;
use std::sync::Arc;

use flate2::bufread::DeflateDecoder;
use rawzip::{ZipArchiveEntryWayfinder, ZipFileHeaderRecord};

use super::archive::zip_error;
use super::{Error, Package};
use crate::source::{CHUNK, Source, Window, at_most};
use crate::{codec, text};

const STORED: u16 = 0;
const DEFLATED: u16 = 8;
/// Deflate cannot expand further, so a larger claim is damage.
const MAX_EXPANSION: u64 = 1032;

/// What the zip directory says of an entry.
pub struct EntryInfo {
    pub name: Box<[u8]>,
    pub crc: u32,
    /// The upper half is a Unix mode, if the writer stored one.
    #[cfg(feature = "host")]
    pub external_attributes: u32,
    method: u16,
    encrypted: bool,
    place: ZipArchiveEntryWayfinder,
}

impl EntryInfo {
    pub(super) fn from_record(record: &ZipFileHeaderRecord<'_>) -> Self {
        Self {
            name: record.file_path().as_bytes().into(),
            crc: record.crc32(),
            #[cfg(feature = "host")]
            external_attributes: record.external_attributes(),
            method: record.compression_method().as_u16(),
            encrypted: record.flags().is_encrypted(),
            place: record.wayfinder(),
        }
    }

    pub fn size(&self) -> u64 {
        self.place.uncompressed_size_hint()
    }

    pub fn compressed_size(&self) -> u64 {
        self.place.compressed_size_hint()
    }

    pub fn is_stored(&self) -> bool {
        self.method == STORED
    }

    /// Whether its CRC is worth checking before its first byte is used. Reading a larger entry twice
    /// takes too long over USB, and what such entries replace is restored by installing a good copy.
    pub fn is_quick_to_verify(&self) -> bool {
        self.compressed_size() <= 128 << 20
    }

    pub fn is_folder(&self) -> bool {
        self.name.ends_with(b"/")
    }
}

/// A handle on an entry; nothing is read until it is asked for.
#[derive(Clone)]
pub struct Entry {
    package: Package,
    index: usize,
}

impl Deref for Entry {
    type Target = EntryInfo;

    fn deref(&self) -> &EntryInfo {
        &self.package.0.entries[self.index]
    }
}

type Raw = Window<Arc<dyn Source>>;

impl Entry {
    pub(super) fn new(package: Package, index: usize) -> Self {
        Self { package, index }
    }

    /// The bytes as they lie in the zip: compressed or not, and unchecked.
    pub fn raw(&self) -> Result<Raw, Error> {
        let unsupported = |problem| Error::Unsupported { name: self.shown_name(), problem };
        if self.encrypted {
            return Err(unsupported("it is encrypted".into()));
        }
        let possible = match self.method {
            STORED => self.size() == self.compressed_size(),
            DEFLATED => self.size() / MAX_EXPANSION <= self.compressed_size(),
            other => {
                return Err(unsupported(format!(
                    "it uses zip method {other}, not store or deflate"
                )));
            }
        };
        if !possible {
            let (size, compressed) = (self.size(), self.compressed_size());
            return Err(
                self.damaged(format!("{compressed} bytes cannot hold the {size} that it claims"))
            );
        }
        let found = self.package.0.archive.get_entry(self.place);
        let found = found.map_err(|error| zip_error(error, |problem| self.damaged(problem)))?;
        let (start, _) = found.compressed_data_range();
        Window::new(self.package.source().clone(), start, self.compressed_size())
            .map_err(|_| self.damaged("it reaches past the end of the zip".into()))
    }

    /// Streams the content. The read that would deliver the last byte fails if the CRC is wrong.
    pub fn reader(&self) -> Result<impl Read + Send + use<>, Error> {
        let raw = self.raw()?;
        // Some writers call an empty entry deflated and store no stream for it.
        let decoder: Box<dyn Read + Send> = if self.is_stored() || raw.size() == 0 {
            Box::new(raw)
        } else {
            let capacity = at_most(raw.size(), CHUNK / 2);
            Box::new(DeflateDecoder::new(BufReader::with_capacity(capacity, raw)))
        };
        Ok(Checked {
            entry: self.clone(),
            decoder,
            left: self.size(),
            crc: Some(crc32fast::Hasher::new()),
        })
    }

    /// Reads it all to check the CRC.
    pub fn verify(&self) -> Result<(), Error> {
        let mut reader = self.reader()?;
        let mut buffer = vec![0; at_most(self.size(), CHUNK).max(1)];
        while reader.read(&mut buffer)? > 0 {}
        Ok(())
    }

    /// The whole content, if it is no larger than `limit`.
    pub fn read(&self, limit: usize) -> Result<Vec<u8>, Error> {
        let too_large =
            || Error::TooLarge { name: self.shown_name(), size: self.size(), limit: limit as u64 };
        if self.size() > limit as u64 {
            return Err(too_large());
        }
        let mut reader = self.reader()?;
        let mut content = Vec::new();
        content.try_reserve_exact(self.size() as usize).map_err(io::Error::from)?;
        reader.read_to_end(&mut content)?;
        Ok(content)
    }

    /// The content, checked, for reading by offset. Only a deflated entry takes memory, up to `limit`.
    pub fn source(&self, limit: usize) -> Result<Arc<dyn Source>, Error> {
        if self.is_stored() {
            self.verify()?;
            Ok(Arc::new(self.raw()?))
        } else {
            Ok(Arc::new(self.read(limit)?))
        }
    }

    pub fn shown_name(&self) -> String {
        text::show(&self.name).into_owned()
    }

    fn damaged(&self, problem: String) -> Error {
        Error::Damaged { name: self.shown_name(), problem }
    }
}

struct Checked {
    entry: Entry,
    decoder: Box<dyn Read + Send>,
    left: u64,
    /// `None` once the end has passed its check.
    crc: Option<crc32fast::Hasher>,
}

impl Checked {
    fn decode(&mut self, buffer: &mut [u8]) -> Result<usize, Error> {
        self.decoder.read(buffer).map_err(|error| {
            if codec::is_damage(&error) {
                self.entry.damaged(error.to_string())
            } else {
                Error::Io(error)
            }
        })
    }

    fn read_checked(&mut self, buffer: &mut [u8]) -> Result<usize, Error> {
        let wanted = at_most(self.left, buffer.len());
        let count = if wanted > 0 { self.decode(&mut buffer[..wanted])? } else { 0 };
        if count == 0 && wanted > 0 {
            return Err(self.entry.damaged(format!("it ends {} bytes early", self.left)));
        }
        self.left -= count as u64;
        let Some(crc) = &mut self.crc else { return Ok(0) };
        crc.update(&buffer[..count]);
        if self.left == 0 {
            let (actual, expected) = (crc.clone().finalize(), self.entry.crc);
            if actual != expected {
                return Err(self
                    .entry
                    .damaged(format!("its CRC is {actual:08x}, not {expected:08x}")));
            }
            if self.decode(&mut [0])? > 0 {
                return Err(self.entry.damaged("it is longer than the zip directory says".into()));
            }
            self.crc = None;
        }
        Ok(count)
    }
}

impl Read for Checked {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        Ok(self.read_checked(buffer)?)
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    /// Reads an entry that has these bytes as its deflate stream, and claims to hold `content`.
    fn inflate(stream: &[u8], content: &[u8]) -> Result<Vec<u8>, Error> {
        let mut zip = rawzip::ZipArchiveWriter::new(Vec::new());
        let entry = zip.new_file("a").compression_method(DEFLATED.into());
        let (mut entry, config) = entry.start().unwrap();
        entry.write_all(stream).unwrap();
        let mut checksum = config.wrap(io::sink());
        checksum.write_all(content).unwrap();
        entry.finish(checksum.finish().unwrap().1).unwrap();
        Package::new(Arc::new(zip.finish().unwrap()))?.entry(b"a")?.read(100)
    }

    #[test]
    fn only_an_empty_entry_may_lack_the_end_of_its_stream() {
        assert_eq!(inflate(b"", b"").unwrap(), b"");
        assert_eq!(inflate(b"\x01\x01\0\xfe\xffx", b"x").unwrap(), b"x");
        for stream in [&b""[..], b"\0\x01\0\xfe\xffx"] {
            assert!(matches!(inflate(stream, b"x"), Err(Error::Damaged { .. })));
        }
    }
}
