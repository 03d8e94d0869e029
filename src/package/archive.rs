//! The zip directory: which entries a package has, and where they are.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use rawzip::{ErrorKind, ZipArchive, ZipLocator};

use super::{Entry, EntryInfo, Error, block_map};
use crate::device::{Device, Open};
use crate::source::{Source, at_most};
use crate::text;

/// The largest real packages have some 10,000.
const MAX_ENTRIES: u64 = 250_000;
const MAX_NAME_BYTES: usize = 24 << 20;
/// Holds a directory record with the longest name, extra field and comment.
const RECORD_BUFFER: usize = 46 + 3 * 0xffff;
/// The end record, the longest comment, and room for junk that a download added.
const END_SEARCH: u64 = 1 << 17;

/// An open zip file. Cloning it is cheap.
#[derive(Clone)]
pub struct Package(pub(super) Arc<Directory>);

pub(super) struct Directory {
    pub archive: ZipArchive<Reader>,
    /// Sorted by name, with no name twice.
    pub entries: Vec<EntryInfo>,
    #[cfg_attr(not(feature = "host"), expect(dead_code, reason = "only `ota` reports them"))]
    duplicates: Vec<Box<[u8]>>,
}

impl Package {
    /// Opens a file of the device, or with `@` in front, the package that a block map locates.
    pub fn open(device: &dyn Device, location: &Path) -> Result<Self, Error> {
        Self::new(Self::locate(device, location)?)
    }

    /// Opens a file of the workstation.
    #[cfg(feature = "host")]
    pub fn open_local(path: &Path) -> Result<Self, Error> {
        let file = crate::device::linux::Linux::new().open(path, Open::Read)?;
        Self::new(Arc::new(file.into_source()?))
    }

    /// The bytes of the package that [`Package::open`] would read.
    pub fn locate(device: &dyn Device, location: &Path) -> Result<Arc<dyn Source>, Error> {
        Ok(match location.as_os_str().as_bytes() {
            [b'@', map @ ..] => Arc::new(block_map::open(device, text::path(map))?),
            _ => Arc::new(device.open(location, Open::Read)?.into_source()?),
        })
    }

    pub fn new(source: Arc<dyn Source>) -> Result<Self, Error> {
        let mut buffer = vec![0; RECORD_BUFFER];
        let size = source.size();
        let archive = ZipLocator::new()
            .max_search_space(END_SEARCH)
            .locate_in_reader(Reader(source), &mut buffer, size)
            .map_err(|(_, error)| zip_error(error, |_| Error::NotZip))?;
        let mut entries = read_entries(&archive, &mut buffer)?;
        // The sort is stable, so of two entries with one name the first in the zip wins.
        entries.sort_by(|a, b| a.name.cmp(&b.name));
        let mut duplicates = Vec::new();
        entries.dedup_by(|later, first| {
            let same = later.name == first.name;
            if same {
                duplicates.push(std::mem::take(&mut later.name));
            }
            same
        });
        Ok(Self(Arc::new(Directory { archive, entries, duplicates })))
    }

    /// The whole zip file.
    pub fn source(&self) -> &Arc<dyn Source> {
        &self.0.archive.get_ref().0
    }

    pub fn entry(&self, name: &[u8]) -> Result<Entry, Error> {
        match self.0.entries.binary_search_by(|entry| (*entry.name).cmp(name)) {
            Ok(index) => Ok(Entry::new(self.clone(), index)),
            Err(_) => Err(Error::Missing(text::show(name).into_owned())),
        }
    }

    /// The entries whose names start with `prefix`, folders too, sorted by name.
    pub fn entries<'a>(&'a self, prefix: &'a [u8]) -> impl Iterator<Item = Entry> + 'a {
        let all = &self.0.entries;
        (all.partition_point(|entry| *entry.name < *prefix)..all.len())
            .take_while(|&index| all[index].name.starts_with(prefix))
            .map(|index| Entry::new(self.clone(), index))
    }

    /// Names that the zip lists again after their first entry.
    #[cfg(feature = "host")]
    pub fn duplicates(&self) -> &[Box<[u8]>] {
        &self.0.duplicates
    }
}

fn read_entries(archive: &ZipArchive<Reader>, buffer: &mut [u8]) -> Result<Vec<EntryInfo>, Error> {
    let promised = archive.entries_hint();
    if promised > MAX_ENTRIES {
        return Err(Error::TooManyEntries { count: promised, limit: MAX_ENTRIES });
    }
    let mut entries = Vec::with_capacity(promised as usize);
    let (mut name_bytes, mut first_offset) = (0, u64::MAX);
    let mut records = archive.entries(buffer);
    while let Some(record) = records.next_entry().map_err(|it| zip_error(it, Error::Directory))? {
        let entry = EntryInfo::from_record(&record);
        first_offset = first_offset.min(record.local_header_offset());
        name_bytes += entry.name.len();
        if name_bytes > MAX_NAME_BYTES {
            return Err(Error::Directory(format!(
                "its names exceed {MAX_NAME_BYTES} bytes in all"
            )));
        }
        if entries.len() as u64 == MAX_ENTRIES {
            return Err(Error::TooManyEntries { count: MAX_ENTRIES + 1, limit: MAX_ENTRIES });
        }
        entries.push(entry);
    }
    // In a download that was cut short, the last end record can be that of a zip stored inside it.
    let source = &archive.get_ref().0;
    let mut start = [0; 4];
    source.read_exact_at(&mut start, 0)?;
    if start == *b"PK\x03\x04" && first_offset != 0 && archive.end_offset() < source.size() {
        return Err(Error::NotZip);
    }
    // Writers without zip64 let the 16-bit count wrap or saturate.
    let found = entries.len() as u64;
    if found != promised && found % 0x10000 != promised && (promised != 0xffff || found < promised)
    {
        return Err(Error::Directory(format!("it promises {promised} entries and has {found}")));
    }
    Ok(entries)
}

/// Keeps a failure of the medium apart from a fault in the zip.
pub(super) fn zip_error(error: rawzip::Error, fault: impl FnOnce(String) -> Error) -> Error {
    let problem = error.to_string();
    match error.into_kind() {
        ErrorKind::IO(cause) if cause.kind() != io::ErrorKind::UnexpectedEof => Error::Io(cause),
        _ => fault(problem),
    }
}

pub(super) struct Reader(Arc<dyn Source>);

impl rawzip::ReaderAt for Reader {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let count = at_most(self.0.size().saturating_sub(offset), buffer.len());
        if count > 0 {
            self.0.read_exact_at(&mut buffer[..count], offset)?;
        }
        Ok(count)
    }
}
