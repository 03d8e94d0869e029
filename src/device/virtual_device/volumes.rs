//! File systems. The files of one are in a folder, which stays valid until its image is written.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::errno::Errno;

use super::disk::{Disk, OpenDisk};
use super::handles::BLOCK;
use super::records::{Record, Volume};
use super::{Event, State, listing, store, unpack};
use crate::device::{At, Error, Format, LABEL_ATTRIBUTE, Result, ext4};
use crate::hash::Sha1;
use crate::source::{Source, at_most};

/// Holds the superblock and, for ext4, the first free counts.
const HEAD_SIZE: usize = 8192;
const SUPERBLOCK: usize = 1024;
const F2FS_MAGIC: u32 = 0xf2f5_2010;
const LOST_AND_FOUND: &str = "lost+found";
/// No partition can have this name.
const UNPACKING: &str = ".unpacking";

fn is_ext(file_system: &str) -> bool {
    matches!(file_system, "ext2" | "ext3" | "ext4")
}

impl State {
    pub(super) fn format(&mut self, disk: &Disk, request: &Format<'_>) -> Result<()> {
        if self.is_mounted(&disk.name) {
            return Err(Error::new("format", request.block_device, Errno::EBUSY));
        }
        self.settle(disk)?;
        self.remember(&disk.name)?;
        let volume = write_superblock(disk, request)?;
        self.drop_volume(&disk.name)?;
        self.events.push(Event::Formatted {
            partition: disk.name.clone(),
            file_system: volume.file_system.clone(),
        });
        self.add_volume(&disk.name, volume)
    }

    /// Formats a new image. Files that a user has already put in its folder stay.
    pub(super) fn format_new(&mut self, disk: &Disk, file_system: &str) -> Result<()> {
        let request = Format {
            file_system,
            block_device: &self.store.image(&disk.name),
            bytes: disk.size(),
            point: None,
            root_label: None,
            lost_and_found_label: None,
        };
        let volume = write_superblock(disk, &request)?;
        self.add_volume(&disk.name, volume)
    }

    /// Drops the folder of a partition whose image has changed under it.
    pub(super) fn settle(&mut self, disk: &Disk) -> Result<()> {
        if self.is_mounted(&disk.name) {
            return Ok(());
        }
        let lowest_write = disk.writes.take_lowest();
        let head = Head::read(disk).at("read", &self.store.image(&disk.name))?;
        let is_stale = match self.records.volumes.get(&disk.name) {
            Some(volume) => lowest_write < volume.extent || head.hash() != volume.image_head,
            // A folder that a user supplied has no record until it is mounted.
            None => lowest_write < disk.size(),
        };
        if is_stale {
            // Erasing is how MTD is formatted, and the report should show what that removed.
            if self.chip(&disk.name).is_some() {
                self.remember(&disk.name)?;
            }
            self.drop_volume(&disk.name)?;
        }
        Ok(())
    }

    /// Gives a partition a folder of files, if it holds a file system of the wanted type.
    pub(super) fn prepare_volume(&mut self, disk: &Arc<Disk>, wanted: &str) -> Result<()> {
        self.settle(disk)?;
        let (name, image) = (&disk.name, self.store.image(&disk.name));
        let refused = || Error::new("mount", &image, Errno::EINVAL);
        if let Some(volume) = self.records.volumes.get(name) {
            let found = volume.file_system.as_str();
            let suits = found == wanted || is_ext(found) && is_ext(wanted);
            return if suits { self.store.make_tree(name) } else { Err(refused()) };
        }
        let head = Head::read(disk).at("read", &image)?;
        let mut volume = head.volume(wanted, disk.size());
        match self.chip(name) {
            Some(chip) if chip.is_erased().at("read", &image)? => volume.capacity = chip.capacity(),
            // A user may supply the files without an image.
            _ if self.store.has_tree(name)? => {}
            None if is_ext(wanted) && head.is_ext() => return self.unpack(disk, volume),
            _ => {
                if !is_ext(wanted) && !head.is_ext() && !super::disk::is_zero(&head.0) {
                    self.not_simulated(format!(
                        "only ext2, ext3 and ext4 images can be read, so {name} cannot be \
                         mounted as {wanted}"
                    ));
                }
                return Err(refused());
            }
        }
        self.store.make_tree(name)?;
        self.records.volumes.insert(name.clone(), volume);
        Ok(())
    }

    pub(super) fn drop_volume(&mut self, name: &str) -> Result<()> {
        self.records.volumes.remove(name);
        self.store.remove_tree(name)
    }

    fn add_volume(&mut self, name: &str, volume: Volume) -> Result<()> {
        self.store.make_tree(name)?;
        let lost_and_found = self.store.path(name).join(LOST_AND_FOUND);
        if is_ext(&volume.file_system) && fs::symlink_metadata(&lost_and_found).is_err() {
            store::make_folder(&lost_and_found).at("make", &lost_and_found)?;
        }
        self.records.volumes.insert(name.to_owned(), volume);
        Ok(())
    }

    fn unpack(&mut self, disk: &Arc<Disk>, mut volume: Volume) -> Result<()> {
        let (scratch, tree) = (self.store.path(UNPACKING), self.store.path(&disk.name));
        self.store.remove_tree(UNPACKING)?;
        self.store.make_tree(UNPACKING)?;
        volume.files = match unpack::unpack(disk, &scratch) {
            Ok(files) => files,
            Err(cause) => {
                self.store.remove_tree(UNPACKING)?;
                let cause = format!("its ext4 image cannot be read: {cause}");
                return Err(Error::other("mount", Path::new(&disk.name), cause));
            }
        };
        volume.capacity += listing::used_space(&scratch)?;
        fs::rename(&scratch, &tree).at("make", &tree)?;
        self.records.volumes.insert(disk.name.clone(), volume);
        self.baselines.remove(&disk.name);
        self.not_simulated(format!(
            "{0} is mounted as a copy of its files in {0}/: labels and capabilities are not \
             read from the image, and changes are not written back to it",
            disk.name
        ));
        Ok(())
    }
}

/// Makes the image recognisable as a file system, and describes that empty file system.
fn write_superblock(disk: &Disk, request: &Format<'_>) -> Result<Volume> {
    let path = request.block_device;
    if request.bytes > disk.size() || request.bytes < HEAD_SIZE as u64 {
        return Err(Error::new("format", path, Errno::EINVAL));
    }
    let twin = Arc::new(disk.uncounted().at("format", path)?);
    let mut files = BTreeMap::from([(PathBuf::new(), labelled(0o755, request.root_label))]);
    if is_ext(request.file_system) {
        let image = OpenDisk { path: path.to_owned(), disk: twin, writable: true };
        ext4::format(&image, &Format { file_system: "ext4", ..*request })?;
        files.insert(LOST_AND_FOUND.into(), labelled(0o700, request.lost_and_found_label));
    } else {
        let mut head = [0; HEAD_SIZE];
        if request.file_system == "f2fs" {
            head[SUPERBLOCK..][..4].copy_from_slice(&F2FS_MAGIC.to_le_bytes());
        }
        twin.write(&head, 0).at("format", path)?;
    }
    let mut volume = Head::read(disk).at("read", path)?.volume(request.file_system, request.bytes);
    if is_ext(request.file_system) {
        // The free count leaves out these folders, and a mount counts them as used.
        volume.capacity += BLOCK * files.len() as u64;
    }
    Ok(Volume { files, ..volume })
}

fn labelled(mode: u32, label: Option<&[u8]>) -> Record {
    let mut record = Record::owned_by_root(mode);
    record.set_attribute(LABEL_ATTRIBUTE, label.map(|label| [label, b"\0"].concat()).as_deref());
    record
}

/// The start of an image.
struct Head([u8; HEAD_SIZE]);

impl Head {
    fn read(disk: &Disk) -> std::io::Result<Self> {
        let mut head = [0; HEAD_SIZE];
        disk.read_exact_at(&mut head[..at_most(disk.size(), HEAD_SIZE)], 0)?;
        Ok(Self(head))
    }

    fn hash(&self) -> String {
        Sha1::of(&self.0).to_string()
    }

    fn is_ext(&self) -> bool {
        ext_sizes(&self.0).is_some()
    }

    /// With no files yet. The capacity of ext4 is what its superblock calls free.
    fn volume(&self, file_system: &str, size: u64) -> Volume {
        let (extent, capacity) = ext_sizes(&self.0).unwrap_or((size, size));
        let file_system = file_system.to_owned();
        Volume { file_system, extent, capacity, image_head: self.hash(), files: BTreeMap::new() }
    }
}

/// The total and the free bytes of the ext2, ext3 or ext4 file system that starts with `head`.
pub fn ext_sizes(head: &[u8]) -> Option<(u64, u64)> {
    let field = |offset: usize| {
        let bytes = head.get(SUPERBLOCK + offset..)?.first_chunk()?;
        Some(u64::from(u32::from_le_bytes(*bytes)))
    };
    let (blocks, free, size_shift, magic) = (field(4)?, field(12)?, field(24)?, field(56)? as u16);
    (magic == 0xef53 && size_shift <= 6)
        .then(|| (blocks << (10 + size_shift), free << (10 + size_shift)))
}
