//! One boot of a device: its state, mounts and open files.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::path::{Component, Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};

use nix::errno::Errno;

use super::change::{Change, Entry, Scope};
use super::faults::{Class, Faults, Injection, Operation};
use super::record::Record;
use super::state::{Attributes, Content, Node, NodeId, RAMDISK, State};
use crate::device::{At, Result, parent};

/// Clones share the one machine.
#[derive(Clone)]
pub struct Machine(Arc<Mutex<Kernel>>);

pub(super) struct Kernel {
    pub state: State,
    pub record: Record,
    pub faults: Faults,
    pub mounts: Vec<Mounted>,
    pub mapped: BTreeMap<String, PathBuf>,
    pub open: Vec<(NodeId, PathBuf)>,
    pub reboots: Vec<Vec<u8>>,
    /// Each mount that was asked for, as `source type options`.
    pub mount_attempts: Vec<String>,
}

pub(super) struct Mounted {
    pub point: PathBuf,
    pub volume: usize,
}

/// Where a path leads: a name in a folder, which may be free.
pub(super) struct Found {
    pub path: PathBuf,
    pub entry: Option<Entry>,
    pub node: Option<NodeId>,
}

impl Machine {
    pub fn boot(state: State) -> Self {
        let mounts = state
            .boot_mounts
            .iter()
            .map(|(point, volume)| Mounted { point: point.clone(), volume: *volume });
        Self(Arc::new(Mutex::new(Kernel {
            mounts: mounts.collect(),
            record: Record::new(state.clone()),
            state,
            faults: Faults::default(),
            mapped: BTreeMap::new(),
            open: Vec::new(),
            reboots: Vec::new(),
            mount_attempts: Vec::new(),
        })))
    }

    /// Starts counting operations again, with or without a fault to come.
    pub fn inject(&self, injection: Option<Injection>) {
        self.kernel().faults = Faults { injection, ..Faults::default() };
    }

    pub fn operations(&self) -> Vec<Operation> {
        self.kernel().faults.operations.clone()
    }

    pub fn struck(&self) -> Vec<(Operation, Errno)> {
        self.kernel().faults.struck.clone()
    }

    pub fn record(&self) -> Record {
        self.kernel().record.clone()
    }

    /// The targets of the reboots that were asked for.
    pub fn reboots(&self) -> Vec<Vec<u8>> {
        self.kernel().reboots.clone()
    }

    pub fn mount_attempts(&self) -> Vec<String> {
        self.kernel().mount_attempts.clone()
    }

    /// Unmounts what a run has left mounted, as recovery does before it starts an updater.
    pub fn restore_mounts(&self) {
        let mut kernel = self.kernel();
        let kept = kernel.state.boot_mounts.len();
        for mounted in kernel.mounts.split_off(kept) {
            kernel.sync("unmount", &mounted.point, Scope::Volume(mounted.volume));
        }
    }

    pub(super) fn kernel(&self) -> MutexGuard<'_, Kernel> {
        self.0.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
    }

    /// Runs one operation of the seam, unless a fault strikes it.
    pub(super) fn call<T>(
        &self,
        class: Class,
        action: &'static str,
        object: &Path,
        body: impl FnOnce(&mut Kernel) -> nix::Result<T>,
    ) -> Result<T> {
        let mut kernel = self.kernel();
        kernel.faults.admit(class, action, object)?;
        body(&mut kernel).at(action, object)
    }
}

impl Kernel {
    pub fn change(&mut self, action: &str, object: &Path, change: Change) {
        change.apply(&mut self.state);
        self.record.add_change(format!("{action} {}", object.display()), change);
    }

    pub fn sync(&mut self, action: &str, object: &Path, scope: Scope) {
        self.record.add_sync(format!("{action} {}", object.display()), scope);
    }

    pub fn find(&self, path: &Path, follow: bool) -> nix::Result<Found> {
        let mut found = self.root_at("/".into(), RAMDISK, None);
        let mut components = path.components().peekable();
        if components.peek().is_none() {
            return Err(Errno::ENOENT);
        }
        while let Some(component) = components.next() {
            found = match component {
                Component::Normal(name) => self.child(&found, name)?,
                Component::ParentDir => self.find(parent(&found.path), true)?,
                _ => continue,
            };
            if let Some(Content::Symlink(target)) =
                found.node.map(|node| &self.state.node(node).content)
                && (follow || components.peek().is_some())
            {
                found = self.find(&parent(&found.path).join(target), true)?;
            }
        }
        Ok(found)
    }

    pub fn existing(&self, path: &Path, follow: bool) -> nix::Result<NodeId> {
        self.find(path, follow)?.node.ok_or(Errno::ENOENT)
    }

    fn child(&self, folder: &Found, name: &OsStr) -> nix::Result<Found> {
        let (id, path) = (folder.node.ok_or(Errno::ENOENT)?, folder.path.join(name));
        let entries = self.state.node(id).entries().ok_or(Errno::ENOTDIR)?;
        let entry = Some(Entry { folder: id, name: name.into() });
        Ok(match self.mounts.iter().rfind(|mounted| mounted.point == path) {
            Some(mounted) => self.root_at(path, mounted.volume, None),
            None => {
                Found { path, entry, node: entries.get(name).map(|&inode| NodeId { inode, ..id }) }
            }
        })
    }

    fn root_at(&self, path: PathBuf, volume: usize, entry: Option<Entry>) -> Found {
        Found {
            path,
            entry,
            node: self.state.volumes[volume].root.map(|inode| NodeId { volume, inode }),
        }
    }

    pub fn allocate(&mut self, object: &Path, volume: usize, node: Node) -> usize {
        self.change("allocate", object, Change::Allocate { volume, node });
        self.state.volumes[volume].nodes.len() - 1
    }

    pub fn create(&mut self, path: &Path, node: Node) -> nix::Result<NodeId> {
        let Found { entry: Some(entry), node: None, .. } = self.find(path, false)? else {
            return Err(Errno::EEXIST);
        };
        let volume = entry.folder.volume;
        let inode = self.allocate(path, volume, node);
        self.change(
            "create",
            path,
            Change::Name { inode, from: None, to: Some(entry), replaced: None },
        );
        Ok(NodeId { volume, inode })
    }

    pub fn remove(&mut self, path: &Path, is_folder: bool) -> nix::Result<()> {
        let found = self.find(path, false)?;
        let node = found.node.ok_or(Errno::ENOENT)?;
        match (self.state.node(node).entries(), is_folder) {
            (Some(_), false) => return Err(Errno::EISDIR),
            (None, true) => return Err(Errno::ENOTDIR),
            _ if found.entry.is_none() => return Err(Errno::EBUSY),
            (Some(entries), true) if !entries.is_empty() => return Err(Errno::ENOTEMPTY),
            _ => {}
        }
        self.change(
            "remove",
            path,
            Change::Name { inode: node.inode, from: found.entry, to: None, replaced: None },
        );
        Ok(())
    }

    pub fn edit_attributes(
        &mut self,
        path: &Path,
        follow: bool,
        edit: impl FnOnce(&mut Attributes, &Node),
    ) -> nix::Result<()> {
        let node = self.existing(path, follow)?;
        let mut attributes = self.state.node(node).attributes.clone();
        edit(&mut attributes, self.state.node(node));
        self.change("set attributes of", path, Change::SetAttributes { node, attributes });
        Ok(())
    }

    pub fn free_space(&self, volume: usize) -> u64 {
        let open =
            self.open.iter().filter(|(node, _)| node.volume == volume).map(|(node, _)| node.inode);
        let volume = &self.state.volumes[volume];
        volume.capacity.saturating_sub(volume.used(open))
    }

    /// The file system that belongs to a block device.
    pub fn volume_on(&self, block_device: &Path) -> nix::Result<Option<usize>> {
        self.existing(block_device, true)?;
        let path = self.find(block_device, true)?.path;
        Ok(self.state.volumes.iter().position(|volume| volume.source == path))
    }

    pub fn is_mounted(&self, volume: usize) -> bool {
        self.mounts.iter().any(|mounted| mounted.volume == volume)
    }

    /// Between its two steps there is no file system.
    pub fn format(&mut self, object: &Path, volume: usize) {
        let root = Some(self.allocate(object, volume, Node::folder(0o755)));
        self.change("wipe", object, Change::Format { volume, root: None });
        self.change("format", object, Change::Format { volume, root });
    }
}
