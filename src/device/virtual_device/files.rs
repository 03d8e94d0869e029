//! File operations: the content goes to the volume's folder, and the rest into the records.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, UNIX_EPOCH};

use nix::errno::Errno;

use super::disk::OpenDisk;
use super::handles::{BLOCK, OpenFile, OpenText, footprint};
use super::namespace::{LastLink, Node, Object, Place};
use super::records::Record;
use super::{State, store};
use crate::device::{CAPABILITY_ATTRIBUTE, File, Kind, Metadata, Open, parent};

const SETUID: u32 = 0o4000;
const SETGID: u32 = 0o2000;
const GROUP_EXECUTE: u32 = 0o010;

impl State {
    pub(super) fn existing(&self, path: &Path, last_link: LastLink) -> io::Result<Place> {
        self.namespace.locate(path, last_link)?.existing()
    }

    pub(super) fn open(&mut self, path: &Path, how: Open) -> io::Result<Box<dyn File>> {
        let last_link = if how == Open::CreateNew { LastLink::Keep } else { LastLink::Follow };
        let place = self.namespace.locate(path, last_link)?;
        let (path, writable) = (path.to_owned(), how != Open::Read);
        let file = match (&place.object, how) {
            (Object::Missing, Open::Read | Open::Update) => return Err(Errno::ENOENT.into()),
            (Object::Missing, _) if path.as_os_str().as_bytes().ends_with(b"/") => {
                return Err(Errno::EISDIR.into());
            }
            (Object::Missing, _) => self.create(&place, 0o644, store::create_new)?,
            (_, Open::CreateNew) => return Err(Errno::EEXIST.into()),
            (Object::Node(Node::Disk(disk)), _) => {
                return Ok(Box::new(OpenDisk { path, disk: disk.clone(), writable }));
            }
            (Object::Node(Node::Text(text)), _) => {
                return Ok(Box::new(OpenText { path, text: text.clone() }));
            }
            (Object::Stored(found), _) if !found.is_dir() => {
                if writable {
                    check_writable(&place)?;
                }
                let file = store::open_regular(&place.stored_at(), writable)?;
                if how == Open::Replace {
                    file.set_len(0)?;
                    place.mounted.space.release(footprint(found));
                    self.edit(&place, |record| record.set_attribute(CAPABILITY_ATTRIBUTE, None))?;
                }
                file
            }
            _ => return Err(Errno::EISDIR.into()),
        };
        Ok(Box::new(OpenFile { path, file, space: place.mounted.space.clone(), writable }))
    }

    pub(super) fn metadata(&self, path: &Path, last_link: LastLink) -> io::Result<Metadata> {
        let place = self.existing(path, last_link)?;
        let (kind, len, inode) = match &place.object {
            Object::Stored(found) => (kind_of(found), found.len(), found.ino()),
            Object::Node(Node::Disk(disk)) => (Kind::BlockDevice, 0, Arc::as_ptr(disk) as u64),
            Object::Node(Node::Text(text)) => (Kind::Other, 0, text.as_ptr() as u64),
            Object::NodeFolder | Object::Missing => (Kind::Folder, 0, 0),
        };
        let Record { uid, gid, mode, .. } = self.record(&place);
        let volume = Arc::as_ptr(&place.mounted.space) as u64;
        Ok(Metadata { kind, len, mode, uid, gid, volume, inode })
    }

    pub(super) fn list(&self, folder: &Path) -> io::Result<Vec<OsString>> {
        let place = self.existing(folder, LastLink::Follow)?;
        if !place.is_folder() {
            return Err(Errno::ENOTDIR.into());
        }
        let mut names: BTreeSet<_> =
            self.namespace.node_names(&place.path).map(ToOwned::to_owned).collect();
        if let Object::Stored(_) = place.object {
            for entry in fs::read_dir(place.stored_at())? {
                names.insert(entry?.file_name());
            }
        }
        Ok(names.into_iter().collect())
    }

    pub(super) fn make_folder(&mut self, path: &Path, mode: u32) -> io::Result<()> {
        let place = self.vacant(path)?;
        place.mounted.space.claim(BLOCK)?;
        let made = self.create(&place, mode & 0o1755, store::make_folder);
        made.inspect_err(|_| place.mounted.space.release(BLOCK))
    }

    pub(super) fn symlink(&mut self, target: &Path, link: &Path) -> io::Result<()> {
        let place = self.vacant(link)?;
        self.create(&place, 0o777, |path| std::os::unix::fs::symlink(target, path))
    }

    pub(super) fn rename(&mut self, from: &Path, to: &Path) -> io::Result<()> {
        let from = self.existing(from, LastLink::Keep)?;
        let to = self.namespace.locate(to, LastLink::Keep)?;
        if self.is_pinned(&from) || self.is_pinned(&to) {
            return Err(Errno::EBUSY.into());
        }
        if !Arc::ptr_eq(&from.mounted, &to.mounted) {
            return Err(Errno::EXDEV.into());
        }
        check_writable(&to)?;
        if from.inner == to.inner {
            return Ok(());
        }
        self.store_parent(&to)?;
        fs::rename(from.stored_at(), to.stored_at())?;
        self.forget(&to);
        let volume = &to.mounted.volume;
        let moved = self.records.take_tree(volume, &from.inner);
        let renamed = |(rest, record): (std::path::PathBuf, _)| {
            (to.inner.iter().chain(&rest).collect(), record)
        };
        self.records.files(volume).extend(moved.into_iter().map(renamed));
        Ok(())
    }

    pub(super) fn remove_file(&mut self, path: &Path) -> io::Result<()> {
        let place = self.existing(path, LastLink::Keep)?;
        if place.is_folder() {
            return Err(Errno::EISDIR.into());
        }
        check_writable(&place)?;
        if self.namespace.nodes.remove(&place.path).is_none() {
            fs::remove_file(place.stored_at())?;
        }
        self.forget(&place);
        Ok(())
    }

    pub(super) fn remove_folder(&mut self, path: &Path) -> io::Result<()> {
        let place = self.existing(path, LastLink::Keep)?;
        if !place.is_folder() {
            return Err(Errno::ENOTDIR.into());
        }
        if self.is_pinned(&place) {
            return Err(Errno::EBUSY.into());
        }
        check_writable(&place)?;
        fs::remove_dir(place.stored_at())?;
        self.forget(&place);
        Ok(())
    }

    pub(super) fn set_owner(
        &mut self,
        path: &Path,
        uid: Option<u32>,
        gid: Option<u32>,
    ) -> io::Result<()> {
        let place = self.existing(path, LastLink::Follow)?;
        // To the kernel, an id of -1 means "as it is".
        let given = |id: Option<u32>| id.filter(|&id| id != u32::MAX);
        self.edit(&place, |record| {
            record.uid = given(uid).unwrap_or(record.uid);
            record.gid = given(gid).unwrap_or(record.gid);
            if !place.is_folder() {
                let setgid = if record.mode & GROUP_EXECUTE == 0 { 0 } else { SETGID };
                record.mode &= !(SETUID | setgid);
                record.set_attribute(CAPABILITY_ATTRIBUTE, None);
            }
        })
    }

    pub(super) fn set_time(&mut self, path: &Path, seconds: u32) -> io::Result<()> {
        let place = self.existing(path, LastLink::Follow)?;
        check_writable(&place)?;
        let object = match &place.object {
            Object::Stored(found) if found.is_dir() => fs::File::open(place.stored_at())?,
            Object::Stored(found) if found.is_file() => {
                store::open_regular(&place.stored_at(), true)?
            }
            _ => return Ok(()),
        };
        let time = UNIX_EPOCH + Duration::from_secs(seconds.into());
        object.set_times(fs::FileTimes::new().set_accessed(time).set_modified(time))
    }

    pub(super) fn record(&self, place: &Place) -> Record {
        let volume = self.records.volumes.get(&place.mounted.volume);
        volume.and_then(|volume| volume.files.get(&place.inner)).cloned().unwrap_or_else(|| {
            match &place.object {
                Object::Stored(found) => Record::assumed(found),
                Object::Node(_) => Record::owned_by_root(0o600),
                Object::NodeFolder | Object::Missing => Record::owned_by_root(0o755),
            }
        })
    }

    pub(super) fn edit(
        &mut self,
        place: &Place,
        change: impl FnOnce(&mut Record),
    ) -> io::Result<()> {
        check_writable(place)?;
        let mut record = self.record(place);
        change(&mut record);
        self.records.files(&place.mounted.volume).insert(place.inner.clone(), record);
        Ok(())
    }

    fn vacant(&self, path: &Path) -> io::Result<Place> {
        let place = self.namespace.locate(path, LastLink::Keep)?;
        if matches!(place.object, Object::Missing) { Ok(place) } else { Err(Errno::EEXIST.into()) }
    }

    fn create<T>(
        &mut self,
        place: &Place,
        mode: u32,
        make: impl FnOnce(&Path) -> io::Result<T>,
    ) -> io::Result<T> {
        check_writable(place)?;
        let folder = self.store_parent(place)?;
        let made = make(&place.stored_at())?;
        let mut record = Record::owned_by_root(mode);
        let folder = self.record(&folder);
        if folder.mode & SETGID != 0 {
            record.gid = folder.gid;
            if fs::symlink_metadata(place.stored_at())?.is_dir() {
                record.mode |= SETGID;
            }
        }
        self.records.files(&place.mounted.volume).insert(place.inner.clone(), record);
        Ok(made)
    }

    /// A folder of nodes, such as `/dev`, is stored only once it gets a file.
    fn store_parent(&self, place: &Place) -> io::Result<Place> {
        let folder = self.existing(parent(&place.path), LastLink::Follow)?;
        if let Object::NodeFolder = folder.object {
            fs::create_dir_all(folder.stored_at())?;
        }
        Ok(folder)
    }

    /// Mounts and nodes are known by their path, so it must not change.
    fn is_pinned(&self, place: &Place) -> bool {
        place.is_mount_point()
            || self.namespace.has_mounts_in(place)
            || matches!(place.object, Object::Node(_))
            || self.namespace.node_names(&place.path).next().is_some()
    }

    fn forget(&mut self, place: &Place) {
        if let Object::Stored(found) = &place.object {
            place.mounted.space.release(footprint(found));
        }
        self.records.take_tree(&place.mounted.volume, &place.inner);
    }
}

pub fn kind_of(object: &fs::Metadata) -> Kind {
    match object {
        _ if object.is_file() => Kind::File,
        _ if object.is_dir() => Kind::Folder,
        _ if object.is_symlink() => Kind::Symlink,
        _ => Kind::Other,
    }
}

fn check_writable(place: &Place) -> io::Result<()> {
    if place.mounted.read_only.load(Relaxed) { Err(Errno::EROFS.into()) } else { Ok(()) }
}
