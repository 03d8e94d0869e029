//! `--create`: a device that a package can be installed on.

use std::collections::BTreeSet;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::conditions::Conditions;
use super::dynamic::{self, Logical, SUPER};
use crate::block::{Action, BLOCK, NewData, TransferList};
use crate::device::virtual_device::{
    DESCRIPTION, Description, Nand, Partition, Size, VirtualDevice, ext_sizes, is_partition_name,
    is_plain_path,
};
use crate::device::{Device, Mount, Open, parent};
use crate::edify::Expr;
use crate::host::output;
use crate::host::reading::partitions::{self, Access, BlockUpdate, Location};
use crate::host::reading::script::{self, Site};
use crate::host::reading::{Metadata, entries};
use crate::package::Package;
use crate::storage::{self, dynamic::Operation};

const MIB: u64 = 1 << 20;
/// Sizes that a package does not state leave room for the incrementals that follow it.
const LEAST_RAW: u64 = 16 * MIB;
const LEAST_FILE_SYSTEM: u64 = 512 * MIB;
/// Erased flash is not zeros, so an MTD image takes its full size on the workstation.
const LEAST_FLASH_FILE_SYSTEM: u64 = 64 * MIB;
const MAX_PARTITIONS: usize = 256;

pub fn create(folder: &Path, package: &Package, tree: &Expr) -> Result<()> {
    ensure!(
        !folder.join(DESCRIPTION).exists(),
        "{} is a device already; leave out --create to install on it",
        folder.display()
    );
    let metadata = Metadata::read(package)?;
    let sites = script::sites(tree);
    let used = partitions::used_by(&sites, package);
    ensure!(used.len() <= MAX_PARTITIONS, "the script names more than {MAX_PARTITIONS} partitions");
    let (mut description, premade) = describe(&sites, &used, package, &metadata)?;

    let conditions = Conditions::of(tree);
    let mut build = metadata.source_properties();
    description.properties = conditions.properties;
    // What follows from the installed build is recorded instead, so that it can move on with it.
    description.properties.retain(|name, value| {
        let of_target = metadata.target_properties().get(name) == Some(value);
        let of_build = of_target || build.get(name) == Some(value);
        build.extend(of_build.then(|| (name.clone(), value.clone())));
        !of_build
    });
    if let Some(name) = metadata.first("pre-device") {
        description.properties.entry("ro.product.device".into()).or_insert(name.into());
    }

    let device = VirtualDevice::create(folder, &description)?;
    device.set_build(build);
    dynamic::prepare(&device)?;
    premade.iter().try_for_each(|partition| partition.add_to(&device))?;
    for (path, properties) in conditions.files {
        let lines = properties.iter().map(|(key, value)| format!("{key}={value}\n"));
        if let Err(error) = place(&device, &used, path.as_ref(), &lines.collect::<String>()) {
            output::warning(output::printable(&format!(
                "the script reads {path}, which is not made: {error}"
            )));
        }
    }
    Ok(device.save()?)
}

/// Also gives the logical partitions that the script uses without making them.
fn describe<'a>(
    sites: &[Site<'_>],
    used: &'a [(Location, Vec<Access>)],
    package: &Package,
    metadata: &Metadata,
) -> Result<(Description, Vec<Logical<'a>>)> {
    let unpacked = entries::unpacked_size(package.entries(b""));
    let has_mtd = used.iter().any(|(location, _)| matches!(location, Location::Mtd(_)));
    let mut cache =
        partitions::patch_cache(sites, used).max(metadata.required_cache().unwrap_or(0));
    let operations = partitions::dynamic_operations(sites, package)?;
    let is_added = |name: &str| {
        operations.iter().any(
            |operation| matches!(operation, Operation::Add { partition, .. } if partition == name),
        )
    };
    let mut premade = Vec::new();
    let mut description = Description::default();
    for (location, accesses) in used {
        let needs = Needs::of(accesses).with_context(|| format!("cannot size {location}"))?;
        cache = cache.max(needs.cache);
        let size = |least_file_system| needs.size(least_file_system, unpacked);
        match location {
            Location::Logical(name) if is_added(name) => {}
            Location::Logical(name) => {
                let file_system = needs.file_system.filter(|_| needs.exact.is_none());
                premade.push(Logical { name, size: size(LEAST_FILE_SYSTEM).0, file_system });
            }
            Location::Mtd(name) => add_flash(&mut description, name, size(LEAST_FLASH_FILE_SYSTEM)),
            Location::Named(name) if has_mtd => {
                add_flash(&mut description, name, size(LEAST_FLASH_FILE_SYSTEM));
            }
            // These need no partition, or are plain files.
            Location::Named(_) if needs.file_system.is_some_and(|name| name != "ubifs") => {}
            Location::Block(path) if !path.starts_with("/dev") && needs.exact.is_none() => {}
            Location::Block(path) if !is_plain_path(path) => {}
            Location::Block(_) | Location::Named(_) => {
                add_partition(&mut description, location, &needs, size(LEAST_FILE_SYSTEM));
            }
        }
    }
    add_cache(&mut description, roomy(cache, LEAST_FILE_SYSTEM));
    if !premade.is_empty() || !operations.is_empty() {
        add_super(&mut description, &operations, &premade);
    }
    Ok((description, premade))
}

#[derive(Default)]
struct Needs<'a> {
    /// The size of the image that a full block update writes.
    exact: Option<u64>,
    least: u64,
    cache: u64,
    file_system: Option<&'a str>,
    point: Option<&'a Path>,
}

impl<'a> Needs<'a> {
    fn of(accesses: &'a [Access]) -> Result<Self> {
        let mut needs = Self::default();
        for access in accesses {
            needs.least = needs.least.max(match access {
                Access::Blocks(update) => {
                    let list = update.read_list()?;
                    needs.cache =
                        needs.cache.max(list.check(&update.new_data, &update.patch_data)?);
                    let size =
                        partitions::reach(&list).max(file_system_size(update, &list).unwrap_or(0));
                    needs.exact = needs.exact.max(Some(size).filter(|&size| size > 0));
                    size
                }
                Access::Image { size } | Access::Touch { end: size } => *size,
                Access::Patch { source_size, target_size } => *source_size.max(target_size),
                Access::Format { file_system, size } => {
                    needs.file_system.get_or_insert(file_system);
                    size.unsigned_abs()
                }
                Access::Mount { file_system, point } => {
                    needs.file_system.get_or_insert(file_system);
                    needs.point.get_or_insert(point);
                    0
                }
            });
        }
        Ok(needs)
    }

    fn size(&self, least_file_system: u64, unpacked: u64) -> Size {
        match (self.exact, self.file_system) {
            (Some(_), _) => Size(self.least.saturating_add(BLOCK - 1) / BLOCK * BLOCK),
            (None, Some(_)) => roomy(self.least.max(unpacked), least_file_system),
            (None, None) => roomy(self.least, LEAST_RAW),
        }
    }
}

fn roomy(needed: u64, least: u64) -> Size {
    Size(needed.saturating_mul(2).max(least).div_ceil(MIB).saturating_mul(MIB))
}

/// A list need not mention the unused blocks at the end of an image, but its superblock counts them.
fn file_system_size(update: &BlockUpdate, list: &TransferList) -> Option<u64> {
    let mut written = list.commands.iter().flat_map(|command| match &command.action {
        Action::New(target) => target.ranges(),
        _ => &[],
    });
    let mut before = 0;
    written.find(|range| {
        before += if range.start == 0 { 0 } else { range.len() as u64 * BLOCK };
        range.start == 0
    })?;
    let mut data = NewData::open(&update.new_data, list.new_bytes()).ok()?;
    std::io::copy(&mut data.by_ref().take(before), &mut std::io::sink()).ok()?;
    let mut first_block = [0; BLOCK as usize];
    data.read_exact(&mut first_block).ok()?;
    Some(ext_sizes(&first_block)?.0)
}

fn add_flash(description: &mut Description, name: &str, size: Size) {
    match description.mtd.iter_mut().find(|nand| nand.name == name) {
        Some(nand) => nand.size = nand.size.max(size),
        None => description.mtd.push(Nand::new(name.to_owned(), size)),
    }
}

fn add_partition(
    description: &mut Description,
    location: &Location,
    needs: &Needs<'_>,
    size: Size,
) {
    let by_name = Path::new("/dev/block/by-name").join(location.name());
    let path = if let Location::Block(path) = location { path } else { &by_name };
    // `mmcblk0p9` says less than the place that it is mounted at.
    let is_telling = parent(path).ends_with("by-name");
    let of_point =
        needs.point.and_then(|point| point.file_name()?.to_str()).filter(|_| !is_telling);
    let is_free = |name: &String| is_partition_name(name) && !description.has(name);
    let same = description.partitions.iter().find(|(name, known)| {
        known.device.contains(path) || is_telling && **name == location.name()
    });
    let name = same.map(|(name, _)| name.clone()).unwrap_or_else(|| {
        let wished = of_point.map(str::to_owned).into_iter().chain([location.name()]);
        let mut names = wished.chain((1..).map(|number| format!("partition{number}")));
        names.find(is_free).expect("the numbers never end")
    });
    let partition = description.partitions.entry(name).or_default();
    if !partition.device.contains(path) {
        partition.device.push(path.clone());
    }
    partition.size = partition.size.max(Some(size));
    if needs.exact.is_none() && partition.fs.is_none() {
        partition.fs = needs.file_system.map(Into::into);
    }
}

fn add_cache(description: &mut Description, size: Size) {
    if let Some(nand) = description.mtd.iter_mut().find(|nand| nand.name == "cache") {
        nand.mount = Some("/cache".into());
        return;
    }
    let cache = description.partitions.entry("cache".into()).or_default();
    cache.size = cache.size.max(Some(size));
    cache.fs.get_or_insert("ext4".into());
    cache.mount = Some("/cache".into());
}

fn add_super(description: &mut Description, operations: &[Operation], premade: &[Logical<'_>]) {
    let resized = operations.iter().filter_map(|operation| match operation {
        Operation::Resize { size, .. } => Some(*size),
        _ => None,
    });
    // Each partition starts on a boundary of its own.
    let sizes = resized.chain(premade.iter().map(|partition| partition.size));
    let needed = sizes.fold(0, |sum: u64, size| sum.saturating_add(size).saturating_add(MIB));
    let partition = description.partitions.entry(SUPER.into()).or_default();
    let devices: BTreeSet<_> =
        partition.paths(SUPER).into_iter().chain(Partition::default().paths(SUPER)).collect();
    partition.device = devices.into_iter().collect();
    partition.size = partition.size.max(Some(roomy(needed, LEAST_FILE_SYSTEM)));
}

/// Writes a file onto the volume that the script would find it on.
fn place(
    device: &dyn Device,
    used: &[(Location, Vec<Access>)],
    path: &Path,
    content: &str,
) -> Result<()> {
    let holder = used.iter().find_map(|(location, accesses)| {
        accesses.iter().find_map(|access| match access {
            Access::Mount { file_system, point } if path.starts_with(point) => {
                Some((location, file_system, point))
            }
            _ => None,
        })
    });
    let is_mounted =
        |point: &Path| anyhow::Ok(device.mounts()?.iter().any(|mount| mount.point == point));
    if let Some((location, file_system, point)) = holder
        && !is_mounted(point)?
    {
        let source = match location {
            Location::Mtd(name) => storage::mtd::find(device, name.as_bytes())?.block_device,
            Location::Block(path) => path.clone(),
            Location::Logical(name) => storage::dynamic::map(device, name.as_bytes())?,
            Location::Named(name) => name.into(),
        };
        device.make_folders(point)?;
        device
            .mount(&Mount { source, point: point.clone(), file_system: file_system.into() }, b"")?;
    }
    device.make_folders(parent(path))?;
    Ok(device.open(path, Open::Replace)?.write_all_at(content.as_bytes(), 0)?)
}
