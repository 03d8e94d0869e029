//! The mount table, and the device mapper.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use nix::errno::Errno;

use super::disk::Disk;
use super::handles::Space;
use super::namespace::{LastLink, Mounted, Node, Object};
use super::{State, listing, store};
use crate::device::{At, Error, Extent, Mount, Result};

const SECTOR: u64 = 512;

impl State {
    pub(super) fn disk_at(&self, path: &Path) -> io::Result<Arc<Disk>> {
        match self.existing(path, LastLink::Follow)?.object {
            Object::Node(Node::Disk(disk)) => Ok(disk),
            _ => Err(Errno::ENOTBLK.into()),
        }
    }

    pub(super) fn is_mounted(&self, volume: &str) -> bool {
        self.namespace.mounts.iter().any(|mounted| mounted.volume == volume)
    }

    pub(super) fn mount(&mut self, mount: &Mount, options: &[u8]) -> Result<()> {
        let refused = |errno: Errno| Error::new("mount", &mount.source, errno);
        let has =
            |flag: &str| options.split(|&byte| byte == b',').any(|word| word == flag.as_bytes());
        let point = self.existing(&mount.point, LastLink::Follow).at("mount on", &mount.point)?;
        if !point.is_folder() {
            return Err(Error::new("mount on", &mount.point, Errno::ENOTDIR));
        }
        if has("remount") {
            if !point.is_mount_point() {
                return Err(refused(Errno::EINVAL));
            }
            point.mounted.read_only.store(has("ro"), Relaxed);
            return Ok(());
        }
        let file_system = mount.file_system.to_string_lossy();
        let needs_no_partition = ["tmpfs", "ramfs", "proc", "sysfs", "debugfs", "selinuxfs"];
        if has("bind")
            || needs_no_partition.contains(&&*file_system)
            || point.path == Path::new("/")
        {
            self.not_simulated(format!(
                "only partitions can be mounted, and only below /, so {} is not mounted on {}",
                mount.source.display(),
                mount.point.display()
            ));
            return Err(refused(Errno::ENODEV));
        }
        let disk = self.mount_source(mount).at("mount", &mount.source)?;
        if point.is_mount_point() && point.mounted.volume == disk.name {
            return Err(refused(Errno::EBUSY));
        }
        self.prepare_volume(&disk, &file_system).map_err(|error| match error.action {
            "mount" => Error { object: mount.source.clone(), ..error },
            _ => error,
        })?;
        self.remember(&disk.name)?;
        self.overlook(&point);
        let tree = self.store.path(&disk.name);
        let space = match self.namespace.mounts.iter().find(|other| other.volume == disk.name) {
            Some(other) => other.space.clone(),
            None => {
                let capacity = self.records.volumes[&disk.name].capacity;
                Arc::new(Space::new(capacity, listing::used_space(&tree)?))
            }
        };
        self.namespace.mounts.push(Arc::new(Mounted {
            mount: Mount { point: point.path, ..mount.clone() },
            volume: disk.name.clone(),
            tree,
            space,
            read_only: has("ro").into(),
            covers: Some((point.mounted, point.inner)),
        }));
        Ok(())
    }

    /// A UBI volume, such as `ubi0:system`, is played by the partition of that name.
    fn mount_source(&self, mount: &Mount) -> io::Result<Arc<Disk>> {
        let source = mount.source.as_os_str().as_bytes();
        if mount.file_system != "ubifs" || source.starts_with(b"/") {
            return self.disk_at(&mount.source);
        }
        let name = source.rsplit(|&byte| byte == b':').next().unwrap_or(source);
        let disk = self.disks.iter().find(|disk| disk.name.as_bytes() == name);
        Ok(disk.ok_or(Errno::ENODEV)?.clone())
    }

    pub(super) fn unmount(&mut self, point: &Path) -> io::Result<()> {
        let place = self.existing(point, LastLink::Follow)?;
        if !place.is_mount_point() {
            return Err(Errno::EINVAL.into());
        }
        let is_this = |mounted: &Arc<Mounted>| Arc::ptr_eq(mounted, &place.mounted);
        let mut covered = self.namespace.mounts.iter().filter_map(|other| other.covers.as_ref());
        if is_this(&self.namespace.root) || covered.any(|(below, _)| is_this(below)) {
            return Err(Errno::EBUSY.into());
        }
        self.namespace.mounts.retain(|mounted| !is_this(mounted));
        Ok(())
    }

    /// The name of a logical partition's image and folder.
    pub(super) fn logical_name(&self, name: &str) -> String {
        if store::is_partition_name(name) && !self.description.has(name) {
            name.to_owned()
        } else {
            store::substitute_name(name)
        }
    }

    pub(super) fn map(&mut self, name: &str, extents: &[Extent]) -> io::Result<PathBuf> {
        if self.mapped.contains_key(name) {
            return Err(Errno::EBUSY.into());
        }
        let stored_as = self.logical_name(name);
        let writes = self.writes.entry(stored_as.clone()).or_default().clone();
        let mut disk = Disk::empty(stored_as, writes);
        let bytes = |sectors: &u64| sectors.checked_mul(SECTOR).ok_or(Errno::EINVAL);
        for extent in extents {
            match extent {
                Extent::Linear { device, first_sector, sectors } => disk.append(
                    Some(&*self.disk_at(device)?),
                    bytes(first_sector)?,
                    bytes(sectors)?,
                ),
                Extent::Zero { sectors } => disk.append(None, 0, bytes(sectors)?),
            }?;
        }
        let mut minor = 0;
        while self.mapped.values().any(|mapping| mapping.minor == minor) {
            minor += 1;
        }
        let mapping = Mapping { minor, disk: Arc::new(disk) };
        let path = mapping.path();
        self.namespace.nodes.extend(mapping.nodes(name));
        self.mapped.insert(name.to_owned(), mapping);
        Ok(path)
    }

    pub(super) fn unmap(&mut self, name: &str) -> Result<()> {
        let Some(mapping) = self.mapped.get(name).cloned() else { return Ok(()) };
        if self.is_mounted(&mapping.disk.name) {
            return Err(Error::new("unmap", Path::new(name), Errno::EBUSY));
        }
        self.settle(&mapping.disk)?;
        for (path, _) in mapping.nodes(name) {
            self.namespace.nodes.remove(&path);
        }
        self.mapped.remove(name);
        Ok(())
    }
}

/// An active logical partition.
#[derive(Clone)]
pub struct Mapping {
    minor: usize,
    pub disk: Arc<Disk>,
}

impl Mapping {
    pub fn path(&self) -> PathBuf {
        format!("/dev/block/dm-{}", self.minor).into()
    }

    fn nodes(&self, name: &str) -> [(PathBuf, Node); 3] {
        let name_file = format!("/sys/block/dm-{}/dm/name", self.minor);
        [
            (self.path(), Node::Disk(self.disk.clone())),
            (Path::new("/dev/block/mapper").join(&self.disk.name), Node::Disk(self.disk.clone())),
            (name_file.into(), Node::Text(format!("{name}\n").into_bytes().into())),
        ]
    }
}
