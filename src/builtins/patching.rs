//! Patching files and partitions.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::numbers::{self, Base};
use super::table::{Row, always, cyanogenmod, since, stock};
use super::walk::{Order, walk};
use super::{Blob, Call, Cause, Explain, Failure, Outcome, Reason, Severity, Value};
use crate::device::{Kind, Open};
use crate::hash::Sha1;
use crate::patch::{self, Content, Job, Location, PatchData};
use crate::{retouch, text};

pub const ROWS: &[Row] = &[
    Row::writing(
        "apply_patch",
        &[
            stock("source, target, sha1, size, (source_sha1, patch)...", 23, 90),
            stock("source, target, sha1, size, source_sha1_and_file...", 16, 21),
        ],
        apply_patch,
        "Patches a file or partition, in place if the target is `-`. True if the target has the hash, now or already. A file keeps its owner, mode, label and capabilities.",
    ),
    Row::reading(
        "apply_patch_check",
        &[stock("source[, sha1...]", 23, 90)],
        apply_patch_check,
        "Whether a file or partition, or its backup on /cache, has one of the hashes.",
    ),
    Row::writing(
        "apply_patch_space",
        &[always("bytes")],
        apply_patch_space,
        "Whether /cache has that much room, deleting loose files there if that would be enough.",
    ),
    Row::writing(
        "patch_partition",
        &[since("target, source, patch", 100)],
        patch_partition,
        "Patches a partition. Both are given as `EMMC:device:size:sha1`.",
    ),
    Row::reading(
        "patch_partition_check",
        &[since("target, source", 100)],
        patch_partition_check,
        "Whether `patch_partition` could start or go on.",
    ),
    Row::writing(
        "retouch_binaries",
        &[stock("[(path, sha1)...]", 40, 40)],
        restore_prelinked,
        "Puts prelinked libraries back at their own addresses; it does not randomise them.",
    )
    .lenient(Severity::Soft),
    Row::writing(
        "undo_retouch_binaries",
        &[stock("[(path, sha1)...]", 40, 40)],
        restore_prelinked,
        "The same.",
    )
    .lenient(Severity::Soft),
    Row::reading(
        "collect_backup_data",
        &[cyanogenmod("folder")],
        collect_backup_data,
        "Makes later patches skip the files that have copies under this folder.",
    ),
];

#[derive(Default)]
pub struct PatchState {
    /// Of every patch so far, to recognise a backup that an earlier run left.
    pub sources: Vec<Sha1>,
    /// What `apply_patch_check` found. Only a hint, since a file may have changed since.
    pub checked: BTreeMap<PathBuf, Sha1>,
    /// Files that the user changed, which CyanogenMod's backup tool restores afterwards.
    skipped: BTreeSet<PathBuf>,
}

pub fn patch_data(blob: Blob, limit: usize) -> PatchData {
    Box::new(move || blob.source(limit))
}

fn size(word: &[u8]) -> Outcome<u64> {
    let size = numbers::leading(word, Base::DecimalOrHex);
    size.ok_or_else(|| Failure::arguments(format!("\"{}\" is not a size", text::excerpt(word))))
}

/// Finding the wrong content changes nothing; every other failure may have.
fn patched(result: Result<(), patch::Error>) -> Outcome {
    let severity = if result.as_ref().is_err_and(patch::Error::is_mismatch) {
        Severity::Soft
    } else {
        Severity::Grave
    };
    result.failing(severity).map(|()| Value::truth(true))
}

fn apply_patch(call: &mut Call<'_, '_>) -> Outcome {
    let (source, target, hash, target_size) =
        (call.text(0)?, call.text(1)?, call.text(2)?, call.text(3)?);
    let target_size = size(&target_size)?;
    let limit = call.session.context.tuning.largest_patch();
    let mut patches = Vec::new();
    for (hash, blob) in patch_arguments(call)? {
        // A malformed hash matches no source.
        patches.extend(Sha1::parse(&hash).map(|hash| (hash, patch_data(blob, limit))));
    }
    if call.session.patches.skipped.contains(text::path(&source)) {
        call.session
            .screen
            .pipe
            .print(format!("Skipping update of modified file {}", text::show(&source)).as_bytes());
        return Ok(Value::truth(true));
    }
    let job = Job {
        target: Location::parse(if target == b"-" { &source } else { &target }).soft()?,
        source: Location::parse(&source).soft()?,
        target_hash: Sha1::parse(&hash)
            .ok_or_else(|| format!("\"{}\" is not a SHA-1", text::excerpt(&hash)))
            .soft()?,
        target_size,
        patches,
        bonus: Vec::new(),
    };
    call.session.patches.sources.extend(job.source_hashes());
    patched(match call.prepared_patch() {
        Some(prepared) => call.session.patcher().apply_prepared(&job, prepared),
        None => call.session.patcher().apply(&job),
    })
}

/// Each source hash with its patch: as two arguments, or as `<sha1>:<file>` in one.
fn patch_arguments(call: &mut Call<'_, '_>) -> Outcome<Vec<(Vec<u8>, Blob)>> {
    let (mut patches, mut index) = (Vec::new(), 4);
    while index < call.count() {
        let word = call.text(index)?;
        index += 1;
        patches.push(match text::split_once(&word, b':') {
            Some((hash, path)) => {
                let file = call
                    .device()
                    .open(text::path(path), Open::Read)
                    .and_then(|file| file.into_source());
                let failed = |error: crate::device::Error| Blob::Failed {
                    reason: Box::new(error.into()),
                    serves_as_text: false,
                };
                (hash.to_vec(), file.map_or_else(failed, |file| Blob::File(Arc::new(file))))
            }
            None if index == call.count() => {
                return Err(Failure::arguments("the last source hash has no patch after it"));
            }
            None => {
                index += 1;
                (word, call.blob(index - 1)?.fatal(Cause::Arguments)?)
            }
        });
    }
    Ok(patches)
}

fn apply_patch_check(call: &mut Call<'_, '_>) -> Outcome {
    let (name, given) = (call.text(0)?, call.texts(1)?);
    let (device, path, skipped) =
        (call.device(), text::path(&name), &mut call.session.patches.skipped);
    let location = Location::parse(&name).quiet()?;
    let is_file = matches!(location, Location::File(_));
    if skipped.contains(path)
        || (is_file && !skipped.is_empty() && device.find(path).quiet()?.is_none())
    {
        skipped.insert(path.to_owned());
        return Ok(Value::truth(true));
    }
    let hashes: Vec<Sha1> = given.iter().filter_map(|hash| Sha1::parse(hash)).collect();
    let found = match call.prepared_hash().filter(|hash| hashes.contains(hash)) {
        Some(hash) => Some(hash),
        None => call
            .session
            .patcher()
            .check(&location, (!given.is_empty()).then_some(&hashes))
            .quiet()?,
    };
    call.session.patches.checked.extend(found.map(|hash| (path.to_owned(), hash)));
    Ok(Value::truth(true))
}

fn apply_patch_space(call: &mut Call<'_, '_>) -> Outcome {
    let (needed, context) = (size(&call.text(0)?)?, call.session.context);
    let cache = context.cache();
    match cache.make_room(needed.saturating_sub(cache.held_for_resuming().quiet()?)) {
        // The first attempt has passed this check, and each patch makes its own.
        Err(error @ crate::cache::Error::NoRoom { .. }) if context.retry => log::info!("{error}"),
        other => other.quiet()?,
    }
    Ok(Value::truth(true))
}

fn exact_spec(call: &mut Call<'_, '_>, index: usize) -> Outcome<(Location, u64, Sha1)> {
    Location::parse_exact(&call.text(index)?).fatal(Cause::Arguments)
}

fn patch_partition(call: &mut Call<'_, '_>) -> Outcome {
    let ((target, target_size, target_hash), (source, _, source_hash)) =
        (exact_spec(call, 0)?, exact_spec(call, 1)?);
    let patch = patch_data(
        call.blob(2)?.fatal(Cause::Arguments)?,
        call.session.context.tuning.largest_patch(),
    );
    call.session.patches.sources.push(source_hash);
    let job = Job {
        source,
        target,
        target_hash,
        target_size,
        patches: vec![(source_hash, patch)],
        bonus: Vec::new(),
    };
    patched(call.session.patcher().apply(&job))
}

fn patch_partition_check(call: &mut Call<'_, '_>) -> Outcome {
    let ((target, ..), (source, ..)) = (exact_spec(call, 0)?, exact_spec(call, 1)?);
    if Content::load(call.device(), &target).is_err() {
        call.session.patcher().check(&source, None).quiet()?;
    }
    Ok(Value::truth(true))
}

fn restore_prelinked(call: &mut Call<'_, '_>) -> Outcome {
    let mut all_restored = true;
    for [path, hash] in call.texts(0)?.as_chunks().0 {
        let restored = Sha1::parse(hash)
            .ok_or_else(|| Reason::from(format!("\"{}\" is not a SHA-1", text::excerpt(hash))))
            .and_then(|hash| Ok(retouch::restore(call.device(), text::path(path), hash)?));
        all_restored &= call.tolerate(restored.soft())?.is_some();
    }
    Ok(Value::truth(all_restored))
}

fn collect_backup_data(call: &mut Call<'_, '_>) -> Outcome {
    let (folder, device) = (call.path(0)?, call.device());
    if device.find(&folder).soft()?.is_some() {
        walk(device, &folder, Order::FolderFirst, &mut |path, metadata| {
            let below = path.strip_prefix(&folder).ok().filter(|_| metadata.kind != Kind::Folder);
            call.session.patches.skipped.extend(below.map(|below| Path::new("/").join(below)));
            Ok(())
        })
        .soft()?;
    }
    Ok(Value::truth(true))
}
