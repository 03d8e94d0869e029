//! Partitions that are written or patched as one piece, such as boot.

use anyhow::{Result, ensure};

use super::content::Content;
use super::diff;
use super::generation::Generation;
use super::partition::Partition;
use super::script::quote;
use super::update::Update;
use crate::hash::Sha1;

/// The script lines that checking and patching take beyond a plain write, compressed.
const PATCH_OVERHEAD: usize = 200;

pub fn write(update: &mut Update, partition: &Partition, image: &[u8]) {
    let entry = format!("{}.img", partition.name);
    partition.write(&mut update.install, &entry);
    update.add(entry, Content::from(image));
}

/// Patches the partition where that saves bytes and /cache can hold the backup, else writes it.
pub fn change(
    update: &mut Update,
    partition: &Partition,
    old: &[u8],
    new: &[u8],
    cache_size: u64,
) -> Result<()> {
    let fits = old.len() as u64 <= cache_size;
    let patch = if fits { diff::worthwhile(old, new, PATCH_OVERHEAD)? } else { None };
    let name = &partition.name;
    let Some(patch) = patch else {
        update.install.print(&format!("Writing {name} image..."));
        write(update, partition, new);
        return Ok(());
    };
    ensure!(
        !partition.device.contains(':'),
        "a device that is patched cannot have \":\" in its name"
    );
    let (spec, from, to) = (partition.spec(), Sha1::of(old), Sha1::of(new));
    let (before, after) = (format!("{}:{from}", old.len()), format!("{}:{to}", new.len()));
    let entry = format!("patch/{name}.img.p");
    let blob = format!("package_extract_file({})", quote(&entry));
    let (check, apply) = if update.generation >= Generation::ANDROID_10 {
        let specs =
            [after, before].map(|content| quote(format!("{spec}:{content}"))).join(",\n    ");
        (format!("patch_partition_check({specs})"), format!("patch_partition({specs}, {blob})"))
    } else {
        let spec = quote(format!("{spec}:{before}:{after}"));
        // Without the hashes, a stock updater does not accept its own backup after a power cut.
        let check = format!("apply_patch_check({spec},\n    \"{to}\", \"{from}\")");
        (
            check,
            format!(
                "apply_patch({spec}, \"-\",\n    \"{to}\", \"{}\", \"{from}\", {blob})",
                new.len()
            ),
        )
    };
    let generation = update.generation;
    update.verify.require(
        check,
        &generation.coded(3005, &format!("The {name} partition has unexpected contents.")),
    );
    update.install.print(&format!("Patching {name} image..."));
    update
        .install
        .require(apply, &generation.coded(3008, &format!("Failed to patch the {name} partition.")));
    update.need_cache(old.len() as u64);
    update.add(entry, patch);
    Ok(())
}
