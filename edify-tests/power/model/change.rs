//! The changes that can be made to a state, and the syncs that make them durable.

use std::ffi::OsString;
use std::ops::Range;
use std::sync::Arc;

use super::state::{Attributes, Content, ERASED, Node, NodeId, State, Wear};

#[derive(Clone)]
pub enum Change {
    /// Makes an object that has no name yet.
    Allocate {
        volume: usize,
        node: Node,
    },
    Write {
        place: Place,
        offset: usize,
        data: Vec<u8>,
    },
    Truncate {
        file: NodeId,
    },
    SetAttributes {
        node: NodeId,
        attributes: Attributes,
    },
    /// Creates, removes or renames, as one step.
    Name {
        inode: usize,
        from: Option<Entry>,
        to: Option<Entry>,
        replaced: Option<usize>,
    },
    Format {
        volume: usize,
        root: Option<usize>,
    },
    Erase {
        chip: usize,
        block: usize,
    },
    Program {
        chip: usize,
        block: usize,
        data: Vec<u8>,
    },
    MarkBad {
        chip: usize,
        block: usize,
    },
}

#[derive(Clone, Copy)]
pub enum Place {
    File(NodeId),
    /// Each block device has its own cache, even if it is a part of another.
    Disk {
        disk: usize,
        through: NodeId,
    },
}

#[derive(Clone)]
pub struct Entry {
    pub folder: NodeId,
    pub name: OsString,
}

/// What a sync covers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    Node(NodeId),
    Volume(usize),
    /// Every file system. It does not flush block devices.
    All,
}

/// Something that loses power independently of the others.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Medium {
    Volume(usize),
    Disk(usize),
}

impl Change {
    /// Where it waits for a sync; `None` if it is durable at once.
    pub fn medium(&self) -> Option<Medium> {
        match self {
            Self::Write { place: Place::Disk { disk, .. }, .. } => Some(Medium::Disk(*disk)),
            _ => self.cached_in().next().map(|node| Medium::Volume(node.volume)),
        }
    }

    pub fn is_covered_by(&self, scope: Scope) -> bool {
        match scope {
            Scope::Node(synced) => self.cached_in().any(|node| node == synced),
            Scope::Volume(volume) => self.medium() == Some(Medium::Volume(volume)),
            Scope::All => matches!(self.medium(), Some(Medium::Volume(_))),
        }
    }

    /// Syncing any of these makes the change durable.
    fn cached_in(&self) -> impl Iterator<Item = NodeId> {
        let nodes = match self {
            Self::Write {
                place: Place::File(node) | Place::Disk { through: node, .. }, ..
            }
            | Self::Truncate { file: node }
            | Self::SetAttributes { node, .. } => [Some(*node), None],
            Self::Name { from, to, .. } => {
                [from, to].map(|entry| entry.as_ref().map(|entry| entry.folder))
            }
            _ => [None, None],
        };
        nodes.into_iter().flatten()
    }

    /// A file system keeps its folders consistent, so a change of names needs those that it builds on.
    pub fn can_apply_to(&self, state: &State) -> bool {
        let Self::Name { inode, from, to, replaced } = self else { return true };
        let holder = |entry: &Entry| state.node(entry.folder).entries()?.get(&entry.name).copied();
        let leaves_no_orphans = |entry: &Entry| {
            let node = state.node(NodeId { inode: *inode, ..entry.folder });
            to.is_some() || node.entries().is_none_or(|entries| entries.is_empty())
        };
        from.as_ref().is_none_or(|entry| holder(entry) == Some(*inode) && leaves_no_orphans(entry))
            && to.as_ref().is_none_or(|entry| holder(entry) == *replaced)
    }

    pub fn apply(&self, state: &mut State) {
        match self {
            Self::Allocate { volume, node } => state.volumes[*volume].nodes.push(node.clone()),
            Self::Write { data, .. } => self.write_part(state, 0..data.len()),
            Self::Truncate { file } => {
                state.node_mut(*file).content = Content::File(Arc::default())
            }
            Self::SetAttributes { node, attributes } => {
                state.node_mut(*node).attributes = attributes.clone()
            }
            Self::Name { inode, from, to, .. } => {
                for (entry, inode) in [(from, None), (to, Some(*inode))] {
                    let Some(Entry { folder, name }) = entry else { continue };
                    let Content::Folder(entries) = &mut state.node_mut(*folder).content else {
                        unreachable!()
                    };
                    entries.remove(name);
                    entries.extend(inode.map(|inode| (name.clone(), inode)));
                }
            }
            Self::Format { volume, root } => state.volumes[*volume].root = *root,
            Self::Erase { chip, block } => {
                let block = &mut state.chips[*chip].blocks[*block];
                block.bytes = Arc::new(vec![ERASED; block.bytes.len()]);
                block.unreadable_from = None;
            }
            Self::Program { data, .. } => self.write_part(state, 0..data.len()),
            Self::MarkBad { chip, block } => state.chips[*chip].blocks[*block].is_bad = true,
        }
    }

    /// Stores a part of the data. A file grows to the end of that part, even if it is empty.
    pub fn write_part(&self, state: &mut State, part: Range<usize>) {
        let (bytes, offset, data) = match self {
            Self::Write { place: Place::Disk { disk, .. }, offset, data } => {
                (&mut state.disks[*disk].bytes, *offset, data)
            }
            Self::Write { place: Place::File(file), offset, data } => {
                match &mut state.node_mut(*file).content {
                    Content::File(bytes) => (bytes, *offset, data),
                    _ => unreachable!("only files are written"),
                }
            }
            Self::Program { chip, block, data } => {
                let block = &mut state.chips[*chip].blocks[*block];
                assert!(
                    block.bytes[part.clone()] == vec![ERASED; part.len()],
                    "a page was programmed without an erase"
                );
                let bytes = Arc::make_mut(&mut block.bytes);
                bytes[part.clone()].copy_from_slice(&data[part]);
                match block.wear {
                    Some(Wear::FlipsBits) => bytes[0] ^= 1,
                    Some(Wear::Unreadable) => block.unreadable_from = Some(0),
                    _ => {}
                }
                return;
            }
            _ => unreachable!("only writes have parts"),
        };
        let bytes = Arc::make_mut(bytes);
        let end = offset + part.end;
        bytes.extend_from_slice(&vec![0; end.saturating_sub(bytes.len())]);
        bytes[offset + part.start..end].copy_from_slice(&data[part]);
    }
}
