//! File-based updates of one partition.

mod attributes;
mod changes;
mod permissions;
mod unpack;

use std::collections::BTreeSet;

use anyhow::Result;

pub use self::attributes::FsConfig;
use self::changes::{Changes, Patch, is_cut_off};
use super::partition::Partition;
use super::script::{Script, quote};
use super::tree::{self, Kind, Tree};
use super::update::{Means, Update};

/// The progress bar is moved in steps of at least this much.
const PROGRESS_STEP: f64 = 0.02;

pub struct Volume {
    pub partition: Partition,
    pub old: Option<Tree>,
    pub new: Tree,
    /// What it does not list belongs to root and has its own mode.
    pub attributes: FsConfig,
    pub set_metadata: bool,
    /// Files that travel in the package's `recovery` folder.
    pub recovery_files: Vec<&'static str>,
    /// Android's own incrementals leave the folders that they empty.
    pub keep_folders: bool,
}

impl Volume {
    fn on_device(&self, path: &[u8]) -> Vec<u8> {
        tree::join(self.partition.mount_point.as_bytes(), path)
    }

    fn quoted(&self, path: &[u8]) -> String {
        quote(self.on_device(path))
    }

    /// Adds the update of this partition, with a `share` of the progress bar.
    /// An incremental expects it mounted; either kind leaves it so.
    pub fn add_to(
        &self,
        update: &mut Update,
        share: f64,
        cache_size: u64,
        means: &Means,
    ) -> Result<()> {
        let Some(old) = &self.old else {
            update.install.progress(share, 0);
            self.partition.format(&mut update.install, update.generation);
            self.partition.mount(&mut update.install, update.generation);
            let changes = Changes::everything(&self.new);
            unpack::files(update, self, &changes.sent)?;
            self.finish(&mut update.install, &changes);
            return Ok(());
        };
        let changes = Changes::between(old, &self.new, cache_size, means)?;
        self.verify(update, &changes, share * 0.2);
        update.install.print("Removing unneeded files...");
        self.remove(&mut update.install, old, &changes);
        update.install.progress(share * 0.7, 0);
        update.install.print(&format!("Patching {} files...", self.partition.name));
        let mut meter = Meter::over(&changes.patched);
        for patch in &changes.patched {
            self.apply(update, patch);
            meter.advance(&mut update.install, patch);
        }
        update.install.progress(share * 0.1, 10);
        update.install.print("Unpacking new files...");
        unpack::files(update, self, &changes.sent)?;
        // By now their folders exist.
        for patch in &changes.moved {
            self.apply(update, patch);
            update.install.call("delete", [self.on_device(patch.from.path)]);
        }
        if !self.keep_folders {
            self.remove_folders(&mut update.install, old, |path| self.new.kind(path).is_none());
        }
        update.install.print("Symlinks and permissions...");
        self.finish(&mut update.install, &changes);
        Ok(())
    }

    fn verify(&self, update: &mut Update, changes: &Changes, share: f64) {
        update.verify.progress(share, 0);
        let mut meter = Meter::over(&changes.patched);
        for patch @ Patch { from, to, .. } in &changes.patched {
            let (path, new, old) = (self.quoted(to.path), to.hash, from.hash);
            update.verify.assert(format_args!("apply_patch_check({path}, \"{new}\", \"{old}\")"));
            meter.advance(&mut update.verify, patch);
        }
        for Patch { from, to, .. } in &changes.moved {
            let [old, new] = [from, to].map(|file| {
                format!("apply_patch_check({}, \"{}\")", self.quoted(file.path), file.hash)
            });
            update.verify.assert(format_args!("{old} ||\n    {new}"));
        }
    }

    fn apply(&self, update: &mut Update, Patch { from, to, data }: &Patch) {
        let entry = [b"patch/", &unpack::entry_name(self, to.path)[..], b".p"].concat();
        let target = if from.path == to.path { quote("-") } else { self.quoted(to.path) };
        update.install.assert(format_args!(
            "apply_patch({}, {target},\n    \"{}\", \"{}\", \"{}\",\n    package_extract_file({}))",
            self.quoted(from.path),
            to.hash,
            to.size,
            from.hash,
            quote(&entry)
        ));
        update.add(entry, data.clone());
        update.need_cache(from.size);
    }

    /// Clears the way, and frees the space of all that is not patched. A second run finds the new
    /// tree here, so no path may lead through what has become a link.
    fn remove(&self, script: &mut Script, old: &Tree, changes: &Changes) {
        self.remove_folders(script, old, |path| {
            self.new.kind(path).is_some() && !self.new.has_folder(path)
        });
        let sources: BTreeSet<&[u8]> = changes.moved.iter().map(|patch| patch.from.path).collect();
        let goes = |path: &&[u8]| {
            let replaced = self.new.kind(path).is_none()
                || self.new.has_folder(path)
                || changes.sent.contains(path);
            replaced
                && !old.has_folder(path)
                && !sources.contains(path)
                && !is_cut_off(path, &self.new)
        };
        script.call(
            "delete",
            old.nodes().map(|(path, _)| path).filter(goes).map(|path| self.on_device(path)),
        );
    }

    fn remove_folders(&self, script: &mut Script, old: &Tree, goes: impl Fn(&[u8]) -> bool) {
        let topmost = |path: &[u8]| tree::parents(path).all(|parent| self.new.has_folder(parent));
        let folders = old.nodes().map(|(path, _)| path).filter(|path| old.has_folder(path));
        let folders = folders.filter(|path| goes(path) && topmost(path));
        script.call("delete_recursive", folders.map(|path| self.on_device(path)));
    }

    fn finish(&self, script: &mut Script, changes: &Changes) {
        let link = |path: &&[u8]| match self.new.kind(path)? {
            Kind::Link(target) => Some((target, self.on_device(path))),
            _ => None,
        };
        let mut links: Vec<_> = changes.sent.iter().filter_map(link).collect();
        links.sort();
        for alike in links.chunk_by(|a, b| a.0 == b.0) {
            script.call(
                "symlink",
                [alike[0].0].into_iter().chain(alike.iter().map(|(_, path)| path)),
            );
        }
        permissions::set(script, self);
    }
}

/// Moves the progress bar by the sizes of patched files.
struct Meter {
    total: u64,
    done: u64,
    shown: f64,
}

impl Meter {
    fn over(patches: &[Patch]) -> Self {
        Self { total: patches.iter().map(|patch| patch.to.size).sum(), done: 0, shown: 0.0 }
    }

    fn advance(&mut self, script: &mut Script, patch: &Patch) {
        self.done += patch.to.size;
        let reached = self.done as f64 / self.total.max(1) as f64;
        if reached - self.shown >= PROGRESS_STEP {
            script.statement(format_args!("set_progress({reached:.2})"));
            self.shown = reached;
        }
    }
}
