//! What a target-files zip says about its build and device.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};

use super::boot_image;
use crate::host::pack::content::Content;
use crate::host::pack::files::FsConfig;
use crate::host::pack::generation::Generation;
use crate::host::pack::partition::Partition;
use crate::host::pack::tree::Tree;
use crate::host::reading::MISC_INFO;
use crate::storage::fstab;
use crate::text;

const FSTABS: [&str; 6] = [
    "RECOVERY/RAMDISK/etc/recovery.fstab",
    "RECOVERY/RAMDISK/system/etc/recovery.fstab",
    "BOOT/RAMDISK/etc/recovery.fstab",
    "BOOT/RAMDISK/system/etc/recovery.fstab",
    "VENDOR_BOOT/RAMDISK/system/etc/recovery.fstab",
    "RECOVERY/recovery.fstab",
];
const PROPERTY_FILES: [&str; 8] = [
    "SYSTEM/build.prop",
    "SYSTEM/etc/build.prop",
    "VENDOR/build.prop",
    "SYSTEM/vendor/build.prop",
    "PRODUCT/build.prop",
    "PRODUCT/etc/build.prop",
    "ODM/etc/build.prop",
    "SYSTEM_EXT/etc/build.prop",
];
/// Where Android 10+ looks for a product property that is not set, in its default order.
const PRODUCT_SOURCES: &str = "product,odm,vendor,system_ext,system";

type Values = BTreeMap<String, String>;

pub struct TargetFiles {
    pub tree: Tree,
    pub generation: Generation,
    settings: Values,
    properties: Values,
}

impl TargetFiles {
    pub fn new(tree: Tree) -> Result<Self> {
        // The build's tools take the last value of a key; a device keeps the first.
        let settings = values(&tree, &[MISC_INFO])?.into_iter().collect();
        let properties = values(&tree, &PROPERTY_FILES)?.into_iter().rev().collect();
        let mut build = Self { tree, generation: Generation::ANDROID_2_3, settings, properties };
        let level = build.property("ro.build.version.sdk")?;
        let number = level
            .parse()
            .ok()
            .with_context(|| format!("its API level is \"{level}\", not a number"))?;
        ensure!(
            Generation(number) >= Generation::ANDROID_2_3,
            "it has API level {level}, which is older than Android 2.3"
        );
        build.generation = Generation(number);
        ensure!(
            !build.is_set("ab_update"),
            "it is for an A/B device, whose packages have no script"
        );
        Ok(build)
    }

    /// A value of misc_info.txt; empty if it has none.
    pub fn setting(&self, key: &str) -> &str {
        self.settings.get(key).map_or("", String::as_str)
    }

    pub fn is_set(&self, key: &str) -> bool {
        matches!(self.setting(key), "1" | "true")
    }

    pub fn size(&self, key: &str) -> Result<Option<u64>> {
        let value = self.setting(key);
        let size = match value.strip_prefix("0x") {
            _ if value.is_empty() => return Ok(None),
            Some(hex) => u64::from_str_radix(hex, 16),
            None => value.parse(),
        };
        size.map(Some).with_context(|| format!("{key} in {MISC_INFO} is \"{value}\", not a size"))
    }

    pub fn check_fits(&self, name: &str, bytes: u64) -> Result<()> {
        match self.size(&format!("{name}_size"))? {
            Some(limit @ 1..) if bytes > limit => {
                bail!("{name} takes {bytes} bytes, but its partition has {limit}")
            }
            _ => Ok(()),
        }
    }

    pub fn property(&self, key: &str) -> Result<&str> {
        let value = self.properties.get(key).filter(|value| !value.is_empty());
        value.map(String::as_str).with_context(|| format!("SYSTEM/build.prop lacks {key}"))
    }

    /// Such as `device`, for `ro.product.device`.
    pub fn product(&self, name: &str) -> Result<&str> {
        self.property(&format!("ro.product.{name}")).or_else(|error| {
            let sources =
                self.property("ro.product.property_source_order").unwrap_or(PRODUCT_SOURCES);
            let from = |source| self.property(&format!("ro.product.{source}.{name}")).ok();
            sources.split(',').find_map(from).ok_or(error)
        })
    }

    pub fn fingerprint(&self) -> Result<String> {
        let stated = self.property("ro.build.fingerprint");
        if stated.is_ok() || self.generation < Generation::ANDROID_10 {
            return stated.map(Into::into);
        }
        let [brand, name, device] = ["brand", "name", "device"].map(|name| self.product(name));
        let [release, id, number, kind, tags] =
            ["version.release", "id", "version.incremental", "type", "tags"]
                .map(|name| self.property(&format!("ro.build.{name}")));
        Ok(format!(
            "{}/{}/{}:{}/{}/{}:{}/{}",
            brand?, name?, device?, release?, id?, number?, kind?, tags?
        ))
    }

    /// The partition that the recovery's fstab has at `/<name>`.
    pub fn partition(&self, name: &str) -> Result<Partition> {
        let mount_point = format!("/{name}");
        let table = FSTABS.iter().find_map(|path| self.tree.file(path));
        let table = table.with_context(|| format!("the build lacks {}", FSTABS[0]))?;
        let volumes =
            fstab::parse(&table.text()?).with_context(|| format!("cannot use {}", table.name()))?;
        let at = |point: &str| fstab::volume_at(&volumes, point.as_ref());
        // A system image that is the root file system is listed under "/".
        let volume = at(&mount_point).or_else(|| at("/").filter(|_| name == "system"));
        let volume = volume.with_context(|| format!("{} lacks {mount_point}", table.name()))?;
        ensure!(
            volume.file_system != "bml",
            "{mount_point} is on Samsung's BML, which is not supported"
        );
        // Such as "ext4=barrier=1,nodelalloc|f2fs=discard".
        let for_type = self
            .setting("recovery_mount_options")
            .split('|')
            .filter_map(|part| part.split_once('='));
        let mut options: Vec<_> = for_type
            .filter(|(kind, _)| *kind == volume.file_system)
            .map(|(_, list)| list.into())
            .collect();
        let listed = volume.options.split(|&byte| byte == b',');
        options.extend(listed.filter(|option| option.starts_with(b"context=")).map(text::show));
        Ok(Partition {
            name: name.into(),
            mount_point,
            file_system: volume.file_system.clone(),
            device: volume.device.to_string_lossy().into(),
            mtd: volume.is_mtd(),
            logical: false,
            length: volume.length,
            mount_options: options.join(","),
        })
    }

    pub fn image(&self, file_name: &str) -> Option<&Content> {
        ["BOOTABLE_IMAGES", "IMAGES"]
            .iter()
            .find_map(|folder| self.tree.file(format!("{folder}/{file_name}")))
    }

    /// The boot or recovery image: the build's own if it has one, else made from its parts.
    pub fn bootable(&self, name: &str) -> Result<Option<Vec<u8>>> {
        let parts = self.tree.below(&name.to_uppercase());
        let image = match self.image(&format!("{name}.img")) {
            Some(image) => image.read()?,
            None if parts.file("kernel").is_none() => return Ok(None),
            None => {
                let modes = self.tree.file(format!("META/{name}_filesystem_config.txt"));
                let modes = modes.map(FsConfig::read).transpose()?.unwrap_or_default();
                boot_image::build(&parts, &modes, self.setting("mkbootimg_args")).with_context(|| {
                    format!("cannot build {name}.img (a finished one may be put in BOOTABLE_IMAGES/)")
                })?
            }
        };
        self.check_fits(name, image.len() as u64)?;
        Ok(Some(image))
    }
}

fn values(tree: &Tree, paths: &[&str]) -> Result<Vec<(String, String)>> {
    let mut values = Vec::new();
    for file in paths.iter().filter_map(|path| tree.file(path)) {
        for (key, value) in text::properties(&file.text()?) {
            values.push((text::show(key).into(), text::show(value).into()));
        }
    }
    Ok(values)
}
