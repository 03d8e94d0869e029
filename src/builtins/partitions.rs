//! Raw partitions, and the stages of a package that reboots.

use std::path::Path;
use std::sync::Arc;

use super::extraction::write_blob;
use super::mounting::refuse_mounted;
use super::numbers::{self, Base};
use super::table::{Row, since, stock};
use super::{Blob, Call, Cause, Explain, Failure, Outcome, Severity, Stop, Value};
use crate::device::{Kind, Open};
use crate::source::at_most;
use crate::storage::{self, RawPartition, misc, mtd};
use crate::text;

pub const ROWS: &[Row] = &[
    Row::writing(
        "write_raw_image",
        &[stock("image, partition", 23, 71)],
        write_raw_image,
        "Writes a file or data to an MTD partition, a device, or an eMMC partition found by name. Gives the partition.",
    ),
    Row::writing(
        "wipe_block_device",
        &[since("device, length", 50)],
        wipe_block_device,
        "Discards the first bytes of a device, securely if it can, and zeroes the first 4096 of them.",
    ),
    Row::reading(
        "get_stage",
        &[since("misc", 44)],
        get_stage,
        "The stage kept in the misc partition.",
    ),
    Row::writing(
        "set_stage",
        &[since("misc, stage", 44)],
        set_stage,
        "Stores a stage of up to 31 bytes, after making all earlier changes durable. Gives `misc`.",
    ),
    Row::writing(
        "reboot_now",
        &[since("misc, target", 44)],
        reboot_now,
        "Reboots into `recovery`, or with an empty target the boot partition, keeping the request in misc.",
    ),
];

/// ext4 and f2fs have their first superblock within these bytes.
const SUPERBLOCK_AREA: usize = 4096;

impl Call<'_, '_> {
    pub fn report_bad_blocks(&mut self, count: usize, partition: &[u8]) {
        if count > 0 {
            self.warn(format!(
                "marked {} of {} as bad",
                text::count(count, "worn block"),
                text::show(partition)
            ));
        }
    }

    /// The file system's cached view no longer matches, and it may write over the new data.
    pub fn warn_if_mounted(&mut self, block_device: &Path) {
        if self.device().is_busy(block_device).unwrap_or(false) {
            self.warn(format!("{} is being written while it is mounted", block_device.display()));
        }
    }
}

fn write_raw_image(call: &mut Call<'_, '_>) -> Outcome {
    let (image, name, device) = (call.value(0)?, call.filled(1)?, call.device());
    let image = match image {
        Value::Text(path) if path.is_empty() => {
            return Err(Failure::arguments("argument 1 is empty"));
        }
        Value::Text(path) => Blob::File(Arc::new(
            device
                .open(text::path(&path), Open::Read)
                .and_then(|file| file.into_source())
                .soft()?,
        )),
        Value::Blob(blob) => blob,
    };
    image.size().soft()?;
    match storage::raw_partition(device, &name).soft()? {
        RawPartition::Block(path) => write_blob(call, &image, &path)?,
        RawPartition::Mtd(partition) => {
            refuse_mounted(device, &partition.block_device)?;
            let image = image.source(call.session.context.tuning.memory).grave()?;
            call.report_bad_blocks(mtd::write_image(device, &partition, &image).grave()?, &name);
        }
    }
    Ok(Value::Text(name))
}

fn wipe_block_device(call: &mut Call<'_, '_>) -> Outcome {
    let (path, length) = (call.path(0)?, call.text(1)?);
    let wrong = || Failure::arguments(format!("\"{}\" is not a length", text::excerpt(&length)));
    let length = numbers::whole(&length, Base::DecimalOrHex).ok_or_else(wrong)?;
    let partition = call.device().open(&path, Open::Update).soft()?;
    call.warn_if_mounted(&path);
    partition.discard(0, length, true).soft()?;
    // Discarded blocks may keep their content, and the old file system must not mount again.
    if partition.kind() == Kind::BlockDevice {
        partition.write_all_at(&vec![0; at_most(length, SUPERBLOCK_AREA)], 0).soft()?;
    }
    partition.sync().soft()?;
    Ok(Value::truth(true))
}

fn get_stage(call: &mut Call<'_, '_>) -> Outcome {
    let path = call.path(0)?;
    match misc::stage(call.device(), &path) {
        // To take that for "no stage" would start the package over.
        Err(error) if super::failure::is_fault_of_medium(error.errno()) => {
            Err(error).fatal(Cause::Read)
        }
        other => other.soft().map(Value::Text),
    }
}

fn set_stage(call: &mut Call<'_, '_>) -> Outcome {
    let (path, stage) = (call.text(0)?, call.text(1)?);
    call.session.settle_all().failing(Severity::Fatal)?;
    misc::set_stage(call.device(), text::path(&path), &stage).soft()?;
    Ok(Value::Text(path))
}

fn reboot_now(call: &mut Call<'_, '_>) -> Outcome {
    let (path, target) = (call.path(0)?, call.text(1)?);
    call.session.settle_all().failing(Severity::Fatal)?;
    misc::clear_command(call.device(), &path).soft()?;
    call.device().reboot(&target).fatal(Cause::Reboot)?;
    Err(Stop::Rebooted.into())
}
