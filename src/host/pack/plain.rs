//! Packages for boards with no Android build: from a folder, or from a partition image.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use super::args::Args;
use super::blocks::{self, Format};
use super::content::Content;
use super::files::{FsConfig, Volume};
use super::generation::Generation;
use super::partition::Partition;
use super::tree::Tree;
use super::update::{Means, USUAL_CACHE_SIZE, Update};
use super::whole_image;
use crate::host::output;
use crate::text;

const USUAL_MOUNT_POINT: &str = "/system";

fn start(args: &Args) -> (Update, u64) {
    let mut update = Update::new(Generation::WITHOUT_A_BUILD);
    if let Some(product) = &args.product {
        update.require_product(product);
    }
    (update, args.cache_size.unwrap_or(USUAL_CACHE_SIZE))
}

/// The partition that `--partition` names, called after the end of `path`.
fn partition(device: &str, path: &str) -> Partition {
    let mtd_name = device.strip_prefix("MTD:");
    let last = match path.rsplit(['/', ':']).find(|part| !part.is_empty()) {
        // That folder of a package holds the patches, which must not be extracted with the files.
        Some("patch") => "patch_files",
        last => last.unwrap_or("root"),
    };
    Partition {
        name: last.replace(|letter: char| !letter.is_ascii_alphanumeric(), "_"),
        file_system: if mtd_name.is_some() { "yaffs2" } else { "ext4" }.into(),
        device: mtd_name.unwrap_or(device).into(),
        mtd: mtd_name.is_some(),
        ..Partition::default()
    }
}

fn fs_config(path: &Path, mount_point: &str) -> Result<FsConfig> {
    let config = FsConfig::read(&Content::of_file(path)?)?;
    let listed = config.0.len();
    let config = config.below(mount_point);
    ensure!(
        listed > 0 && config.0.len() == listed,
        "{} must list paths as they are on the device, all below {mount_point}",
        path.display()
    );
    Ok(config)
}

pub fn folder(
    old: Option<Tree>,
    new: Tree,
    device: &str,
    args: &Args,
    means: &Means,
) -> Result<Update> {
    let (mut update, cache_size) = start(args);
    let mount_point = args.mount_point.as_deref().unwrap_or(USUAL_MOUNT_POINT);
    let config = args.fs_config.as_deref().map(|path| fs_config(path, mount_point));
    let volume = Volume {
        partition: Partition { mount_point: mount_point.into(), ..partition(device, mount_point) },
        old,
        new,
        attributes: config.transpose()?.unwrap_or_default(),
        set_metadata: true,
        recovery_files: Vec::new(),
        keep_folders: false,
    };
    for path in volume
        .attributes
        .0
        .keys()
        .filter(|path| !path.is_empty() && volume.new.kind(path).is_none())
    {
        output::warning(format_args!(
            "--fs-config lists {}, which the folder lacks",
            text::show(path)
        ));
    }
    if volume.old.is_some() {
        volume.partition.mount(&mut update.verify, update.generation);
        update.verify.print("Verifying current system...");
    }
    volume.add_to(&mut update, 1.0, cache_size, means)?;
    volume.partition.unmount(&mut update.finish);
    update.describe(false);
    Ok(update)
}

/// An image for MTD is written byte for byte, so a sparse one would arrive still encoded.
fn for_flash(image: &Content) -> Result<Vec<u8>> {
    let bytes = image.read()?;
    let name = image.name();
    ensure!(
        !blocks::is_sparse(&bytes),
        "{name} is sparse, and MTD takes a raw image; use simg2img"
    );
    Ok(bytes)
}

pub fn image(
    old: Option<Content>,
    new: Content,
    device: &str,
    args: &Args,
    means: &Means,
) -> Result<Update> {
    let (mut update, cache_size) = start(args);
    let partition = partition(device, device);
    update.install.progress(1.0, 0);
    match old {
        Some(old) if partition.mtd => {
            whole_image::change(
                &mut update,
                &partition,
                &for_flash(&old)?,
                &for_flash(&new)?,
                cache_size,
            )?;
        }
        None if partition.mtd => whole_image::write(&mut update, &partition, &for_flash(&new)?),
        old => {
            let open = |image: &Content, map: &Option<PathBuf>| {
                blocks::Build::open(
                    image,
                    map.as_deref().map(Content::of_file).transpose()?.as_ref(),
                    means,
                )
            };
            let old = old.map(|old| open(&old, &args.old_map)).transpose()?;
            let format =
                Format { version: update.generation.list_version(), brotli: true, cache_size };
            let write = blocks::add(
                &mut update,
                &partition,
                (old, &open(&new, &args.map)?),
                format,
                means,
            )?;
            update.install.lines(write);
        }
    }
    update.describe(!partition.mtd);
    Ok(update)
}
