//! Zip files built field by field, so that a test can get any of them wrong.

use std::io::{Read, Write};

use flate2::Compression;
use flate2::write::DeflateEncoder;

#[derive(Clone, Default)]
pub struct Member {
    pub name: Vec<u8>,
    pub data: Vec<u8>,
    pub method: u16,
    pub flags: u16,
    pub crc: u32,
    pub size: u64,
    pub mode: u32,
    pub local_extra: Vec<u8>,
    /// Moves the place that the directory gives for it.
    pub offset_error: u64,
    pub is_unlisted: bool,
}

impl Member {
    pub fn stored(name: &str, content: &[u8]) -> Self {
        Self {
            name: name.into(),
            data: content.to_vec(),
            crc: crc32fast::hash(content),
            size: content.len() as u64,
            flags: if name.is_ascii() { 0 } else { 1 << 11 },
            ..Self::default()
        }
    }

    /// At a level that `ota` does not use, so that recompression would show.
    pub fn deflated(name: &str, content: &[u8]) -> Self {
        let mut encoder = DeflateEncoder::new(Vec::new(), Compression::fast());
        encoder.write_all(content).unwrap();
        Self { data: encoder.finish().unwrap(), method: 8, ..Self::stored(name, content) }
    }
}

#[derive(Clone, Default)]
pub struct Zip {
    pub members: Vec<Member>,
    pub zip64: bool,
    pub data_descriptors: bool,
    pub comment: Vec<u8>,
}

#[derive(Default)]
struct Bytes(Vec<u8>);

impl Bytes {
    fn put(&mut self, bytes: &[u8]) -> &mut Self {
        self.0.extend(bytes);
        self
    }

    fn numbers(&mut self, width: usize, numbers: &[u64]) -> &mut Self {
        self.0
            .extend(numbers.iter().flat_map(|number| number.to_le_bytes().into_iter().take(width)));
        self
    }

    fn len(&self) -> u64 {
        self.0.len() as u64
    }
}

impl Zip {
    pub fn new(members: impl Into<Vec<Member>>) -> Self {
        Self { members: members.into(), ..Self::default() }
    }

    pub fn of(files: &[(&str, &[u8])]) -> Self {
        Self::new(
            files.iter().map(|(name, content)| Member::stored(name, content)).collect::<Vec<_>>(),
        )
    }

    pub fn bytes(&self) -> Vec<u8> {
        let (mut zip, mut directory) = (Bytes::default(), Bytes::default());
        let narrow = |number| if self.zip64 { u64::MAX } else { number };
        for member in &self.members {
            let flags = u64::from(member.flags) | if self.data_descriptors { 8 } else { 0 };
            let start = [45, flags, member.method.into(), 0, 0x21];
            let (packed, offset) = (member.data.len() as u64, zip.len() + member.offset_error);
            let sums = [member.crc.into(), packed, member.size];
            let name_len = member.name.len() as u64;

            zip.put(b"PK\x03\x04").numbers(2, &start);
            zip.numbers(4, &if self.data_descriptors { [0; 3] } else { sums });
            zip.numbers(2, &[name_len, member.local_extra.len() as u64]);
            zip.put(&member.name).put(&member.local_extra).put(&member.data);
            if self.data_descriptors {
                zip.put(b"PK\x07\x08").numbers(4, &sums);
            }

            if member.is_unlisted {
                continue;
            }
            let mut extra = Bytes::default();
            if self.zip64 {
                extra.numbers(2, &[1, 24]).numbers(8, &[member.size, packed, offset]);
            }
            directory.put(b"PK\x01\x02").numbers(2, &[0x32d]).numbers(2, &start);
            directory.numbers(4, &[sums[0], narrow(packed), narrow(member.size)]);
            directory.numbers(2, &[name_len, extra.len(), 0, 0, 0]);
            directory.numbers(4, &[u64::from(member.mode) << 16, narrow(offset)]);
            directory.put(&member.name).put(&extra.0);
        }
        let listed = self.members.iter().filter(|member| !member.is_unlisted);
        let (count, size, offset) = (listed.count() as u64, directory.len(), zip.len());
        zip.put(&directory.0);
        if self.zip64 {
            zip.put(b"PK\x06\x06").numbers(8, &[44]).numbers(2, &[45, 45, 0, 0, 0, 0]);
            zip.numbers(8, &[count, count, size, offset]);
            zip.put(b"PK\x06\x07").numbers(4, &[0]).numbers(8, &[offset + size]).numbers(4, &[1]);
        }
        zip.put(b"PK\x05\x06").numbers(2, &[0, 0, narrow(count), narrow(count)]);
        zip.numbers(4, &[narrow(size), narrow(offset)]).numbers(2, &[self.comment.len() as u64]);
        zip.put(&self.comment);
        zip.0
    }

    /// The members as they lie in a zip, still compressed.
    pub fn parse(bytes: &[u8]) -> Self {
        let archive = rawzip::ZipArchive::from_slice(bytes).unwrap();
        let members = archive.entries().map(Result::unwrap).map(|record| Member {
            name: record.file_path().as_bytes().to_vec(),
            data: archive.get_entry(record.wayfinder()).unwrap().data().to_vec(),
            method: record.compression_method().as_u16(),
            crc: record.crc32(),
            size: record.uncompressed_size_hint(),
            mode: record.external_attributes() >> 16,
            ..Member::default()
        });
        Self::new(members.collect::<Vec<_>>())
    }

    pub fn member(&self, name: &str) -> Option<&Member> {
        self.members.iter().find(|member| member.name == name.as_bytes())
    }

    pub fn content(&self, name: &str) -> Vec<u8> {
        let member = self.member(name).unwrap_or_else(|| panic!("no entry {name}"));
        if member.method == 0 {
            return member.data.clone();
        }
        let mut content = Vec::new();
        flate2::read::DeflateDecoder::new(&member.data[..]).read_to_end(&mut content).unwrap();
        content
    }
}
