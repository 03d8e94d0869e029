//! How scripts name a file, or the start of a partition.

use std::fmt;
use std::path::PathBuf;

use super::Error;
use crate::hash::Sha1;
use crate::text;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Location {
    File(PathBuf),
    Partition(Spec),
}

/// `MTD:<name>` or `EMMC:<device>`, then any number of `:<size>:<sha1>`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Spec {
    pub medium: Medium,
    /// A partition has no length, so these are what it may start with. Sorted by size.
    pub contents: Vec<(u64, Sha1)>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Medium {
    Mtd(Vec<u8>),
    Emmc(PathBuf),
}

impl Location {
    pub fn parse(name: &[u8]) -> Result<Self, Error> {
        let fields: Vec<&[u8]> = name.split(|&byte| byte == b':').collect();
        let wrong = |problem| Error::Spec { spec: text::excerpt(name), problem };
        let (medium, pairs) = match &fields[..] {
            [b"MTD" | b"EMMC", b"", ..] => return Err(wrong("it names no partition")),
            [b"MTD", partition, pairs @ ..] => (Medium::Mtd(partition.to_vec()), pairs),
            [b"EMMC", device, pairs @ ..] => (Medium::Emmc(text::path(device).into()), pairs),
            _ => return Ok(Self::File(text::path(name).into())),
        };
        let (pairs, []) = pairs.as_chunks::<2>() else { return Err(wrong("a size has no hash")) };
        let content = |&[size, hash]: &[&[u8]; 2]| {
            let size = text::decimal(size)
                .filter(|&size| size > 0)
                .ok_or_else(|| wrong("a size is not a number above 0"))?;
            Ok((size, Sha1::parse(hash).ok_or_else(|| wrong("a hash is not 40 hex digits"))?))
        };
        let mut contents = pairs.iter().map(content).collect::<Result<Vec<_>, Error>>()?;
        contents.sort_unstable();
        Ok(Self::Partition(Spec { medium, contents }))
    }

    /// The form of Android 10 and later, `EMMC:<device>:<size>:<sha1>`. Also gives that size and hash.
    pub fn parse_exact(name: &[u8]) -> Result<(Self, u64, Sha1), Error> {
        match Self::parse(name)? {
            Self::Partition(spec)
                if matches!((&spec.medium, spec.contents.len()), (Medium::Emmc(_), 1)) =>
            {
                let (size, hash) = spec.contents[0];
                Ok((Self::Partition(spec), size, hash))
            }
            _ => Err(Error::Spec {
                spec: text::excerpt(name),
                problem: "expected EMMC:<device>:<size>:<sha1>",
            }),
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) => path.display().fmt(formatter),
            Self::Partition(spec) => spec.medium.fmt(formatter),
        }
    }
}

impl fmt::Display for Medium {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Mtd(name) => write!(formatter, "MTD partition {}", text::show(name)),
            Self::Emmc(path) => path.display().fmt(formatter),
        }
    }
}
