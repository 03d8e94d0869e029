//! `metadata.json`: what a user who is not root cannot store in the files themselves.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::fmt::Write;
use std::fs;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::store::{RECORDS, Store, check_version, is_volume_name};
use crate::device::{Error, Result};
use crate::hash;

const VERSION: u32 = 1;

#[derive(Default, Serialize, Deserialize)]
pub struct Records {
    version: u32,
    /// Properties of the installed build. Those in `device.toml` come first.
    pub build: BTreeMap<String, String>,
    /// The logical partitions that have been copied out of super.
    pub exported: BTreeSet<String>,
    /// Erase blocks that an install marked bad, by partition.
    pub marked_bad: BTreeMap<String, BTreeSet<u32>>,
    pub volumes: BTreeMap<String, Volume>,
}

/// A file system whose files are in a folder.
#[derive(Default, Serialize, Deserialize)]
pub struct Volume {
    pub file_system: String,
    /// How much of the partition it covers.
    pub extent: u64,
    /// How many bytes its files may take.
    pub capacity: u64,
    /// The SHA-1 of the start of the image. If that changes, the folder is out of date.
    pub image_head: String,
    /// By path below its root. A file that has no record belongs to root.
    #[serde(serialize_with = "write_paths", deserialize_with = "read_paths")]
    pub files: BTreeMap<PathBuf, Record>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub uid: u32,
    pub gid: u32,
    pub mode: u32,
    /// Extended attributes, in hex.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub attributes: BTreeMap<String, String>,
}

impl Record {
    pub fn owned_by_root(mode: u32) -> Self {
        Self { mode: mode & 0o7777, ..Self::default() }
    }

    /// For an object that a user put there. Its real mode would depend on that user's umask.
    pub fn assumed(object: &fs::Metadata) -> Self {
        Self::owned_by_root(match object {
            _ if object.is_symlink() => 0o777,
            _ if object.is_dir() || object.mode() & 0o100 != 0 => 0o755,
            _ => 0o644,
        })
    }

    pub fn attribute(&self, name: &str) -> Option<Vec<u8>> {
        hash::from_hex(self.attributes.get(name)?.as_bytes())
    }

    pub fn set_attribute(&mut self, name: &str, value: Option<&[u8]>) {
        match value {
            Some(value) => self.attributes.insert(name.to_owned(), hash::to_hex(value)),
            None => self.attributes.remove(name),
        };
    }
}

impl Records {
    pub fn load(store: &Store) -> Result<Self> {
        match store.read(RECORDS)? {
            Some(content) => Self::parse(&content)
                .map_err(|problem| Error::other("read", &store.path(RECORDS), problem)),
            None => Ok(Self { version: VERSION, ..Self::default() }),
        }
    }

    fn parse(content: &[u8]) -> std::result::Result<Self, String> {
        #[derive(Deserialize)]
        struct Header {
            version: u32,
        }
        let damaged = |error| format!("it is damaged: {error}");
        check_version(
            serde_json::from_slice::<Header>(content).map_err(damaged)?.version,
            VERSION,
        )?;
        let records: Self = serde_json::from_slice(content).map_err(damaged)?;
        match records.volumes.keys().chain(&records.exported).find(|name| !is_volume_name(name)) {
            Some(name) => Err(format!("it is damaged: {name:?} cannot name a partition")),
            None => Ok(records),
        }
    }

    pub fn save(&self, store: &Store) -> Result<()> {
        let content = serde_json::to_vec_pretty(self)
            .map_err(|error| Error::new("write", &store.path(RECORDS), error))?;
        store.write(RECORDS, &content)
    }

    pub fn files(&mut self, volume: &str) -> &mut BTreeMap<PathBuf, Record> {
        &mut self.volumes.entry(volume.to_owned()).or_default().files
    }

    /// Removes the records of `path` and of all below it, and gives them by the rest of their path.
    pub fn take_tree(&mut self, volume: &str, path: &Path) -> Vec<(PathBuf, Record)> {
        let files = self.files(volume);
        let below: Vec<_> = (files.range(path.to_owned()..))
            .map_while(|(name, _)| Some((name.clone(), name.strip_prefix(path).ok()?.to_owned())))
            .collect();
        below.into_iter().filter_map(|(name, rest)| Some((rest, files.remove(&name)?))).collect()
    }
}

/// JSON keys are Unicode, so other bytes, and `%` itself, are written as `%` and two hex digits.
fn escape(path: &Path) -> String {
    let mut key = String::new();
    for chunk in path.as_os_str().as_bytes().utf8_chunks() {
        key.push_str(&chunk.valid().replace('%', "%25"));
        for byte in chunk.invalid() {
            let _ = write!(key, "%{byte:02x}");
        }
    }
    key
}

fn unescape(key: &str) -> Option<PathBuf> {
    let mut pieces = key.as_bytes().split(|&byte| byte == b'%');
    let mut path = pieces.next()?.to_vec();
    for piece in pieces {
        let (digits, rest) = piece.split_at_checked(2)?;
        path.extend(hash::from_hex(digits)?);
        path.extend(rest);
    }
    Some(OsString::from_vec(path).into())
}

fn write_paths<S: Serializer>(
    files: &BTreeMap<PathBuf, Record>,
    serializer: S,
) -> std::result::Result<S::Ok, S::Error> {
    serializer.collect_map(files.iter().map(|(path, record)| (escape(path), record)))
}

fn read_paths<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> std::result::Result<BTreeMap<PathBuf, Record>, D::Error> {
    let entry = |(key, record): (String, Record)| match unescape(&key) {
        Some(path) => Ok((path, record)),
        None => Err(de::Error::custom(format!("{key:?} has a stray %"))),
    };
    BTreeMap::deserialize(deserializer)?.into_iter().map(entry).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::text;

    #[test]
    fn any_file_name_survives_being_a_key() {
        let path = text::path(b"caf\xc3\xa9/100%\xff%41");
        assert_eq!(escape(path), "caf\u{e9}/100%25%ff%2541");
        assert_eq!(unescape(&escape(path)).unwrap(), path);
        assert_eq!(unescape("a%4"), None);
    }
}
