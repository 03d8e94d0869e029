//! `ota install`: playing recovery for a virtual device.

mod conditions;
mod derive;
mod dynamic;
pub mod files;
mod report;
mod screen;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Result, anyhow, bail, ensure};

use super::binary::{self, Binary};
use super::output;
use super::reading::{Input, Metadata, partitions, script};
use crate::device::virtual_device::{DESCRIPTION, VirtualDevice};
use crate::device::{Device, Format, Open};
use crate::edify::Expr;
use crate::package::Package;
use crate::parallel::Tuning;
use crate::pipe::Dialect;
use crate::storage::{misc, mtd};
use crate::text;
use crate::updater::{self, Options, Status};
use report::Report;
use screen::Screen;

/// A two-step package needs two.
const MAX_REBOOTS: usize = 16;

/// Run a package's script on a virtual device, which is a folder
///
/// It needs no root, touches nothing outside that folder, and runs none of the package's programs.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  ota install full.zip --device dev --create  Make a device that suits the package, and install
  ota install incremental.zip --device dev    Update that device")]
pub struct Args {
    /// A zip, an unpacked folder or a bare script
    package: PathBuf,
    /// The folder of the virtual device
    #[arg(short, long, value_name = "DIR")]
    device: PathBuf,
    /// First make DIR a new device, with the properties and partitions that the script expects
    #[arg(long)]
    create: bool,
    /// Show the updater's log, and list every changed file
    #[arg(short, long)]
    verbose: bool,
    /// Report as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let package = Input::open(&args.package)?.package;
    let updater = binary::of_package(&package)?;
    ensure!(
        updater != Some(Binary::Shell),
        "the package's update-binary is a shell installer, and a virtual device runs no programs"
    );
    let (metadata, tree) =
        (Metadata::read(&package)?, script::read(&package).map(|(_, tree)| tree));
    if args.create {
        let refusal =
            |error| anyhow!("cannot derive a device from {}: {error:#}", args.package.display());
        let tree = tree.as_ref().map_err(refusal)?;
        derive::create(&args.device, &package, tree)?;
    }
    if args.verbose {
        updater::logging::start();
    }
    let mut report = Report::new(args.create);
    if updater == Some(Binary::Aroma) {
        report.not_simulated(
            "AROMA's menus are not shown; put their choices in root/tmp/aroma/".into(),
        );
    }
    let device = open_device(&args.device)?;
    let outcome = recover(&device, &package, tree.as_ref().ok(), &args, &mut report);
    if outcome.is_ok() {
        device.set_build(metadata.target_properties());
    }
    // Whatever happened, the records must match the files.
    device.save()?;
    device.take_events().into_iter().for_each(|event| report.note(event));
    report.add_changes(device.changes()?);
    if report.has_written(|name| name == dynamic::SUPER || !device.description().has(name)) {
        dynamic::export(&device)?;
    }
    report.success = outcome.is_ok();
    if args.json {
        output::json(&report)?
    } else {
        report.print(&args.device, args.verbose)?
    }
    match outcome {
        Err(error)
            if args.create && tree.is_ok_and(|tree| builds_on_something(&package, &tree)) =>
        {
            bail!(
                "{error:#}\nThe new device is blank, and an incremental needs its source build. Install \
             that build's full package first, or copy its images and files into {}.",
                args.device.display()
            )
        }
        other => other.map(|()| ExitCode::SUCCESS),
    }
}

fn open_device(folder: &Path) -> Result<VirtualDevice> {
    ensure!(
        folder.join(DESCRIPTION).symlink_metadata().is_ok(),
        "{} is not a virtual device, since it has no {DESCRIPTION}; `ota install --create` makes one",
        folder.display()
    );
    let device = VirtualDevice::open(folder)?;
    if dynamic::prepare(&device)? {
        // What the factory wrote is no change of the package's.
        drop(device);
        return Ok(VirtualDevice::open(folder)?);
    }
    Ok(device)
}

fn builds_on_something(package: &Package, tree: &Expr) -> bool {
    partitions::is_incremental_script(&script::sites(tree), package)
}

/// Runs the script, and again after each reboot that it makes on the way.
fn recover(
    device: &VirtualDevice,
    package: &Package,
    tree: Option<&Expr>,
    args: &Args,
    report: &mut Report,
) -> Result<()> {
    let mut stages = BTreeSet::new();
    loop {
        let reboots = report.reboots.len();
        let status = run_once(device, package, args, report)?;
        ensure!(status == Status::Success, "the install failed with status {}", status.code());
        let Some(target) = report.reboots.get(reboots) else { break };
        // With a stage set, whatever boots next is a recovery that has the same request.
        let stage = stage(device, tree);
        if stage.is_empty() && target != "recovery" {
            break;
        }
        ensure!(
            stages.insert(stage) && stages.len() <= MAX_REBOOTS,
            "the package would reboot for ever"
        );
        device.restart()?;
    }
    if report.wipe_cache {
        wipe_cache(device, report)?;
    }
    Ok(())
}

fn run_once(
    device: &VirtualDevice,
    package: &Package,
    args: &Args,
    report: &mut Report,
) -> Result<Status> {
    let sdk = text::decimal(&device.property(b"ro.build.version.sdk")?);
    let stock = |sdk| Dialect::detect("/tmp/update_binary".as_ref(), 3, false, Some(sdk));
    let dialect = sdk.map_or(Dialect::COMPLETE, stock);
    let location = Path::new("/sideload/package.zip");
    let options =
        Options { dialect, retry: false, location, tuning: Tuning::detect(), functions: &[] };
    let mut screen = Screen::new(device, report, !args.json, dialect);
    let status = updater::run(device, package, &mut screen, &options);
    let printed = screen.finish();
    report.status = status.code();
    printed.map(|()| status)
}

/// The stage in the partition that the script's reboots name; empty if there is none.
fn stage(device: &dyn Device, tree: Option<&Expr>) -> Vec<u8> {
    let sites = tree.map(script::sites).unwrap_or_default();
    let mut miscs =
        sites.iter().filter(|site| site.name() == "reboot_now").filter_map(|site| site.text(0));
    miscs.find_map(|path| misc::stage(device, text::path(&path)).ok()).unwrap_or_default()
}

fn wipe_cache(device: &dyn Device, report: &mut Report) -> Result<()> {
    let mounts = device.mounts()?;
    let Some(cache) = mounts.iter().find(|mount| mount.point == Path::new("/cache")) else {
        report.not_simulated("no partition is mounted on /cache, so nothing was wiped".into());
        return Ok(());
    };
    // Later mounts may lie on top of it.
    for mount in mounts.iter().rev().filter(|mount| mount.point.starts_with(&cache.point)) {
        device.unmount(&mount.point)?;
    }
    if let Some(flash) =
        device.mtd_partitions()?.iter().find(|flash| flash.block_device == cache.source)
    {
        mtd::erase_all(device, flash)?;
        // Mounting shows the erased flash as an empty file system.
        return Ok(device.mount(cache, b"")?);
    }
    format(device, &cache.source, &cache.file_system.to_string_lossy())
}

fn format(device: &dyn Device, block_device: &Path, file_system: &str) -> Result<()> {
    let bytes = device.open(block_device, Open::Read)?.size()?;
    let (point, root_label, lost_and_found_label) = Default::default();
    Ok(device.format(&Format {
        file_system,
        block_device,
        bytes,
        point,
        root_label,
        lost_and_found_label,
    })?)
}
