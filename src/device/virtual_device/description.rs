//! `device.toml`: the properties and partitions of a virtual device.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::path::{Component, Path, PathBuf};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::store::{RAMDISK, check_version, is_partition_name};
use crate::text;

const VERSION: u32 = 1;
const MAX_PARTITION_SIZE: u64 = 1 << 40;
/// MTD requests address 32 bits.
const MAX_FLASH_SIZE: u64 = 1 << 32;
const MAX_ERASE_SIZE: u64 = 16 << 20;
const SIZE_EXPECTED: &str = "expected a size such as 4096, \"512K\", \"16M\" or \"2G\"";
const UNITS: [(&str, u64); 4] = [("G", 1 << 30), ("M", 1 << 20), ("K", 1 << 10), ("", 1)];

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Description {
    version: u32,
    #[serde(default, deserialize_with = "properties")]
    pub properties: BTreeMap<String, String>,
    #[serde(default)]
    pub partitions: BTreeMap<String, Partition>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub mtd: Vec<Nand>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Partition {
    /// Its paths on the device; none means `/dev/block/by-name/NAME`.
    #[serde(default, deserialize_with = "one_or_more", skip_serializing_if = "Vec::is_empty")]
    pub device: Vec<PathBuf>,
    /// May be left out when the image exists.
    pub size: Option<Size>,
    /// The file system that a new image is formatted with.
    pub fs: Option<String>,
    /// Where recovery mounts it before the script starts.
    pub mount: Option<PathBuf>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Nand {
    pub name: String,
    pub size: Size,
    #[serde(default = "Nand::usual_erase_size")]
    pub erase_size: Size,
    #[serde(default = "Nand::usual_page_size")]
    pub page_size: Size,
    /// Marked bad at the factory.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub bad_blocks: BTreeSet<u32>,
    /// Not marked, but every write to them fails.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub worn_blocks: BTreeSet<u32>,
    /// Beyond what ECC can correct, whatever is written.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub unreadable_blocks: BTreeSet<u32>,
    pub mount: Option<PathBuf>,
}

impl Default for Description {
    fn default() -> Self {
        let (properties, partitions, mtd) = Default::default();
        Self { version: VERSION, properties, partitions, mtd }
    }
}

impl Description {
    pub fn parse(content: &[u8]) -> Result<Self, String> {
        #[derive(Deserialize)]
        struct Header {
            version: Option<u32>,
        }
        let content = text::plain(content).map_err(|error| error.to_string())?;
        let content = str::from_utf8(content).map_err(|_| "it is not UTF-8; save it as UTF-8")?;
        let explain = |error: toml::de::Error| {
            let curly = content.contains(['\u{201c}', '\u{201d}']);
            let hint = if curly { "\nTOML needs straight quotes (\"), not curly ones" } else { "" };
            format!("{}{hint}", error.to_string().trim_end())
        };
        let header: Header = toml::from_str(content).map_err(explain)?;
        let version = header.version.ok_or("its first line must be `version = 1`")?;
        check_version(version, VERSION)?;
        let description: Self = toml::from_str(content).map_err(explain)?;
        description.check()?;
        Ok(description)
    }

    pub fn to_toml(&self) -> Result<String, String> {
        self.check()?;
        toml::to_string(self).map_err(|error| error.to_string())
    }

    pub fn has(&self, name: &str) -> bool {
        self.partitions.contains_key(name) || self.mtd.iter().any(|nand| nand.name == name)
    }

    fn check(&self) -> Result<(), String> {
        let mut names = BTreeSet::new();
        for name in self.partitions.keys().chain(self.mtd.iter().map(|nand| &nand.name)) {
            if !is_partition_name(name) {
                return Err(format!(
                    "{name:?} cannot name a partition: use up to 63 letters, digits, `_` and `-`, \
                     and not `{RAMDISK}`"
                ));
            }
            if !names.insert(name) {
                return Err(format!("two partitions are named {name}"));
            }
        }
        let mut paths = BTreeSet::new();
        for (name, partition) in &self.partitions {
            partition.check().map_err(|problem| format!("partition {name}: {problem}"))?;
            for path in partition.paths(name) {
                if let Some(path) = paths.replace(path) {
                    return Err(format!("{} is given as a device twice", path.display()));
                }
            }
        }
        self.mtd.iter().try_for_each(|nand| {
            nand.check().map_err(|problem| format!("MTD partition {}: {problem}", nand.name))
        })
    }
}

impl Partition {
    pub fn paths(&self, name: &str) -> Vec<PathBuf> {
        if self.device.is_empty() {
            vec![Path::new("/dev/block/by-name").join(name)]
        } else {
            self.device.clone()
        }
    }

    fn check(&self) -> Result<(), String> {
        self.device.iter().chain(&self.mount).try_for_each(|path| check_path(path))?;
        match self.size {
            Some(Size(size)) if size == 0 || size > MAX_PARTITION_SIZE || size % 512 != 0 => {
                let most = Size(MAX_PARTITION_SIZE);
                Err(format!("its size is {size}; it must be a multiple of 512, up to {most}"))
            }
            _ => Ok(()),
        }
    }
}

impl Nand {
    /// A flawless chip of the usual geometry.
    pub fn new(name: String, size: Size) -> Self {
        let (erase_size, page_size) = (Self::usual_erase_size(), Self::usual_page_size());
        let (bad_blocks, worn_blocks, unreadable_blocks, mount) = Default::default();
        Self {
            name,
            size,
            erase_size,
            page_size,
            bad_blocks,
            worn_blocks,
            unreadable_blocks,
            mount,
        }
    }

    fn usual_erase_size() -> Size {
        Size(128 << 10)
    }

    fn usual_page_size() -> Size {
        Size(2048)
    }

    fn check(&self) -> Result<(), String> {
        self.mount.as_deref().map_or(Ok(()), check_path)?;
        for (key, value, unit_key, unit, most) in [
            ("erase_size", self.erase_size, "page_size", self.page_size, MAX_ERASE_SIZE),
            ("size", self.size, "erase_size", self.erase_size, MAX_FLASH_SIZE),
        ] {
            if value.0 == 0 || value.0 > most || !value.0.is_multiple_of(unit.0) {
                let most = Size(most);
                return Err(format!(
                    "{key} is {value}; it must be a multiple of {unit_key} ({unit}), up to {most}"
                ));
            }
        }
        if self.page_size.0 < 256 {
            return Err(format!("page_size is {}; the least is 256", self.page_size));
        }
        let blocks = self.size.0 / self.erase_size.0;
        let listed = self.bad_blocks.iter().chain(&self.worn_blocks).chain(&self.unreadable_blocks);
        match listed.max() {
            Some(&last) if u64::from(last) >= blocks => {
                Err(format!("it has blocks 0 to {}, so no block {last}", blocks - 1))
            }
            _ => Ok(()),
        }
    }
}

/// Whether `path` is absolute, is not the root, and has no `..`.
pub fn is_plain_path(path: &Path) -> bool {
    path.is_absolute()
        && path.file_name().is_some()
        && !path.components().any(|part| part == Component::ParentDir)
}

fn check_path(path: &Path) -> Result<(), String> {
    if is_plain_path(path) {
        Ok(())
    } else {
        Err(format!("{path:?} must be an absolute path below `/`, without `..`"))
    }
}

/// A number of bytes, written as a number or as text such as `"16M"`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size(pub u64);

impl Size {
    fn parse(text: &str) -> Option<Self> {
        let text = text.trim().to_ascii_uppercase();
        let text = text.strip_suffix("IB").unwrap_or(&text);
        let (digits, unit) =
            UNITS.iter().find_map(|&(suffix, unit)| Some((text.strip_suffix(suffix)?, unit)))?;
        digits.trim_end().parse::<u64>().ok()?.checked_mul(unit).map(Self)
    }
}

impl std::str::FromStr for Size {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::parse(text).ok_or(SIZE_EXPECTED)
    }
}

impl fmt::Display for Size {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match UNITS.iter().find(|(_, unit)| self.0 >= *unit && self.0.is_multiple_of(*unit)) {
            Some((suffix, unit)) => write!(formatter, "{}{suffix}", self.0 / unit),
            None => formatter.write_str("0"),
        }
    }
}

impl Serialize for Size {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match toml::Value::deserialize(deserializer)? {
            toml::Value::Integer(bytes) => u64::try_from(bytes).ok().map(Self),
            toml::Value::String(text) => Self::parse(&text),
            _ => None,
        }
        .ok_or_else(|| de::Error::custom(SIZE_EXPECTED))
    }
}

fn one_or_more<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<PathBuf>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "expected a path or a list of paths")]
    enum Paths {
        One(PathBuf),
        More(Vec<PathBuf>),
    }
    Ok(match Paths::deserialize(deserializer)? {
        Paths::One(path) => vec![path],
        Paths::More(paths) => paths,
    })
}

/// TOML reads an unquoted `ro.product.device` as nested tables; this joins them again.
fn properties<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<BTreeMap<String, String>, D::Error> {
    let mut pending: Vec<_> = toml::Table::deserialize(deserializer)?.into_iter().collect();
    let mut properties = BTreeMap::new();
    while let Some((name, value)) = pending.pop() {
        let text = match value {
            toml::Value::Table(table) => {
                pending
                    .extend(table.into_iter().map(|(key, value)| (format!("{name}.{key}"), value)));
                continue;
            }
            toml::Value::String(text) => text,
            toml::Value::Integer(number) => number.to_string(),
            toml::Value::Boolean(truth) => truth.to_string(),
            _ => return Err(de::Error::custom(format!("put the value of {name} in quotes"))),
        };
        if properties.insert(name.clone(), text).is_some() {
            return Err(de::Error::custom(format!("{name} is given twice")));
        }
    }
    Ok(properties)
}
