//! Everything that a device stores. Cloning it is cheap: data is shared until it is written.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;

use crate::device::{FlashGeometry, Kind};

pub const SECTOR: usize = 512;
/// What a discarded range reads as: neither zeros nor erased flash, on which code might rely.
pub const DISCARDED: u8 = 0xd1;
pub const ERASED: u8 = 0xff;
/// The index of the volume that does not survive a restart.
pub const RAMDISK: usize = 0;

#[derive(Clone, Default)]
pub struct State {
    pub volumes: Vec<Volume>,
    pub disks: Vec<Disk>,
    pub chips: Vec<Chip>,
    pub properties: BTreeMap<Vec<u8>, Vec<u8>>,
    /// The volumes that recovery has mounted when it starts the updater.
    pub boot_mounts: Vec<(PathBuf, usize)>,
}

/// A file system, kept as a tree beside the partition that it is said to be on.
#[derive(Clone)]
pub struct Volume {
    pub source: PathBuf,
    pub file_system: String,
    pub capacity: u64,
    /// `None` while it is being formatted.
    pub root: Option<usize>,
    pub nodes: Vec<Node>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct NodeId {
    pub volume: usize,
    pub inode: usize,
}

#[derive(Clone)]
pub struct Node {
    pub content: Content,
    pub attributes: Attributes,
}

#[derive(Clone)]
pub enum Content {
    File(Arc<Vec<u8>>),
    Folder(BTreeMap<OsString, usize>),
    Symlink(PathBuf),
    /// Parts of disks, end to end.
    Device(Vec<Span>),
}

#[derive(Clone, Copy)]
pub struct Span {
    pub disk: usize,
    pub start: usize,
    pub len: usize,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Attributes {
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub extended: BTreeMap<String, Vec<u8>>,
}

#[derive(Clone)]
pub struct Disk {
    pub path: PathBuf,
    pub bytes: Arc<Vec<u8>>,
}

#[derive(Clone)]
pub struct Chip {
    pub name: String,
    pub geometry: FlashGeometry,
    pub blocks: Vec<EraseBlock>,
    pub can_mark_bad: bool,
    /// The file system that erasing it empties.
    pub volume: Option<usize>,
}

#[derive(Clone)]
pub struct EraseBlock {
    pub bytes: Arc<Vec<u8>>,
    /// The first page that ECC cannot correct.
    pub unreadable_from: Option<usize>,
    pub is_bad: bool,
    pub wear: Option<Wear>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wear {
    EraseFails,
    WriteFails,
    /// Writes succeed, but store other bits.
    FlipsBits,
    /// Writes succeed, but ECC cannot read them back.
    Unreadable,
}

impl Node {
    pub fn new(content: Content, mode: u32) -> Self {
        Self { content, attributes: Attributes { mode, ..Attributes::default() } }
    }

    pub fn folder(mode: u32) -> Self {
        Self::new(Content::Folder(BTreeMap::new()), mode)
    }

    pub fn kind(&self) -> Kind {
        match self.content {
            Content::File(_) => Kind::File,
            Content::Folder(_) => Kind::Folder,
            Content::Symlink(_) => Kind::Symlink,
            Content::Device(_) => Kind::BlockDevice,
        }
    }

    pub fn size(&self) -> usize {
        match &self.content {
            Content::File(bytes) => bytes.len(),
            Content::Device(spans) => spans.iter().map(|span| span.len).sum(),
            Content::Folder(_) | Content::Symlink(_) => 0,
        }
    }

    pub fn entries(&self) -> Option<&BTreeMap<OsString, usize>> {
        match &self.content {
            Content::Folder(entries) => Some(entries),
            _ => None,
        }
    }
}

impl Volume {
    /// Every object that has a name, with its path from the root.
    pub fn walk(&self) -> Vec<(PathBuf, usize)> {
        let mut found = Vec::from_iter(self.root.map(|root| (PathBuf::new(), root)));
        let mut next = 0;
        while let Some((path, inode)) = found.get(next).cloned() {
            let entries = self.nodes[inode].entries().into_iter().flatten();
            found.extend(entries.map(|(name, &child)| (path.join(name), child)));
            next += 1;
        }
        found
    }

    /// Files take whole blocks, and keep them while they have a name or are `open`.
    pub fn used(&self, open: impl Iterator<Item = usize>) -> u64 {
        let inodes: BTreeSet<_> =
            self.walk().into_iter().map(|(_, inode)| inode).chain(open).collect();
        let files = inodes
            .into_iter()
            .map(|inode| &self.nodes[inode])
            .filter(|node| node.kind() == Kind::File);
        files.map(|file| file.size().next_multiple_of(4096) as u64).sum()
    }
}

impl State {
    pub fn node(&self, id: NodeId) -> &Node {
        &self.volumes[id.volume].nodes[id.inode]
    }

    pub fn node_mut(&mut self, id: NodeId) -> &mut Node {
        &mut self.volumes[id.volume].nodes[id.inode]
    }

    pub fn chip_mut(&mut self, name: &str) -> &mut Chip {
        self.chips.iter_mut().find(|chip| chip.name == name).expect("the board has that chip")
    }
}
