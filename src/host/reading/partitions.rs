//! Which partitions a script uses, and how.

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;

use anyhow::{Context, Result};

use super::script::{Runs, Site, constant};
use crate::block::{Action, BLOCK, MAX_LIST_SIZE, Origin, RangeSet, TransferList};
use crate::hash::Sha1;
use crate::package::{Entry, Package};
use crate::patch::{self, Medium};
use crate::storage::dynamic::{OpList, Operation};
use crate::text;

pub const MAX_OP_LIST_SIZE: usize = 1 << 20;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Location {
    Block(PathBuf),
    Mtd(String),
    Logical(String),
    /// A name that recovery looks up, whatever the kind of flash.
    Named(String),
}

pub enum Access {
    Blocks(BlockUpdate),
    /// An image is written; the size is 0 if unknown.
    Image {
        size: u64,
    },
    Patch {
        source_size: u64,
        target_size: u64,
    },
    Format {
        file_system: String,
        size: i64,
    },
    Mount {
        file_system: String,
        point: PathBuf,
    },
    /// Anything else that reaches this far into it.
    Touch {
        end: u64,
    },
}

/// The entries of a block update.
#[derive(Clone)]
pub struct BlockUpdate {
    pub list: Entry,
    pub new_data: Entry,
    pub patch_data: Entry,
}

impl BlockUpdate {
    /// `None` unless the call names three entries that the package has.
    pub fn of(site: &Site<'_>, package: &Package) -> Option<Self> {
        Some(Self {
            list: package.entry(&site.blob(1)?).ok()?,
            new_data: package.entry(&site.text(2)?).ok()?,
            patch_data: package.entry(&site.text(3)?).ok()?,
        })
    }

    pub fn read_list(&self) -> Result<TransferList> {
        let content = self.list.read(MAX_LIST_SIZE)?;
        TransferList::parse(&content).with_context(|| format!("in {}", self.list.shown_name()))
    }
}

/// The size of the smallest partition that a list can be applied to.
pub fn reach(list: &TransferList) -> u64 {
    let source_end = |action: &Action| {
        let source = match action {
            Action::Stash { source, .. } => Some(source),
            Action::HashTree(command) => Some(&command.source),
            Action::Transfer(transfer) => match transfer.parts.first().map(|part| &part.origin) {
                Some(Origin::Device(source)) => Some(source),
                _ => None,
            },
            _ => None,
        };
        source.map(RangeSet::end)
    };
    let blocks = list.commands.iter().filter_map(|command| source_end(&command.action));
    u64::from(blocks.fold(list.end(), u32::max)) * BLOCK
}

/// Whether a list builds on what the partition holds.
pub fn is_incremental(list: &TransferList) -> bool {
    list.commands.iter().any(|command| matches!(command.action, Action::Transfer(_)))
}

/// Whether a script builds on what the device holds.
pub fn is_incremental_script(sites: &[Site<'_>], package: &Package) -> bool {
    sites.iter().any(|site| match site.name() {
        "block_image_update" => BlockUpdate::of(site, package)
            .is_some_and(|update| update.read_list().is_ok_and(|list| is_incremental(&list))),
        name => matches!(name, "apply_patch" | "patch_partition"),
    })
}

impl Location {
    /// `system` for `/dev/block/by-name/system`.
    pub fn name(&self) -> String {
        match self {
            Self::Block(path) => path.file_name().unwrap_or_default().to_string_lossy().into(),
            Self::Mtd(name) | Self::Logical(name) | Self::Named(name) => name.clone(),
        }
    }

    /// A device argument: a path, a name such as `boot` or `ubi0:system`, or a call of `map_partition`.
    fn of_argument(site: &Site<'_>, index: usize) -> Option<Self> {
        match site.arguments().get(index)?.arguments_of("map_partition") {
            Some([name]) => Some(Self::Logical(text::show(&constant(name)?).into())),
            _ => Some(match &*site.text(index)? {
                path @ [b'/', ..] => Self::Block(text::path(path).into()),
                name => Self::Named(text::show(name).rsplit(':').next()?.into()),
            }),
        }
    }

    fn is_device(&self) -> bool {
        match self {
            Self::Block(path) => {
                path.starts_with("/dev") && !path.starts_with("/dev/tmp") && !path.ends_with("null")
            }
            other => matches!(other, Self::Logical(_)),
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Block(path) => path.display().fmt(formatter),
            Self::Mtd(name) => write!(formatter, "MTD:{name}"),
            Self::Logical(name) => write!(formatter, "super:{name}"),
            Self::Named(name) => formatter.write_str(name),
        }
    }
}

/// Each partition with what happens to it, both in the order of the script.
pub fn used_by(sites: &[Site<'_>], package: &Package) -> Vec<(Location, Vec<Access>)> {
    let mut finder = Finder { package, extracted: BTreeMap::new() };
    let mut positions = BTreeMap::new();
    let mut partitions = Vec::new();
    let reachable = sites.iter().filter(|site| site.runs != Runs::Never);
    for (location, access) in reachable.filter_map(|site| finder.access(site)) {
        let position = *positions.entry(location.clone()).or_insert_with(|| {
            partitions.push((location, Vec::new()));
            partitions.len() - 1
        });
        partitions[position].1.push(access);
    }
    partitions
}

struct Finder<'a> {
    package: &'a Package,
    /// The sizes of the files extracted so far, by path.
    extracted: BTreeMap<Vec<u8>, u64>,
}

impl Finder<'_> {
    fn access(&mut self, site: &Site<'_>) -> Option<(Location, Access)> {
        let shown = |index| Some(text::show(&site.text(index)?).into_owned());
        let device = |index| Location::of_argument(site, index);
        let typed = |kind| match &*site.text(kind)? {
            b"MTD" => Some(Location::Mtd(shown(kind + 1)?)),
            _ => device(kind + 1),
        };
        let entry_size = |name: &[u8]| Some(self.package.entry(name).ok()?.size());
        Some(match (site.name(), site.arguments().len()) {
            ("mount", count @ 3..=5) => {
                let kind = usize::from(count > 3);
                let file_system = shown(0).filter(|name| name != "MTD").unwrap_or("yaffs2".into());
                let point = text::path(&site.text(kind + 2)?).into();
                (typed(kind)?, Access::Mount { file_system, point })
            }
            ("format", 2) => (typed(0)?, Access::Format { file_system: "yaffs2".into(), size: 0 }),
            ("format", 3..=5) => {
                let size = site.text(3).and_then(|size| text::decimal(&size)).unwrap_or(0);
                (typed(1)?, Access::Format { file_system: shown(0)?, size })
            }
            ("package_extract_file", 2) => {
                let size = entry_size(&site.text(0)?).unwrap_or(0);
                self.extracted.extend(site.text(1).map(|path| (path.into_owned(), size)));
                (device(1).filter(Location::is_device)?, Access::Image { size })
            }
            ("write_raw_image", 2) => {
                let of_file = || self.extracted.get(&*site.text(0)?).copied();
                let size = site.blob(0).and_then(|name| entry_size(&name)).or_else(of_file);
                (device(1)?, Access::Image { size: size.unwrap_or(0) })
            }
            ("block_image_update", 4) => {
                (device(0)?, Access::Blocks(BlockUpdate::of(site, self.package)?))
            }
            ("range_sha1" | "block_image_recover", 2) => {
                let end = u64::from(RangeSet::parse(&site.text(1)?).ok()?.end()) * BLOCK;
                (device(0)?, Access::Touch { end })
            }
            ("wipe_block_device", 2) => {
                (device(0)?, Access::Touch { end: text::decimal(&site.text(1)?)? })
            }
            (
                "get_stage" | "set_stage" | "reboot_now" | "check_first_block"
                | "block_image_verify",
                _,
            ) => (device(0)?, Access::Touch { end: 0 }),
            ("apply_patch", 5..) => {
                let (source, source_size) = spec(&site.text(0)?, site.text(4).as_deref())?;
                let target = spec(&site.text(1)?, None).map_or(source, |(target, _)| target);
                (target, Access::Patch { source_size, target_size: text::decimal(&site.text(3)?)? })
            }
            ("patch_partition", 3) => {
                let ((target, target_size), (_, source_size)) =
                    (spec(&site.text(0)?, None)?, spec(&site.text(1)?, None)?);
                (target, Access::Patch { source_size, target_size })
            }
            ("apply_patch_check" | "patch_partition_check" | "read_file", _) => {
                spec(&site.text(0)?, None)
                    .map(|(location, end)| (location, Access::Touch { end }))?
            }
            _ => return None,
        })
    }
}

/// The partition of `EMMC:device:size:sha1...`, and the size of its content. Of several contents,
/// that with the hash `wanted` counts, or else the largest.
fn spec(spec: &[u8], wanted: Option<&[u8]>) -> Option<(Location, u64)> {
    let patch::Location::Partition(spec) = patch::Location::parse(spec).ok()? else { return None };
    let location = match &spec.medium {
        Medium::Mtd(name) => Location::Mtd(text::show(name).into()),
        Medium::Emmc(path) => Location::Block(path.clone()),
    };
    let wanted = wanted.and_then(Sha1::parse);
    let content =
        spec.contents.iter().find(|(_, hash)| Some(*hash) == wanted).or(spec.contents.last());
    Some((location, content.map_or(0, |(size, _)| *size)))
}

/// The operations of every op list that the script applies.
pub fn dynamic_operations(sites: &[Site<'_>], package: &Package) -> Result<Vec<Operation>> {
    let mut operations = Vec::new();
    let mut names: Vec<_> = (sites.iter())
        .filter(|site| site.name() == "update_dynamic_partitions")
        .filter_map(|site| site.blob(0))
        .collect();
    names.sort();
    names.dedup();
    for entry in names.iter().filter_map(|name| package.entry(name).ok()) {
        let content = entry.read(MAX_OP_LIST_SIZE)?;
        operations.extend(OpList::parse(&content, str::to_owned)?.operations().cloned());
    }
    Ok(operations)
}

/// What a script asks of /cache for its patches; block updates come on top.
pub fn patch_cache(sites: &[Site<'_>], partitions: &[(Location, Vec<Access>)]) -> u64 {
    let asked = (sites.iter())
        .filter(|site| site.name() == "apply_patch_space" && site.runs != Runs::Never)
        .filter_map(|site| text::decimal(&site.text(0)?));
    let backups =
        partitions.iter().flat_map(|(_, accesses)| accesses).filter_map(|access| match access {
            Access::Patch { source_size, .. } => Some(*source_size),
            _ => None,
        });
    asked.chain(backups).max().unwrap_or(0)
}
