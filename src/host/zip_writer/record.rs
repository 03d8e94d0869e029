//! The headers of a zip file.

use super::Method;
use crate::package::Entry;

/// In a 32-bit field, says that the number is in a zip64 field.
const SEE_ZIP64: u64 = 0xffff_ffff;
const VERSION_DEFLATE: u16 = 20;
const VERSION_ZIP64: u16 = 45;
const MADE_ON_UNIX: u16 = 3 << 8;
const FLAG_UTF8: u16 = 1 << 11;
/// 2009-01-01, the date that Android's signer gives every entry.
const DATE: u16 = (2009 - 1980) << 9 | 1 << 5 | 1;
const REGULAR_FILE: u32 = 0o100644 << 16;
const EXTRA_ZIP64: u16 = 1;
/// The field that Android's tools align entries with.
const EXTRA_PADDING: u16 = 0xd935;

pub struct Record {
    pub name: Box<[u8]>,
    pub crc: u32,
    pub compressed_size: u64,
    /// Of the local header.
    pub offset: u64,
    method: Method,
    size: u64,
    attributes: u32,
    /// Fixed at the start, so that the local header keeps its length.
    wide_sizes: bool,
    padding: Vec<u8>,
}

macro_rules! little_endian {
    ($($field:expr),* $(,)?) => { [$(&$field.to_le_bytes()[..]),*].concat() };
}

impl Record {
    pub fn new(name: &[u8], method: Method, size: u64, compressed_size: u64, crc: u32) -> Self {
        Self {
            name: name.into(),
            crc,
            compressed_size,
            offset: 0,
            method,
            size,
            attributes: if name.ends_with(b"/") { 0o040755 << 16 } else { REGULAR_FILE },
            wide_sizes: size.max(compressed_size) >= SEE_ZIP64,
            padding: Vec::new(),
        }
    }

    pub fn like(name: &[u8], entry: &Entry) -> Self {
        let method = if entry.is_stored() { Method::Store } else { Method::Deflate };
        let mut record = Self::new(name, method, entry.size(), entry.compressed_size(), entry.crc);
        if entry.external_attributes >> 16 != 0 {
            record.attributes = entry.external_attributes;
        }
        record
    }

    /// Makes the local header `len` bytes long, if an extra field can do that.
    pub fn pad_header(&mut self, len: u64) {
        let missing = len.saturating_sub(self.local_header().len() as u64);
        if missing < 0xff00 {
            // Readers skip a remainder that is too short to be a field.
            self.padding = match (missing as usize).checked_sub(4) {
                Some(content) => extra_field(EXTRA_PADDING, &vec![0; content]),
                None => vec![0; missing as usize],
            };
        }
    }

    pub fn local_header(&self) -> Vec<u8> {
        let extra = [&self.zip64_field(None)[..], &self.padding].concat();
        [b"PK\x03\x04", &self.shared_fields(&extra)[..], &self.name, &extra].concat()
    }

    fn directory_header(&self) -> Vec<u8> {
        let extra = self.zip64_field(Some(self.offset).filter(|&offset| offset >= SEE_ZIP64));
        let (comment_len, disk, internal_attributes) = (0u16, 0u16, 0u16);
        let rest = little_endian![
            comment_len,
            disk,
            internal_attributes,
            self.attributes,
            narrow(self.offset)
        ];
        let made_by = (MADE_ON_UNIX | self.version()).to_le_bytes();
        [b"PK\x01\x02", &made_by[..], &self.shared_fields(&extra), &rest, &self.name, &extra]
            .concat()
    }

    fn version(&self) -> u16 {
        if self.wide_sizes || self.offset >= SEE_ZIP64 { VERSION_ZIP64 } else { VERSION_DEFLATE }
    }

    fn shared_fields(&self, extra: &[u8]) -> Vec<u8> {
        let is_utf8 = !self.name.is_ascii() && str::from_utf8(&self.name).is_ok();
        let flags = if is_utf8 { FLAG_UTF8 } else { 0 };
        let method: u16 = if self.method == Method::Store { 0 } else { 8 };
        let size = |size| narrow(if self.wide_sizes { SEE_ZIP64 } else { size });
        let midnight = 0u16;
        little_endian![
            self.version(),
            flags,
            method,
            midnight,
            DATE,
            self.crc,
            size(self.compressed_size),
            size(self.size),
            (self.name.len() as u16),
            (extra.len() as u16),
        ]
    }

    fn zip64_field(&self, offset: Option<u64>) -> Vec<u8> {
        let sizes = self.wide_sizes.then_some([self.size, self.compressed_size]);
        let numbers = sizes.into_iter().flatten().chain(offset);
        let content: Vec<u8> = numbers.flat_map(u64::to_le_bytes).collect();
        if content.is_empty() { content } else { extra_field(EXTRA_ZIP64, &content) }
    }
}

fn extra_field(id: u16, content: &[u8]) -> Vec<u8> {
    [&little_endian![id, (content.len() as u16)], content].concat()
}

fn narrow(number: u64) -> u32 {
    number.min(SEE_ZIP64) as u32
}

/// The central directory that starts at `offset`, and the end records with an empty comment.
pub fn directory(records: &[Record], offset: u64) -> Vec<u8> {
    let mut bytes: Vec<u8> = records.iter().flat_map(Record::directory_header).collect();
    let (count, size) = (records.len() as u64, bytes.len() as u64);
    if count >= 0xffff || size >= SEE_ZIP64 || offset >= SEE_ZIP64 {
        let (rest_of_record, disk, disks) = (44u64, 0u32, 1u32);
        bytes.extend(b"PK\x06\x06");
        bytes.extend(little_endian![rest_of_record, (MADE_ON_UNIX | VERSION_ZIP64), VERSION_ZIP64]);
        bytes.extend(little_endian![disk, disk, count, count, size, offset]);
        bytes.extend(b"PK\x06\x07");
        bytes.extend(little_endian![disk, (offset + size), disks]);
    }
    let (disk, count, comment_len) = (0u16, count.min(0xffff) as u16, 0u16);
    bytes.extend(b"PK\x05\x06");
    bytes.extend(little_endian![disk, disk, count, count, narrow(size), narrow(offset)]);
    bytes.extend(comment_len.to_le_bytes());
    bytes
}
