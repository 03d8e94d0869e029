//! `ota inspect`.

mod patch_costs;
mod summary;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, bail, ensure};

use super::input_file;
use super::output::{self, size};
use super::reading::{Form, Input};
use super::signing::Signature;
use crate::package::{self, Package};
use patch_costs::{FileMap, MAX_MAP_SIZE};
use summary::{Blocks, Kind, Summary};

/// The JSON report has them all.
const FILES_SHOWN: usize = 15;

/// Describe a package: its kind, builds, partitions, sizes and signer
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  ota inspect update.zip
  ota inspect A-to-B.zip --block-map B-target-files.zip  Which files cost the most patch bytes")]
pub struct Args {
    /// A zip, or an unpacked folder
    package: PathBuf,
    /// The target build's PARTITION.map, or its target-files zip; may be repeated
    #[arg(short = 'm', long, visible_alias = "map", value_name = "FILE")]
    block_map: Vec<PathBuf>,
    /// Report as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let input = Input::open(&args.package)?;
    ensure!(input.form != Form::Script, "{} is not a zip file or a folder", args.package.display());
    let mut unused: Vec<_> = args.block_map.iter().collect();
    let mut find_map = |names: &[String]| {
        for path in &args.block_map {
            let map =
                read_map(path, names).with_context(|| format!("cannot use {}", path.display()))?;
            if map.is_some() {
                unused.retain(|other| *other != path);
                return Ok(map);
            }
        }
        Ok(None)
    };
    let summary = Summary::of(&input, &mut find_map)
        .with_context(|| format!("cannot inspect {}", args.package.display()))?;
    if let Some(path) = unused.first() {
        let updated = summary.partitions.iter().filter(|partition| partition.blocks.is_some());
        let names: Vec<_> = updated.map(|partition| format!("{}.map", partition.name)).collect();
        ensure!(
            !names.is_empty(),
            "the package has no block update for {} to explain",
            path.display()
        );
        bail!(
            "{} is the map of no updated partition; expected {}",
            path.display(),
            names.join(" or ")
        );
    }
    if args.json {
        output::json(&summary)?;
    } else {
        lines(&summary).iter().try_for_each(|line| output::line(output::printable(line)))?;
    }
    Ok(ExitCode::SUCCESS)
}

/// `None` if `path` has no map for a partition of one of these names.
fn read_map(path: &Path, names: &[String]) -> Result<Option<FileMap>> {
    match Package::open_local(path) {
        Ok(zip) => {
            let entry = names
                .iter()
                .find_map(|name| zip.entry(format!("IMAGES/{name}.map").as_bytes()).ok());
            entry.map(|entry| FileMap::parse(&entry.read(MAX_MAP_SIZE)?)).transpose()
        }
        Err(package::Error::NotZip) => {
            let stem = path.file_stem().unwrap_or_default().to_string_lossy();
            let is_named =
                |name: &String| stem == **name || stem.split(['-', '.']).any(|word| word == name);
            if !names.iter().any(is_named) {
                return Ok(None);
            }
            FileMap::parse(&input_file::read(path, MAX_MAP_SIZE, "a block map")?).map(Some)
        }
        Err(error) => Err(error.into()),
    }
}

fn lines(summary: &Summary) -> Vec<String> {
    let scope = if summary.incremental { "incremental" } else { "full" };
    let steps = if summary.two_step { ", in two steps" } else { "" };
    let kind = match summary.kind {
        Kind::Block => format!("{scope}, block-based{steps}"),
        Kind::File => format!("{scope}, file-based{steps}"),
        Kind::Shell => "a shell installer, which uses no edify script".into(),
        Kind::Aroma => "an AROMA installer".into(),
        Kind::Broken => "unknown: its script does not parse, and `ota check` says why".into(),
        Kind::Ab => format!("{scope}, A/B, which uses no edify script"),
        Kind::TargetFiles => "target-files, the input of `ota pack`".into(),
        Kind::Amend => "amend, the script language before edify".into(),
        Kind::Other => "not an update package".into(),
    };
    let signer = summary.signer.as_ref().map_or("unknown".into(), ToString::to_string);
    let signer = match summary.signature {
        Signature::None => "none".into(),
        Signature::JarOnly => "none that recovery checks; it has only a JAR signature".into(),
        Signature::Intact | Signature::Unchecked => signer,
        Signature::Broken => format!("{signer}, but the signature is BROKEN"),
    };
    let sizes = format!(
        "{}; {} in {} entries",
        size(summary.size),
        size(summary.unpacked_size),
        summary.entries
    );
    let rows = [
        ("Kind", Some(kind)),
        ("Device", summary.device.clone()),
        ("Source", summary.source_build.clone()),
        ("Target", summary.target_build.clone()),
        ("Updater", Some(summary.updater.clone().unwrap_or("none".into()))),
        ("Signer", Some(signer)),
        ("Size", Some(sizes)),
        (
            "Cache",
            (summary.cache_needed > 0).then(|| format!("{} needed", size(summary.cache_needed))),
        ),
    ];
    let mut lines: Vec<_> =
        rows.into_iter().filter_map(|(title, text)| Some(format!("{title:<9}{}", text?))).collect();
    for partition in &summary.partitions {
        let mut facts: Vec<_> = partition.actions.iter().map(ToString::to_string).collect();
        facts.extend(partition.size.map(|bytes| size(bytes).to_string()));
        let facts = if facts.is_empty() { "read or marked only".into() } else { facts.join(", ") };
        lines.extend([
            String::new(),
            format!("{} ({}): {facts}", partition.name, partition.location),
        ]);
        lines.extend(partition.blocks.iter().flat_map(block_lines));
    }
    lines
}

fn block_lines(blocks: &Blocks) -> Vec<String> {
    let commands: Vec<_> =
        blocks.commands.iter().map(|(name, count)| format!("{count} {name}")).collect();
    let mut lines = vec![
        format!("  transfer list version {}: {}", blocks.list_version, commands.join(", ")),
        format!(
            "  {} of patches; {} of new data, packed to {}",
            size(blocks.patch_bytes),
            size(blocks.new_bytes),
            size(blocks.new_bytes_packed)
        ),
    ];
    match &blocks.files {
        Some(files) => {
            lines.push(format!("  {:>12} {:>12}  file", "patch bytes", "new bytes"));
            let shown = files.iter().take(FILES_SHOWN);
            lines.extend(shown.map(|cost| {
                format!("  {:>12} {:>12}  {}", cost.patch_bytes, cost.new_bytes, cost.file)
            }));
            if files.len() > FILES_SHOWN {
                lines.push(format!("  and {} more; --json lists all", files.len() - FILES_SHOWN));
            }
        }
        None if blocks.incremental => {
            lines.push("  --block-map shows which files cost the most".into())
        }
        None => {}
    }
    lines
}
