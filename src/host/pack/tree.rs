//! A tree of files, read from a zip or a folder.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use super::content::Content;
use crate::host::reading::entries;
use crate::package::Package;
use crate::text;

const LONGEST_LINK: usize = 4095;

#[derive(Clone)]
pub enum Kind {
    Folder,
    File(Content),
    Link(Vec<u8>),
}

#[derive(Clone)]
pub struct Node {
    pub kind: Kind,
    pub mode: u32,
}

impl Node {
    pub const FOLDER: Self = Self { kind: Kind::Folder, mode: 0o755 };
}

/// Nodes by their path below the top, such as `bin/sh`. Every parent is present, as a folder.
#[derive(Clone, Default)]
pub struct Tree(BTreeMap<Vec<u8>, Node>);

impl Tree {
    pub fn of_zip(zip: &Package) -> Result<Self> {
        if let Some(name) = zip.duplicates().first() {
            bail!("it has two entries named {}", text::show(name));
        }
        let mut tree = Self::default();
        for entry in zip.entries(b"") {
            let bits = entries::unix_mode(&entry);
            let (kind, usual_mode) = if entry.is_folder() {
                (Kind::Folder, 0o755)
            } else if entries::is_symlink(&entry) {
                (Kind::Link(entry.read(LONGEST_LINK)?), 0o777)
            } else {
                (Kind::File(Content::Entry(entry.clone())), 0o644)
            };
            let mode = if bits == 0 { usual_mode } else { bits & 0o7777 };
            tree.insert(entry.name.strip_suffix(b"/").unwrap_or(&entry.name), Node { kind, mode })?;
        }
        Ok(tree)
    }

    pub fn of_folder(top: &Path) -> Result<Self> {
        let mut tree = Self::default();
        let mut folders = vec![Vec::new()];
        while let Some(folder) = folders.pop() {
            let place = top.join(text::path(&folder));
            let unreadable = || format!("cannot read {}", place.display());
            for item in fs::read_dir(&place).with_context(unreadable)? {
                let item = item.with_context(unreadable)?;
                let (name, path) = (join(&folder, item.file_name().as_bytes()), item.path());
                let found = item.metadata().with_context(unreadable)?;
                let kind = if found.is_dir() {
                    folders.push(name.clone());
                    Kind::Folder
                } else if found.is_symlink() {
                    Kind::Link(fs::read_link(&path)?.into_os_string().into_vec())
                } else {
                    Kind::File(Content::of_file(&path)?)
                };
                tree.insert(&name, Node { kind, mode: found.mode() & 0o7777 })?;
            }
        }
        Ok(tree)
    }

    pub fn insert(&mut self, path: &[u8], node: Node) -> Result<()> {
        let plain = |part: &[u8]| !matches!(part, b"" | b"." | b"..") && !part.contains(&0);
        let shown = || text::show(path);
        ensure!(path.split(|&byte| byte == b'/').all(plain), "\"{}\" is not a plain path", shown());
        if let Kind::Link(target) = &node.kind {
            ensure!(
                !target.is_empty() && !target.contains(&0),
                "the link {} has no usable target",
                shown()
            );
        }
        for parent in parents(path) {
            let found = self.0.entry(parent.to_vec()).or_insert(Node::FOLDER);
            ensure!(matches!(found.kind, Kind::Folder), "{} lies below a file or link", shown());
        }
        let is_folder = |node: &Node| matches!(node.kind, Kind::Folder);
        let fits = self.0.get(path).is_none_or(|before| is_folder(before) == is_folder(&node));
        ensure!(fits, "{} is both a folder and a file", shown());
        self.0.insert(path.to_vec(), node);
        Ok(())
    }

    pub fn kind(&self, path: &[u8]) -> Option<&Kind> {
        self.0.get(path).map(|node| &node.kind)
    }

    pub fn file(&self, path: impl AsRef<[u8]>) -> Option<&Content> {
        match self.kind(path.as_ref())? {
            Kind::File(content) => Some(content),
            _ => None,
        }
    }

    pub fn has_folder(&self, path: impl AsRef<[u8]>) -> bool {
        matches!(self.kind(path.as_ref()), Some(Kind::Folder))
    }

    /// In the order of their paths, so a folder comes before its contents.
    pub fn nodes(&self) -> impl Iterator<Item = (&[u8], &Node)> {
        self.0.iter().map(|(path, node)| (path.as_slice(), node))
    }

    pub fn files(&self) -> impl Iterator<Item = (&[u8], &Content)> {
        self.0.keys().filter_map(|path| Some((path.as_slice(), self.file(path)?)))
    }

    /// What lies below a folder, as a tree of its own.
    pub fn below(&self, folder: &str) -> Self {
        let prefix = format!("{folder}/").into_bytes();
        let inside = self.0.range(prefix.clone()..).map_while(|(path, node)| {
            Some((path.strip_prefix(prefix.as_slice())?.to_vec(), node.clone()))
        });
        Self(inside.collect())
    }
}

/// The folders that lead to a path, from the top down.
pub fn parents(path: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    memchr::memchr_iter(b'/', path).map(|end| &path[..end])
}

pub fn join(folder: &[u8], name: &[u8]) -> Vec<u8> {
    let separated = folder.is_empty() || name.is_empty() || folder.ends_with(b"/");
    [folder, if separated { b"" } else { b"/" }, name].concat()
}
