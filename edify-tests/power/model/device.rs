//! The seam, on a [`Machine`].

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::errno::Errno;

use super::change::{Change, Scope};
use super::faults::Class;
use super::file::OpenFile;
use super::flash::OpenFlash;
use super::machine::{Kernel, Machine, Mounted};
use super::state::{Content, Node, SECTOR, Span};
use crate::device::{
    CAPABILITY_ATTRIBUTE, Device, Error, Extent, File, Finished, Flash, Format, Kind, Metadata,
    Mount, MtdPartition, Open, Program, Result,
};

/// As a mainline kernel would, were it not for yaffs2.
const FILE_SYSTEMS: [&str; 5] = ["ext4", "f2fs", "yaffs2", "jffs2", "ubifs"];

impl Device for Machine {
    fn open(&self, path: &Path, how: Open) -> Result<Box<dyn File>> {
        let class =
            if matches!(how, Open::Read | Open::Update) { Class::Lookup } else { Class::Change };
        let node = self.call(class, "open", path, |kernel| {
            let found = kernel.find(path, how != Open::CreateNew)?;
            let node = match (found.node, how) {
                (None, Open::Read | Open::Update) => return Err(Errno::ENOENT),
                (None, _) => {
                    kernel.create(&found.path, Node::new(Content::File(Arc::default()), 0o644))?
                }
                (Some(_), Open::CreateNew) => return Err(Errno::EEXIST),
                (Some(node), _) => node,
            };
            match (kernel.state.node(node).kind(), how) {
                (Kind::Folder, Open::Update | Open::Replace) => return Err(Errno::EISDIR),
                (Kind::File, Open::Replace) if found.node.is_some() => {
                    kernel.change("truncate", path, Change::Truncate { file: node });
                }
                _ => {}
            }
            kernel.open.push((node, found.path));
            Ok(node)
        })?;
        Ok(Box::new(OpenFile { machine: self.clone(), path: path.into(), node, how }))
    }

    fn metadata(&self, path: &Path) -> Result<Metadata> {
        self.call(Class::Lookup, "find", path, |kernel| describe(kernel, path, true))
    }

    fn link_metadata(&self, path: &Path) -> Result<Metadata> {
        self.call(Class::Lookup, "find", path, |kernel| describe(kernel, path, false))
    }

    fn resolve(&self, path: &Path) -> Result<PathBuf> {
        self.call(Class::Lookup, "find", path, |kernel| {
            let found = kernel.find(path, true)?;
            found.node.map(|_| found.path).ok_or(Errno::ENOENT)
        })
    }

    fn list(&self, folder: &Path) -> Result<Vec<OsString>> {
        self.call(Class::Lookup, "list", folder, |kernel| {
            let entries = kernel.state.node(kernel.existing(folder, true)?).entries();
            Ok(entries.ok_or(Errno::ENOTDIR)?.keys().cloned().collect())
        })
    }

    fn make_folder(&self, path: &Path, mode: u32) -> Result<()> {
        self.call(Class::Change, "make the folder", path, |kernel| {
            kernel.create(path, Node::folder(mode)).map(drop)
        })
    }

    fn symlink(&self, target: &Path, link: &Path) -> Result<()> {
        let node = Node::new(Content::Symlink(target.into()), 0o777);
        self.call(Class::Change, "make the link", link, |kernel| {
            kernel.create(link, node).map(drop)
        })
    }

    fn rename(&self, old: &Path, new: &Path) -> Result<()> {
        self.call(Class::Change, "rename", old, |kernel| {
            let (from, to) = (kernel.find(old, false)?, kernel.find(new, false)?);
            let node = from.node.ok_or(Errno::ENOENT)?;
            if to.entry.as_ref().ok_or(Errno::EBUSY)?.folder.volume != node.volume {
                return Err(Errno::EXDEV);
            }
            if to.node.is_some_and(|replaced| kernel.state.node(replaced).kind() == Kind::Folder) {
                return Err(Errno::EISDIR);
            }
            let replaced = to.node.map(|replaced| replaced.inode);
            kernel.change(
                "rename",
                old,
                Change::Name { inode: node.inode, from: from.entry, to: to.entry, replaced },
            );
            Ok(())
        })
    }

    fn remove_file(&self, path: &Path) -> Result<()> {
        self.call(Class::Change, "remove", path, |kernel| kernel.remove(path, false))
    }

    fn remove_folder(&self, path: &Path) -> Result<()> {
        self.call(Class::Change, "remove", path, |kernel| kernel.remove(path, true))
    }

    fn set_owner(&self, path: &Path, uid: Option<u32>, gid: Option<u32>) -> Result<()> {
        self.call(Class::Change, "set the owner of", path, |kernel| {
            kernel.edit_attributes(path, true, |attributes, node| {
                attributes.uid = uid.unwrap_or(attributes.uid);
                attributes.gid = gid.unwrap_or(attributes.gid);
                if node.kind() == Kind::File {
                    attributes.mode &= !0o6000;
                    attributes.extended.remove(CAPABILITY_ATTRIBUTE);
                }
            })
        })
    }

    fn set_mode(&self, path: &Path, mode: u32) -> Result<()> {
        self.call(Class::Change, "set the mode of", path, |kernel| {
            kernel.edit_attributes(path, true, |attributes, _| attributes.mode = mode)
        })
    }

    /// Times are not modelled.
    fn set_time(&self, path: &Path, _seconds: u32) -> Result<()> {
        self.call(Class::Change, "set the time of", path, |kernel| {
            kernel.existing(path, true).map(drop)
        })
    }

    fn attribute(&self, path: &Path, name: &str) -> Result<Option<Vec<u8>>> {
        self.call(Class::Lookup, "read an attribute of", path, |kernel| {
            Ok(kernel
                .state
                .node(kernel.existing(path, false)?)
                .attributes
                .extended
                .get(name)
                .cloned())
        })
    }

    fn set_attribute(&self, path: &Path, name: &str, value: Option<&[u8]>) -> Result<()> {
        self.call(Class::Change, "set an attribute of", path, |kernel| {
            kernel.edit_attributes(path, false, |attributes, _| {
                attributes.extended.remove(name);
                attributes.extended.extend(value.map(|value| (name.to_owned(), value.to_vec())));
            })
        })
    }

    fn sync_folder(&self, folder: &Path) -> Result<()> {
        self.call(Class::Sync, "sync", folder, |kernel| {
            kernel
                .existing(folder, true)
                .map(|node| kernel.sync("sync folder", folder, Scope::Node(node)))
        })
    }

    fn sync_volume(&self, path: &Path) -> Result<()> {
        self.call(Class::Sync, "sync", path, |kernel| {
            kernel
                .existing(path, true)
                .map(|node| kernel.sync("sync volume", path, Scope::Volume(node.volume)))
        })
    }

    fn sync_all(&self) -> Result<()> {
        let everything = Path::new("everything");
        self.call(Class::Sync, "sync", everything, |kernel| {
            kernel.sync("sync", everything, Scope::All);
            Ok(())
        })
    }

    fn free_space(&self, path: &Path) -> Result<u64> {
        self.call(Class::Lookup, "measure the free space of", path, |kernel| {
            Ok(kernel.free_space(kernel.existing(path, true)?.volume))
        })
    }

    fn files_in_use(&self) -> Vec<PathBuf> {
        self.kernel().open.iter().map(|(_, path)| path.clone()).collect()
    }

    fn mount(&self, mount: &Mount, options: &[u8]) -> Result<()> {
        self.call(Class::Lookup, "mount", &mount.source, |kernel| {
            let (wanted, options) =
                (mount.file_system.to_string_lossy(), String::from_utf8_lossy(options));
            kernel
                .mount_attempts
                .push(format!("{} {wanted} {options}", mount.source.display()).trim_end().into());
            kernel.existing(&mount.point, true)?;
            let lacking = kernel.state.properties.get(&b"model.kernel_lacks"[..]);
            if !FILE_SYSTEMS.contains(&&*wanted)
                || lacking.is_some_and(|name| name == wanted.as_bytes())
            {
                return Err(Errno::ENODEV);
            }
            let volume = kernel.volume_on(&mount.source)?.ok_or(Errno::EINVAL)?;
            let found = &kernel.state.volumes[volume];
            let has_foreign_option = wanted != "ext4" && options.contains("nodelalloc");
            if found.root.is_none() || found.file_system != wanted || has_foreign_option {
                return Err(Errno::EINVAL);
            }
            if kernel.is_mounted(volume) {
                return Err(Errno::EBUSY);
            }
            kernel.mounts.push(Mounted { point: kernel.find(&mount.point, true)?.path, volume });
            Ok(())
        })
    }

    fn unmount(&self, point: &Path) -> Result<()> {
        self.call(Class::Lookup, "unmount", point, |kernel| {
            let index = kernel
                .mounts
                .iter()
                .rposition(|mounted| mounted.point == point)
                .ok_or(Errno::EINVAL)?;
            let volume = kernel.mounts[index].volume;
            if kernel.open.iter().any(|(node, _)| node.volume == volume) {
                return Err(Errno::EBUSY);
            }
            kernel.mounts.remove(index);
            kernel.sync("unmount", point, Scope::Volume(volume));
            Ok(())
        })
    }

    fn mounts(&self) -> Result<Vec<Mount>> {
        let kernel = self.kernel();
        let describe = |mounted: &Mounted| {
            let volume = &kernel.state.volumes[mounted.volume];
            Mount {
                source: volume.source.clone(),
                point: mounted.point.clone(),
                file_system: volume.file_system.clone().into(),
            }
        };
        Ok(kernel.mounts.iter().map(describe).collect())
    }

    fn is_busy(&self, block_device: &Path) -> Result<bool> {
        self.call(Class::Lookup, "find", block_device, |kernel| {
            Ok(kernel.volume_on(block_device)?.is_some_and(|volume| kernel.is_mounted(volume)))
        })
    }

    fn format(&self, request: &Format<'_>) -> Result<()> {
        self.call(Class::Change, "format", request.block_device, |kernel| {
            match kernel.volume_on(request.block_device)?.ok_or(Errno::EINVAL)? {
                volume if kernel.is_mounted(volume) => return Err(Errno::EBUSY),
                volume => kernel.format(request.block_device, volume),
            }
            Ok(())
        })
    }

    fn mtd_partitions(&self) -> Result<Vec<MtdPartition>> {
        let kernel = self.kernel();
        let partitions = (0..).zip(&kernel.state.chips).map(|(number, chip)| MtdPartition {
            number,
            name: chip.name.clone().into(),
            block_device: format!("/dev/block/mtdblock{number}").into(),
        });
        Ok(partitions.collect())
    }

    fn open_flash(&self, partition: &MtdPartition) -> Result<Box<dyn Flash>> {
        Ok(Box::new(OpenFlash { machine: self.clone(), chip: partition.number as usize }))
    }

    fn mapped(&self, name: &str) -> Result<Option<PathBuf>> {
        self.call(Class::Lookup, "look up", name.as_ref(), |kernel| {
            Ok(kernel.mapped.get(name).cloned())
        })
    }

    /// Numbers go by the order of mapping, so a partition's path can differ from boot to boot.
    fn map(&self, name: &str, extents: &[Extent]) -> Result<PathBuf> {
        self.call(Class::Lookup, "map", name.as_ref(), |kernel| {
            let spans =
                extents.iter().map(|extent| span(kernel, extent)).collect::<nix::Result<_>>()?;
            let node = |number| PathBuf::from(format!("/dev/block/dm-{number}"));
            let number =
                (0..).find(|&number| kernel.existing(&node(number), false).is_err()).unwrap();
            kernel.create(&node(number), Node::new(Content::Device(spans), 0o600))?;
            let mut folder = PathBuf::from("/sys/block");
            for part in [&format!("dm-{number}"), "dm"] {
                folder.push(part);
                let _ = kernel.create(&folder, Node::folder(0o755));
            }
            let _ = kernel.remove(&folder.join("name"), false);
            kernel.create(
                &folder.join("name"),
                Node::new(Content::File(Arc::new(format!("{name}\n").into())), 0o444),
            )?;
            kernel.mapped.insert(name.into(), node(number));
            Ok(node(number))
        })
    }

    fn unmap(&self, name: &str) -> Result<()> {
        self.call(Class::Lookup, "unmap", name.as_ref(), |kernel| {
            let Some(path) = kernel.mapped.get(name).cloned() else { return Ok(()) };
            if kernel.open.iter().any(|(_, open)| *open == path) {
                return Err(Errno::EBUSY);
            }
            // Linux writes a device's cache out when it is last closed.
            kernel.sync("unmap", &path, Scope::Node(kernel.existing(&path, false)?));
            kernel.mapped.remove(name);
            kernel.remove(&path, false)
        })
    }

    fn property(&self, name: &[u8]) -> Result<Vec<u8>> {
        Ok(self.kernel().state.properties.get(name).cloned().unwrap_or_default())
    }

    fn run(&self, program: &Program<'_>) -> Result<Finished> {
        Err(Error::new("run", program.path, Errno::ENOEXEC))
    }

    fn reboot(&self, target: &[u8]) -> Result<()> {
        self.sync_all()?;
        self.kernel().reboots.push(target.to_vec());
        Ok(())
    }

    fn sleep(&self, _seconds: u64) {}
}

fn describe(kernel: &Kernel, path: &Path, follow: bool) -> nix::Result<Metadata> {
    let id = kernel.existing(path, follow)?;
    let node = kernel.state.node(id);
    Ok(Metadata {
        kind: node.kind(),
        len: if node.kind() == Kind::File { node.size() as u64 } else { 0 },
        mode: node.attributes.mode,
        uid: node.attributes.uid,
        gid: node.attributes.gid,
        volume: id.volume as u64,
        inode: id.inode as u64,
    })
}

fn span(kernel: &Kernel, extent: &Extent) -> nix::Result<Span> {
    let Extent::Linear { device, first_sector, sectors } = extent else {
        return Err(Errno::EOPNOTSUPP);
    };
    let Content::Device(whole) = &kernel.state.node(kernel.existing(device, true)?).content else {
        return Err(Errno::ENOTBLK);
    };
    Ok(Span {
        disk: whole[0].disk,
        start: *first_sector as usize * SECTOR,
        len: *sectors as usize * SECTOR,
    })
}
