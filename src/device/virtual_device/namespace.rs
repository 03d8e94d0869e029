//! Resolving a path of the device, as its kernel would: through symlinks and mounts, never above `/`.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::errno::Errno;

use super::disk::Disk;
use super::handles::Space;
use crate::device::Mount;

const MAX_SYMLINKS: usize = 40;
const MAX_PATH: usize = 4096;

pub struct Namespace {
    pub root: Arc<Mounted>,
    /// In the order of mounting, without the root.
    pub mounts: Vec<Arc<Mounted>>,
    /// What the kernel would provide, by path. The folders above them exist too.
    pub nodes: BTreeMap<PathBuf, Node>,
}

pub struct Mounted {
    pub mount: Mount,
    pub volume: String,
    /// The volume's folder on the workstation.
    pub tree: PathBuf,
    pub space: Arc<Space>,
    pub read_only: std::sync::atomic::AtomicBool,
    /// The folder that it hides: a mount and a path in it.
    pub covers: Option<(Arc<Mounted>, PathBuf)>,
}

#[derive(Clone)]
pub enum Node {
    Disk(Arc<Disk>),
    Text(Arc<[u8]>),
}

#[derive(Clone)]
pub enum Object {
    Missing,
    /// It is in the volume's folder.
    Stored(fs::Metadata),
    Node(Node),
    /// A folder that exists only because there are nodes below it.
    NodeFolder,
}

/// The end of a path. No folder between its volume's tree and it is a symlink on the workstation.
#[derive(Clone)]
pub struct Place {
    /// On the device: absolute, and without symlinks.
    pub path: PathBuf,
    pub mounted: Arc<Mounted>,
    /// Below the root of the volume.
    pub inner: PathBuf,
    pub object: Object,
}

impl Place {
    pub fn stored_at(&self) -> PathBuf {
        self.mounted.tree.join(&self.inner)
    }

    pub fn is_folder(&self) -> bool {
        match &self.object {
            Object::Stored(found) => found.is_dir(),
            other => matches!(other, Object::NodeFolder),
        }
    }

    pub fn is_mount_point(&self) -> bool {
        self.inner.as_os_str().is_empty()
    }

    pub fn existing(self) -> io::Result<Self> {
        if matches!(self.object, Object::Missing) { Err(Errno::ENOENT.into()) } else { Ok(self) }
    }

    fn root_of(mounted: &Arc<Mounted>, path: PathBuf) -> io::Result<Self> {
        let object = Object::Stored(fs::symlink_metadata(&mounted.tree)?);
        Ok(Self { path, mounted: mounted.clone(), inner: PathBuf::new(), object })
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LastLink {
    Follow,
    Keep,
}

impl Namespace {
    /// Only the last name may be missing. The working folder is `/`.
    pub fn locate(&self, path: &Path, last_link: LastLink) -> io::Result<Place> {
        let mut pending = Vec::new();
        push_names(&mut pending, path)?;
        let mut parents = Vec::new();
        let mut place = Place::root_of(&self.root, "/".into())?;
        let mut links = 0;
        while let Some(name) = pending.pop() {
            match place.object {
                Object::Missing if name.is_empty() && pending.is_empty() => break,
                Object::Missing => return Err(Errno::ENOENT.into()),
                _ if !place.is_folder() => return Err(Errno::ENOTDIR.into()),
                _ => {}
            }
            match name.as_bytes() {
                b"" | b"." => continue,
                b".." => {
                    place = parents.pop().unwrap_or(place);
                    continue;
                }
                _ => {}
            }
            let child = self.child(&place, &name)?;
            let follow = last_link == LastLink::Follow || !pending.is_empty();
            if follow && matches!(&child.object, Object::Stored(found) if found.is_symlink()) {
                links += 1;
                if links > MAX_SYMLINKS {
                    return Err(Errno::ELOOP.into());
                }
                let target = fs::read_link(child.stored_at())?;
                push_names(&mut pending, &target)?;
                if target.is_absolute() {
                    place = parents.drain(..).next().unwrap_or(place);
                }
            } else {
                parents.push(std::mem::replace(&mut place, child));
            }
        }
        Ok(place)
    }

    /// The names of the nodes, and of the folders of nodes, directly in `folder`.
    pub fn node_names<'a>(&'a self, folder: &'a Path) -> impl Iterator<Item = &'a OsStr> {
        (self.nodes.range(folder.to_owned()..))
            .map_while(move |(path, _)| path.strip_prefix(folder).ok())
            .filter_map(|rest| rest.iter().next())
    }

    /// Whether something is mounted on `place` or below it.
    pub fn has_mounts_in(&self, place: &Place) -> bool {
        self.mounts.iter().filter_map(|mounted| mounted.covers.as_ref()).any(|(below, inner)| {
            below.volume == place.mounted.volume && inner.starts_with(&place.inner)
        })
    }

    fn child(&self, folder: &Place, name: &OsStr) -> io::Result<Place> {
        let mut place = Place {
            path: folder.path.join(name),
            mounted: folder.mounted.clone(),
            inner: folder.inner.join(name),
            object: Object::Missing,
        };
        if let Some(node) = self.nodes.get(&place.path) {
            place.object = Object::Node(node.clone());
            return Ok(place);
        }
        match fs::symlink_metadata(place.stored_at()) {
            Ok(found) => place.object = Object::Stored(found),
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
            Err(_) if self.node_names(&place.path).next().is_some() => {
                place.object = Object::NodeFolder;
            }
            Err(_) => {}
        }
        // A mount can cover only an earlier one, so one pass finds the top.
        for mounted in &self.mounts {
            if let Some((below, inner)) = &mounted.covers
                && Arc::ptr_eq(below, &place.mounted)
                && *inner == place.inner
            {
                place = Place::root_of(mounted, place.path)?;
            }
        }
        Ok(place)
    }
}

/// Stacks the names of a path, the first on top. A trailing `/` leaves an empty name,
/// which demands a folder.
fn push_names(pending: &mut Vec<OsString>, path: &Path) -> io::Result<()> {
    let bytes = path.as_os_str().as_bytes();
    match bytes.len() {
        0 => return Err(Errno::ENOENT.into()),
        MAX_PATH.. => return Err(Errno::ENAMETOOLONG.into()),
        _ => {}
    }
    if bytes.ends_with(b"/") {
        pending.push(OsString::new());
    }
    let names = bytes.rsplit(|&byte| byte == b'/').filter(|name| !name.is_empty());
    pending.extend(names.map(|name| OsStr::from_bytes(name).to_owned()));
    Ok(())
}
