//! Writing zip files that the oldest recovery can read.
//!
//! The same calls give the same bytes. There are no data descriptors, and zip64 appears
//! only where a number does not fit.

mod record;

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, BufWriter, Read, Seek, SeekFrom, Write};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use flate2::write::DeflateEncoder;
use flate2::{Compression, CrcReader};

use super::input_file;
use super::output_file::OutputFile;
use crate::device::linux::LocalFile;
use crate::package::{Entry, Package};
use crate::source::{CHUNK, Source, Window, for_each_chunk};
use crate::text;
use record::Record;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    Store,
    Deflate,
}

/// The content of an entry, compressed ahead of time and on any thread.
pub struct Packed {
    method: Method,
    size: u64,
    crc: u32,
    data: Vec<u8>,
}

impl Packed {
    /// Deflates `content`, unless that makes it no smaller.
    pub fn new(content: &[u8]) -> Self {
        let mut encoder = DeflateEncoder::new(Vec::new(), Compression::best());
        let (method, data) = match encoder.write_all(content).and_then(|()| encoder.finish()) {
            Ok(deflated) if deflated.len() < content.len() => (Method::Deflate, deflated),
            _ => (Method::Store, content.to_vec()),
        };
        Self { method, size: content.len() as u64, crc: crc32fast::hash(content), data }
    }
}

/// A zip file in the making. Nothing appears at its path until it is finished.
pub struct ZipWriter {
    output: OutputFile,
    file: BufWriter<File>,
    /// Where the next entry starts.
    end: u64,
    records: Vec<Record>,
    names: BTreeSet<Box<[u8]>>,
}

impl ZipWriter {
    /// It replaces only a zip, so that a slip of the hand costs no key or image.
    pub fn create(path: &Path) -> Result<Self> {
        let output = OutputFile::new(path, 0o666)?;
        let old = input_file::start(path, 4).unwrap_or_default();
        ensure!(
            old.is_empty() || input_file::is_meant_as_zip(output.path(), &old),
            "{} exists and is not a zip, so it is not replaced",
            path.display()
        );
        Self::new(output)
    }

    /// A zip that is only read back, through [`Self::snapshot`].
    pub fn scratch() -> Result<Self> {
        Self::new(OutputFile::scratch()?)
    }

    fn new(output: OutputFile) -> Result<Self> {
        let file = BufWriter::with_capacity(CHUNK, output.file().try_clone()?);
        Ok(Self { output, file, end: 0, records: Vec::new(), names: BTreeSet::new() })
    }

    pub fn contains(&self, name: &[u8]) -> bool {
        self.names.contains(name)
    }

    /// Streams an entry, which must have exactly `size` bytes.
    pub fn add(
        &mut self,
        name: &[u8],
        method: Method,
        size: u64,
        content: impl Read,
    ) -> Result<()> {
        // The header must leave room for zip64 before the compressed size is known.
        let most = if method == Method::Store { size } else { size.saturating_add(size / 256) };
        self.append(Record::new(name, method, size, most, 0), |file, record| {
            let mut content = CrcReader::new(content.take(size.saturating_add(1)));
            let (read, written) = match method {
                Method::Store => io::copy(&mut content, file).map(|count| (count, count))?,
                Method::Deflate => {
                    let mut encoder = DeflateEncoder::new(file, Compression::best());
                    let read = copy_in_whole_chunks(&mut content, &mut encoder)?;
                    encoder.try_finish()?;
                    (read, encoder.total_out())
                }
            };
            ensure!(read == size, "its size changed from {size} bytes while it was read");
            record.compressed_size = written;
            record.crc = content.crc().sum();
            Ok(())
        })
    }

    pub fn add_bytes(&mut self, name: &[u8], content: &[u8]) -> Result<()> {
        self.add_packed(name, &Packed::new(content))
    }

    pub fn add_packed(&mut self, name: &[u8], packed: &Packed) -> Result<()> {
        let Packed { method, size, crc, data } = packed;
        self.append_raw(Record::new(name, *method, *size, data.size(), *crc), data)
    }

    /// Copies an entry of another zip without recompressing or checking it.
    pub fn copy(&mut self, entry: &Entry) -> Result<()> {
        self.copy_as(&entry.name, entry)
    }

    pub fn copy_as(&mut self, name: &[u8], entry: &Entry) -> Result<()> {
        self.append_raw(Record::like(name, entry), &entry.raw()?)
    }

    /// Like [`Self::copy`], and starts the content at `offset` if padding can reach it.
    pub fn copy_to(&mut self, entry: &Entry, offset: u64) -> Result<()> {
        let mut record = Record::like(&entry.name, entry);
        record.pad_header(offset.saturating_sub(self.end));
        self.append_raw(record, &entry.raw()?)
    }

    /// The zip as it stands, for reading back. It is valid until the next entry is added.
    pub fn snapshot(&mut self) -> Result<Package> {
        let directory = record::directory(&self.records, self.end);
        self.write_tail(self.end, &directory)?;
        Ok(Package::new(Arc::new(LocalFile::new(self.output.file().try_clone()?)?))?)
    }

    pub fn finish(self) -> Result<()> {
        self.finish_with_comment(|_| Ok(Vec::new()))
    }

    /// `comment` is given the whole zip up to, but without, the comment's length.
    pub fn finish_with_comment(
        mut self,
        comment: impl FnOnce(&dyn Source) -> Result<Vec<u8>>,
    ) -> Result<()> {
        let zip = self.snapshot()?.source().clone();
        let length_offset = zip.size() - 2;
        let comment = comment(&Window::new(zip, 0, length_offset)?)?;
        let length = u16::try_from(comment.len()).context("the zip comment is too long")?;
        self.write_tail(length_offset, &[&length.to_le_bytes(), &comment[..]].concat())?;
        self.output.replace()
    }

    fn append_raw(&mut self, record: Record, data: &dyn Source) -> Result<()> {
        self.append(record, |file, _| Ok(for_each_chunk(data, |chunk| file.write_all(chunk))?))
    }

    /// `content` may correct the record, and then the header is written again.
    fn append(
        &mut self,
        mut record: Record,
        content: impl FnOnce(&mut BufWriter<File>, &mut Record) -> Result<()>,
    ) -> Result<()> {
        let name = text::excerpt(&record.name);
        let write = || {
            ensure!((1..=0xffff).contains(&record.name.len()), "its name is empty or too long");
            ensure!(self.names.insert(record.name.clone()), "that name is already there");
            record.offset = self.end;
            let draft = record.local_header();
            self.file.seek(SeekFrom::Start(self.end))?;
            self.file.write_all(&draft)?;
            content(&mut self.file, &mut record)?;
            let header = record.local_header();
            if header != draft {
                self.file.seek(SeekFrom::Start(self.end))?;
                self.file.write_all(&header)?;
            }
            self.end += header.len() as u64 + record.compressed_size;
            self.records.push(record);
            Ok(())
        };
        write().with_context(|| format!("cannot add \"{name}\" to {}", self.output))
    }

    fn write_tail(&mut self, offset: u64, tail: &[u8]) -> Result<()> {
        let mut write = || {
            self.file.seek(SeekFrom::Start(offset))?;
            self.file.write_all(tail)?;
            self.file.flush()?;
            self.file.get_ref().set_len(offset + tail.len() as u64)
        };
        write().with_context(|| format!("cannot write {}", self.output))
    }
}

/// Deflate's output may depend on how its input is cut, so short reads must not reach it.
fn copy_in_whole_chunks(from: &mut impl Read, to: &mut impl Write) -> io::Result<u64> {
    let mut chunk = Vec::new();
    let mut total = 0;
    while from.by_ref().take(CHUNK as u64).read_to_end(&mut chunk)? > 0 {
        to.write_all(&chunk)?;
        total += chunk.len() as u64;
        chunk.clear();
    }
    Ok(total)
}

#[cfg(test)]
mod tests;
