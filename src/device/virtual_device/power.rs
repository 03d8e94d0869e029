//! Loading a device from its folder, booting it, and switching it off.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use super::description::Description;
use super::disk::Disk;
use super::handles::Space;
use super::namespace::{LastLink, Mounted, Namespace, Node, Object};
use super::nand::{Chip, ERASED};
use super::records::Records;
use super::store::{DESCRIPTION, RAMDISK, Store};
use super::{State, listing, lock};
use crate::device::{At, Error, Mount, Result};

/// More than any recovery has. It only stops a runaway script from filling the workstation.
const RAMDISK_SIZE: u64 = 8 << 30;

impl State {
    pub(super) fn load(store: Store) -> Result<Self> {
        let unreadable = |problem| Error::other("read", &store.path(DESCRIPTION), problem);
        let text =
            store.read(DESCRIPTION)?.ok_or_else(|| unreadable("it does not exist".into()))?;
        let description = Description::parse(&text).map_err(unreadable)?;
        let mut records = Records::load(&store)?;
        store.make_tree(RAMDISK)?;
        records.files(RAMDISK);
        let tree = store.path(RAMDISK);
        let root = Arc::new(Mounted {
            mount: Mount {
                source: "rootfs".into(),
                point: "/".into(),
                file_system: "rootfs".into(),
            },
            volume: RAMDISK.into(),
            space: Arc::new(Space::new(RAMDISK_SIZE, listing::used_space(&tree)?)),
            tree,
            read_only: false.into(),
            covers: None,
        });
        Ok(Self {
            store,
            description,
            records,
            namespace: Namespace { root, mounts: Vec::new(), nodes: BTreeMap::new() },
            disks: Vec::new(),
            chips: Vec::new(),
            mapped: BTreeMap::new(),
            writes: BTreeMap::new(),
            baselines: BTreeMap::new(),
            events: Vec::new(),
        })
    }

    pub(super) fn attach_partitions(&mut self) -> Result<()> {
        for (name, partition) in self.description.partitions.clone() {
            let image = self.store.image(&name);
            let (disk, is_new) = Disk::open(&name, &image, partition.size, 0)?;
            if let (true, Some(file_system)) = (is_new, &partition.fs) {
                // An image that stayed would no longer be new once the description is corrected.
                self.format_new(&disk, file_system)
                    .inspect_err(|_| drop(fs::remove_file(&image)))?;
            }
            self.disks.push(Arc::new(disk));
        }
        for (number, description) in (0..).zip(self.description.mtd.clone()) {
            let name = &description.name;
            let (disk, _) =
                Disk::open(name, &self.store.image(name), Some(description.size), ERASED)?;
            let disk = Arc::new(disk);
            let marked_bad = Mutex::new(self.records.marked_bad.remove(name).unwrap_or_default());
            self.disks.push(disk.clone());
            self.chips.push(Arc::new(Chip { number, description, disk, marked_bad }));
        }
        for disk in self.disks.clone() {
            self.writes.insert(disk.name.clone(), disk.writes.clone());
            self.settle(&disk)?;
        }
        Ok(())
    }

    /// Makes the device nodes, and mounts what recovery would.
    pub(super) fn boot(&mut self) -> Result<()> {
        self.namespace.nodes = BTreeMap::from([("/dev/null".into(), Node::Text([].into()))]);
        let mut mounts = Vec::new();
        for disk in &self.disks {
            let (paths, usual, point) = match self.chip(&disk.name) {
                Some(chip) => {
                    (vec![chip.partition().block_device], "yaffs2", chip.description.mount.clone())
                }
                None => {
                    let partition = &self.description.partitions[&disk.name];
                    let usual = partition.fs.as_deref().unwrap_or("ext4");
                    (partition.paths(&disk.name), usual, partition.mount.clone())
                }
            };
            let volume = self.records.volumes.get(&disk.name);
            let file_system = volume.map_or(usual, |volume| &volume.file_system).into();
            mounts.extend(point.map(|point| Mount {
                source: paths[0].clone(),
                point,
                file_system,
            }));
            self.namespace
                .nodes
                .extend(paths.into_iter().map(|path| (path, Node::Disk(disk.clone()))));
        }
        self.make_folders(Path::new("/tmp"))?;
        self.make_folders(Path::new("/cache"))?;
        mounts.sort_by(|a, b| a.point.cmp(&b.point));
        for mount in mounts {
            self.make_folders(&mount.point)?;
            match self.mount(&mount, b"") {
                // Recovery starts also when a volume holds no file system.
                Err(error) if error.action == "mount" => {
                    self.not_simulated(format!(
                        "{} is not mounted: {error}",
                        mount.point.display()
                    ));
                }
                other => other?,
            }
        }
        Ok(())
    }

    pub(super) fn halt(&mut self) -> Result<()> {
        self.namespace.mounts.clear();
        while let Some(name) = self.mapped.keys().next().cloned() {
            self.unmap(&name)?;
        }
        self.disks.clone().iter().try_for_each(|disk| self.settle(disk))
    }

    pub(super) fn save(&mut self) -> Result<()> {
        for chip in &self.chips {
            let marked = lock(&chip.marked_bad).clone();
            self.records.marked_bad.insert(chip.description.name.clone(), marked);
        }
        self.records.save(&self.store)
    }

    pub(super) fn empty_tmp(&mut self) -> Result<()> {
        let path = Path::new("/tmp");
        let place = self.namespace.locate(path, LastLink::Keep).at("empty", path)?;
        if matches!(&place.object, Object::Stored(found) if found.is_dir()) {
            let used = listing::used_space(&place.stored_at())?;
            fs::remove_dir_all(place.stored_at()).at("empty", path)?;
            place.mounted.space.release(used);
            self.records.take_tree(RAMDISK, &place.inner);
        }
        Ok(())
    }

    /// Leaves alone whatever has one of the names already, even a broken symlink.
    fn make_folders(&mut self, folder: &Path) -> Result<()> {
        let mut path = PathBuf::new();
        for name in folder {
            path.push(name);
            if self.existing(&path, LastLink::Keep).is_err() {
                self.make_folder(&path, 0o755).at("make the folder", &path)?;
            }
        }
        Ok(())
    }
}
