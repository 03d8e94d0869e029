//! Gathering what `ota inspect` reports.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use serde::Serialize;

use super::patch_costs::{Cost, FileMap};
use crate::edify::{self, MAX_SCRIPT_SIZE};
use crate::host::binary::{self, Binary};
use crate::host::reading::partitions::{self, Access, BlockUpdate, Location};
use crate::host::reading::script::{self, Site};
use crate::host::reading::{Input, Metadata, Scriptless, entries};
use crate::host::signing::{Signature, Signer};
use crate::package::{Package, SCRIPT_ENTRY};
use crate::storage::dynamic::Operation;

#[derive(Serialize)]
pub struct Summary {
    pub kind: Kind,
    pub incremental: bool,
    pub two_step: bool,
    pub device: Option<String>,
    pub source_build: Option<String>,
    pub target_build: Option<String>,
    pub updater: Option<String>,
    pub signature: Signature,
    pub signer: Option<Signer>,
    pub size: u64,
    pub unpacked_size: u64,
    pub entries: usize,
    pub cache_needed: u64,
    pub partitions: Vec<Partition>,
    pub metadata: Metadata,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    Block,
    File,
    Shell,
    Aroma,
    /// Its script does not parse.
    Broken,
    #[serde(rename = "a/b")]
    Ab,
    TargetFiles,
    Amend,
    Other,
}

#[derive(Serialize)]
pub struct Partition {
    pub name: String,
    pub location: String,
    /// What is done to it, in order.
    pub actions: Vec<&'static str>,
    /// The least that it must hold, where the package says.
    pub size: Option<u64>,
    pub blocks: Option<Blocks>,
}

#[derive(Serialize)]
pub struct Blocks {
    pub list_version: u32,
    pub incremental: bool,
    pub commands: BTreeMap<&'static str, usize>,
    pub new_bytes: u64,
    /// What the new data takes in the zip.
    pub new_bytes_packed: u64,
    pub patch_bytes: u64,
    pub cache_needed: u64,
    pub files: Option<Vec<Cost>>,
}

/// Finds the map of a partition, given its names.
pub type FindMap<'a> = &'a mut dyn FnMut(&[String]) -> Result<Option<FileMap>>;

impl Summary {
    pub fn of(input: &Input, find_map: FindMap<'_>) -> Result<Self> {
        let package = &input.package;
        let (metadata, updater) = (Metadata::read(package)?, binary::of_package(package)?);
        let script = match package.entry(SCRIPT_ENTRY) {
            Ok(entry) if updater != Some(Binary::Shell) => {
                Some(edify::parse(&entry.read(MAX_SCRIPT_SIZE)?))
            }
            _ => None,
        };
        let tree = script
            .as_ref()
            .filter(|script| script.errors.is_empty())
            .and_then(|script| script.tree.as_ref());
        let sites = tree.map(script::sites).unwrap_or_default();
        let used = partitions::used_by(&sites, package);
        let operations = partitions::dynamic_operations(&sites, package)?;
        let partitions = (used.iter())
            .map(|(location, accesses)| Partition::of(location, accesses, &operations, find_map))
            .collect::<Result<Vec<_>>>()?;
        let blocks = || partitions.iter().filter_map(|partition| partition.blocks.as_ref());
        let calls = |names: &[&str]| sites.iter().any(|site| names.contains(&site.name()));
        let (signature, signer) = Signature::of(package);
        Ok(Self {
            kind: Kind::of(package, updater.as_ref(), tree.map(|_| &*sites)),
            incremental: metadata.get("pre-build").is_some()
                || partitions::is_incremental_script(&sites, package),
            two_step: calls(&["reboot_now"]) && calls(&["set_stage"]),
            device: metadata.get("pre-device").map(Into::into),
            source_build: metadata.get("pre-build").map(Into::into),
            target_build: metadata.get("post-build").map(Into::into),
            updater: updater.map(|updater| updater.to_string()),
            signature,
            signer,
            size: package.source().size(),
            unpacked_size: entries::unpacked_size(package.entries(b"")),
            entries: package.entries(b"").count(),
            cache_needed: blocks()
                .map(|blocks| blocks.cache_needed)
                .fold(partitions::patch_cache(&sites, &used), u64::max),
            partitions,
            metadata,
        })
    }
}

impl Kind {
    /// `sites` are those of a script that parses.
    fn of(package: &Package, updater: Option<&Binary>, sites: Option<&[Site<'_>]>) -> Self {
        let by_block = |site: &Site<'_>| site.name() == "block_image_update";
        match (updater, sites, Scriptless::of(package)) {
            (Some(Binary::Shell), ..) => Self::Shell,
            (Some(Binary::Aroma), ..) => Self::Aroma,
            (_, Some(sites), _) if sites.iter().any(by_block) => Self::Block,
            (_, Some(_), _) => Self::File,
            (.., Some(Scriptless::Ab)) => Self::Ab,
            (.., Some(Scriptless::TargetFiles)) => Self::TargetFiles,
            (.., Some(Scriptless::Amend)) => Self::Amend,
            _ if package.entry(SCRIPT_ENTRY).is_ok() => Self::Broken,
            _ => Self::Other,
        }
    }
}

impl Partition {
    fn of(
        location: &Location,
        accesses: &[Access],
        operations: &[Operation],
        find_map: FindMap<'_>,
    ) -> Result<Self> {
        let name = location.name();
        let resized = operations.iter().rev().find_map(|operation| match (operation, location) {
            (Operation::Resize { partition, size }, Location::Logical(_)) if *partition == name => {
                Some(*size)
            }
            _ => None,
        });
        let (mut actions, mut least, mut blocks) = (Vec::new(), 0, None);
        for access in accesses {
            let (action, size) = match access {
                Access::Blocks(update) => {
                    let described = Blocks::of(update, &name, find_map);
                    let (described, size) =
                        described.with_context(|| format!("cannot read the update of {name}"))?;
                    blocks = Some(described);
                    ("block update", size)
                }
                Access::Image { size } => ("write image", *size),
                Access::Patch { target_size, .. } => ("patch", *target_size),
                Access::Format { .. } => ("format", 0),
                Access::Mount { .. } => ("mount", 0),
                Access::Touch { end } => ("", *end),
            };
            least = least.max(size);
            if !action.is_empty() && !actions.contains(&action) {
                actions.push(action);
            }
        }
        let size = resized.or((least > 0).then_some(least));
        Ok(Self { name, location: location.to_string(), actions, size, blocks })
    }
}

impl Blocks {
    /// Also gives how far the update reaches.
    fn of(update: &BlockUpdate, partition: &str, find_map: FindMap<'_>) -> Result<(Self, u64)> {
        let list = update.read_list()?;
        let mut commands = BTreeMap::new();
        for command in &list.commands {
            *commands.entry(command.action.name()).or_default() += 1;
        }
        let list_name = update.list.shown_name();
        let names =
            [list_name.split('.').next().unwrap_or_default().to_owned(), partition.to_owned()];
        let blocks = Self {
            list_version: list.version,
            incremental: partitions::is_incremental(&list),
            commands,
            new_bytes: list.new_bytes(),
            new_bytes_packed: update.new_data.compressed_size(),
            patch_bytes: update.patch_data.size(),
            cache_needed: list.check(&update.new_data, &update.patch_data)?,
            files: find_map(&names)?.map(|map| map.costs(&list)),
        };
        Ok((blocks, partitions::reach(&list)))
    }
}
