//! The file systems of an Android build, updated by file or by block.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};

use super::dynamic::Layout;
use super::{BOOT_SHARE, Job, TargetFiles, recovery_patch};
use crate::host::output;
use crate::host::pack::blocks::{self, Format};
use crate::host::pack::files::{FsConfig, Volume};
use crate::host::pack::generation::Generation;
use crate::host::pack::partition::Partition;
use crate::host::pack::script::Script;
use crate::host::pack::tree::Kind;
use crate::host::pack::update::Update;
use crate::text;

const NAMES: [&str; 7] =
    ["system", "vendor", "product", "system_ext", "odm", "vendor_dlkm", "odm_dlkm"];
const OP_LIST: &str = "dynamic_partitions_op_list";

impl Job<'_> {
    pub fn add_files(&self, update: &mut Update) -> Result<()> {
        let present =
            |name: &&str| self.new.tree.below(&name.to_uppercase()).nodes().next().is_some();
        let volumes = NAMES.into_iter().filter(present).map(|name| self.volume(name));
        let mut volumes = volumes.collect::<Result<Vec<_>>>()?;
        recovery_patch::add(
            volumes.first_mut().context("the build has no SYSTEM/")?,
            self.old,
            self.new,
        )?;
        if let Some(old) = self.old {
            for volume in volumes.iter().filter(|volume| volume.old.is_some()) {
                volume.partition.mount(&mut update.verify, update.generation);
            }
            self.require_source(
                update,
                old,
                "file_getprop(\"/system/build.prop\", \"ro.build.fingerprint\")",
            )?;
        }
        for volume in &volumes {
            let share = (1.0 - BOOT_SHARE) / volumes.len() as f64;
            volume.add_to(update, share, self.cache_size, self.means)?;
            volume.partition.unmount(&mut update.finish);
        }
        Ok(())
    }

    fn volume(&self, name: &str) -> Result<Volume> {
        let folder = name.to_uppercase();
        let partition = self.running.partition(name).or_else(|_| self.new.partition(name))?;
        let new = self.new.tree.below(&folder);
        self.new.check_fits(name, new.files().map(|(_, content)| content.size()).sum())?;
        let prefix = if name == "system" { String::new() } else { format!("{name}_") };
        let config = format!("META/{prefix}filesystem_config.txt");
        let attributes =
            self.new.tree.file(&config).with_context(|| format!("the build lacks {config}"))?;
        let attributes = FsConfig::read(attributes)?.below(&partition.mount_point);
        let nodes = new.nodes().filter(|(_, node)| !matches!(node.kind, Kind::Link(_)));
        let unlisted: Vec<_> =
            nodes.filter(|(path, _)| !attributes.0.contains_key(*path)).collect();
        if let Some((first, _)) = unlisted.first() {
            let (count, first) = (output::count(unlisted.len(), "path"), text::show(first));
            output::warning(format_args!(
                "{config} lacks {count}, such as {name}/{first}; root will own them"
            ));
        }
        Ok(Volume {
            partition,
            old: self
                .old
                .filter(|old| old.tree.has_folder(&folder))
                .map(|old| old.tree.below(&folder)),
            new,
            attributes,
            set_metadata: self.new.is_set("use_set_metadata")
                || self.new.generation >= Generation::ANDROID_5_0,
            recovery_files: Vec::new(),
            keep_folders: true,
        })
    }

    pub fn add_images(&self, update: &mut Update) -> Result<()> {
        ensure!(
            update.generation >= Generation::ANDROID_5_0,
            "block-based packages need Android 5.0 or later; leave out --block, or pack the image itself"
        );
        let new = self.images(self.new)?;
        let mut old = self.old.map(|old| self.images(old)).transpose()?.unwrap_or_default();
        let operations = self.operations(&old, &new)?;
        if let Some(old) = self.old {
            self.require_source(update, old, "getprop(\"ro.build.fingerprint\")")?;
        }
        let total: u64 = new.values().map(blocks::Build::bytes).sum();
        // A partition that shrinks needs its old blocks; all others need their new size.
        let [mut before_resizing, mut after_resizing] = [(); 2].map(|()| Script::default());
        for (name, image) in NAMES.iter().filter_map(|name| new.get_key_value(name)) {
            let partition = self.block_partition(name)?;
            if !partition.logical {
                self.new.check_fits(name, image.bytes())?;
            }
            let source = old.remove(name);
            let shrinks = partition.logical
                && source.as_ref().is_some_and(|source| source.bytes() > image.bytes());
            let script = if shrinks { &mut before_resizing } else { &mut after_resizing };
            script.progress((1.0 - BOOT_SHARE) * image.bytes() as f64 / total as f64, 0);
            script.lines(blocks::add(
                update,
                &partition,
                (source, image),
                self.format(),
                self.means,
            )?);
        }
        update.install.lines(before_resizing);
        if !operations.is_empty() {
            update.install.assert(format_args!(
                "update_dynamic_partitions(package_extract_file(\"{OP_LIST}\"))"
            ));
            update.add(OP_LIST, operations);
        }
        update.install.lines(after_resizing);
        Ok(())
    }

    fn images(&self, build: &TargetFiles) -> Result<BTreeMap<&'static str, blocks::Build>> {
        ensure!(
            build.image("system.img").is_some(),
            "a block-based package needs IMAGES/system.img in each build"
        );
        let open = |name: &'static str| {
            let (image, map) =
                (build.image(&format!("{name}.img"))?, build.image(&format!("{name}.map")));
            let map = map.filter(|_| self.old.is_some());
            Some(blocks::Build::open(image, map, self.means).map(|image| (name, image)))
        };
        NAMES.into_iter().filter_map(open).collect()
    }

    fn block_partition(&self, name: &str) -> Result<Partition> {
        let groups = self.new.setting("super_partition_groups").split_whitespace();
        let mut members = groups.flat_map(|group| {
            self.new.setting(&format!("super_{group}_partition_list")).split_whitespace()
        });
        if self.new.is_set("use_dynamic_partitions") && members.any(|member| member == name) {
            return Ok(Partition {
                name: name.into(),
                device: name.into(),
                logical: true,
                ..Partition::default()
            });
        }
        let partition = self.running.partition(name).or_else(|_| self.new.partition(name))?;
        ensure!(!partition.mtd, "/{name} is on MTD, which cannot be updated by block");
        Ok(partition)
    }

    fn operations(
        &self,
        old: &BTreeMap<&str, blocks::Build>,
        new: &BTreeMap<&str, blocks::Build>,
    ) -> Result<String> {
        let dynamic = self.new.is_set("use_dynamic_partitions");
        ensure!(
            dynamic == self.running.is_set("use_dynamic_partitions"),
            "only one of the builds has dynamic partitions; make a full package"
        );
        if !dynamic {
            return Ok(String::new());
        }
        let layout = |build, images: &BTreeMap<&str, blocks::Build>| {
            Layout::of(build, &images.iter().map(|(&name, image)| (name, image.bytes())).collect())
        };
        let before = self.old.map(|build| layout(build, old)).transpose()?;
        Ok(layout(self.new, new)?.operations(before.as_ref()))
    }

    fn format(&self) -> Format {
        let newest = self.new.generation.list_version();
        let offered = self
            .new
            .setting("blockimgdiff_versions")
            .split(',')
            .filter_map(|version| version.trim().parse().ok());
        Format {
            version: offered
                .filter(|version| (1..=newest).contains(version))
                .max()
                .unwrap_or(newest),
            brotli: self.new.generation >= Generation::ANDROID_8_1,
            cache_size: self.cache_size,
        }
    }
}
