//! Block images and dynamic partitions.

use std::path::PathBuf;

use super::table::{Row, since};
use super::{Call, Explain, Failure, Outcome, Reason, Severity, Value};
use crate::block::{self, MAX_LIST_SIZE, RangeSet, TransferList, Update};
use crate::device::{Kind, Open};
use crate::storage::dynamic;
use crate::verity;

pub const ROWS: &[Row] = &[
    Row::writing("block_image_update", &[since("device, list, new_data, patch_data", 50)], update, "Runs a transfer list of version 1 to 4, or finishes one that was interrupted. The whole list is checked before the first write.").lenient(Severity::Grave),
    Row::reading("block_image_verify", &[since("device, list, new_data, patch_data", 60)], verify, "Whether `block_image_update` could start or go on. It changes nothing.").lenient(Severity::Soft),
    Row::reading("range_sha1", &[since("device, ranges", 50)], range_sha1, "The SHA-1 of those blocks, in the order listed.").lenient(Severity::Soft),
    Row::reading("check_first_block", &[since("device", 70)], check_first_block, "Says so if an ext4 partition has been mounted writable, the usual reason that an incremental fails.").lenient(Severity::Soft),
    Row::writing("block_image_recover", &[since("device, ranges", 70)], recover, "Repairs blocks from the partition's hash tree and error-correction data.").lenient(Severity::Soft),
    Row::writing("update_dynamic_partitions", &[since("operations", 100)], update_dynamic_partitions, "Applies an op list to the super partition, whole or not at all.").lenient(Severity::Grave),
    Row::writing("map_partition", &[since("name", 100)], map_partition, "Makes a dynamic partition available, and gives its device.").lenient(Severity::Soft),
    Row::writing("unmap_partition", &[since("name", 100)], unmap_partition, "Removes that device again.").lenient(Severity::Soft),
];

const MAX_OP_LIST: usize = 1 << 20;

/// Runs `work` on the update that the four arguments describe.
fn with_update<T>(
    call: &mut Call<'_, '_>,
    failure: Severity,
    work: impl FnOnce(&mut Call<'_, '_>, &Update<'_>) -> Result<T, block::Error>,
) -> Outcome<(PathBuf, T)> {
    let (partition, list, new_data, patch_data) =
        (call.path(0)?, call.blob(1)?, call.text(2)?, call.text(3)?);
    let context = call.session.context;
    let result = list.and_then(|list| {
        let list = TransferList::parse(&list.bytes(MAX_LIST_SIZE)?).map_err(block::Error::from)?;
        let update = Update {
            cache: context.cache(),
            partition: &partition,
            list: &list,
            new_data: context.package.entry(&new_data)?,
            patch_data: context.package.entry(&patch_data)?,
            retry: context.retry,
            vetted: call.session.hashed.contains(&partition),
            tuning: context.tuning,
        };
        Ok(work(call, &update)?)
    });
    let result = result.map_err(|reason| Failure::Of(failure, reason.on(&partition)))?;
    Ok((partition, result))
}

fn update(call: &mut Call<'_, '_>) -> Outcome {
    let (partition, summary) = with_update(call, Severity::Grave, |call, update| {
        call.warn_if_mounted(update.partition);
        let result = update.run(&mut |done| call.session.screen.advance(&(0.0..1.0), done));
        // A script that checks the result must get it from the flash.
        call.session.kept_open.clear();
        result
    })?;
    let (pipe, name) =
        (&mut call.session.screen.pipe, partition.file_name().unwrap_or_default().display());
    pipe.record(&format!("bytes_written_{name}: {}", summary.bytes_written));
    pipe.record(&format!("bytes_stashed_{name}: {}", summary.bytes_stashed));
    Ok(Value::truth(true))
}

fn verify(call: &mut Call<'_, '_>) -> Outcome {
    let (partition, ()) = with_update(call, Severity::Quiet, |call, update| {
        update.verify(call.session.mapped.iter().any(|path| path == update.partition))
    })?;
    call.session.hashed.push(partition);
    Ok(Value::truth(true))
}

fn device_and_ranges(call: &mut Call<'_, '_>) -> Outcome<(PathBuf, RangeSet)> {
    let (partition, ranges) = (call.path(0)?, call.text(1)?);
    let wrong =
        |error: block::RangeError| Reason::from(error.to_string()).because(super::Cause::Arguments);
    Ok((partition, RangeSet::parse(&ranges).map_err(wrong).soft()?))
}

fn range_sha1(call: &mut Call<'_, '_>) -> Outcome {
    let (partition, ranges) = device_and_ranges(call)?;
    call.session.hashed.push(partition.clone());
    let explain = |error: block::Error| Reason::from(error).on(&partition);
    let file = call
        .device()
        .open(&partition, Open::Read)
        .map_err(|error| explain(error.into()))
        .quiet()?;
    let hash = block::range_sha1(&*file, &ranges, call.session.context.tuning).map_err(explain);
    // A regular file stays cached when it is closed, and a script may hash any number of those.
    if file.kind() == Kind::BlockDevice {
        call.session.kept_open.insert(partition, file);
    }
    Ok(Value::text(hash.quiet()?.to_string()))
}

fn check_first_block(call: &mut Call<'_, '_>) -> Outcome {
    const MOUNT_TIME: usize = 0x42c;
    const MOUNT_COUNT: usize = 0x434;
    let (partition, mut first) = (call.path(0)?, [0; block::BLOCK as usize]);
    call.device()
        .open(&partition, Open::Read)
        .and_then(|file| file.read_exact_at(&mut first, 0))
        .soft()?;
    let count = u16::from_le_bytes(first.as_chunks().0[MOUNT_COUNT / 2]);
    if count > 0 {
        let last = date(u32::from_le_bytes(first.as_chunks().0[MOUNT_TIME / 4]));
        let message =
            format!("{} was remounted R/W {count} times, last on {last}", partition.display());
        call.session.screen.pipe.print(message.as_bytes());
    }
    Ok(Value::truth(true))
}

/// The UTC day of a Unix time.
fn date(seconds: u32) -> String {
    let (mut year, mut day) = (1970, seconds / 86_400);
    loop {
        let february = if year % 4 == 0 && year != 2100 { 29 } else { 28 };
        for (month, days) in (1..).zip([31, february, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]) {
            if day < days {
                return format!("{year}-{month:02}-{:02}", day + 1);
            }
            day -= days;
        }
        year += 1;
    }
}

fn recover(call: &mut Call<'_, '_>) -> Outcome {
    let (partition, ranges) = device_and_ranges(call)?;
    let repaired =
        verity::recover(&*call.device().open(&partition, Open::Update).soft()?, ranges.ranges());
    let repaired = repaired.map_err(|error| Reason::from(error).on(&partition)).soft()?;
    log::info!("repaired {repaired} blocks of {}", partition.display());
    Ok(Value::truth(true))
}

fn update_dynamic_partitions(call: &mut Call<'_, '_>) -> Outcome {
    let operations = call.blob(0)?.grave()?.bytes(MAX_OP_LIST).grave()?;
    dynamic::update(call.device(), &operations).grave()?;
    Ok(Value::truth(true))
}

fn map_partition(call: &mut Call<'_, '_>) -> Outcome {
    let name = call.text(0)?;
    let path = dynamic::map(call.device(), &name).soft()?;
    call.session.mapped.push(path.clone());
    Ok(Value::Text(path.into_os_string().into_encoded_bytes()))
}

fn unmap_partition(call: &mut Call<'_, '_>) -> Outcome {
    let name = call.text(0)?;
    dynamic::unmap(call.device(), &name).soft()?;
    Ok(Value::truth(true))
}

#[cfg(test)]
mod tests {
    #[test]
    fn dates_allow_for_leap_years() {
        assert_eq!(
            [0, 951_782_400, u32::MAX].map(super::date),
            ["1970-01-01", "2000-02-29", "2106-02-07"]
        );
    }
}
