//! What differs between two trees of files.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result};

use crate::host::pack::content::{Content, Spool};
use crate::host::pack::diff;
use crate::host::pack::renames::{self, Traits};
use crate::host::pack::tree::{self, Kind, Tree};
use crate::host::pack::update::Means;
use crate::text;

/// A stock updater holds a file and its patch in memory, and a diff takes ten times the file.
const LARGEST_PATCHED: u64 = 128 << 20;
/// The script lines and hashes that a patch takes beyond a whole file, compressed.
const PATCH_OVERHEAD: usize = 80;
/// The script reads it before anything else, so it must never be absent.
const ALWAYS_PRESENT: &[u8] = b"build.prop";

pub struct Patch<'a> {
    pub from: Traits<'a>,
    pub to: Traits<'a>,
    pub data: Content,
}

#[derive(Default)]
pub struct Changes<'a> {
    /// Files patched where they are.
    pub patched: Vec<Patch<'a>>,
    /// Files made from one that is then deleted.
    pub moved: Vec<Patch<'a>>,
    /// Files sent as they are, and links made.
    pub sent: BTreeSet<&'a [u8]>,
}

impl<'a> Changes<'a> {
    pub fn everything(new: &'a Tree) -> Self {
        let sent = new.nodes().filter(|(_, node)| !matches!(node.kind, Kind::Folder));
        Self { sent: sent.map(|(path, _)| path).collect(), ..Self::default() }
    }

    /// `cache_size` bounds the files that are patched: a full partition needs a backup there.
    pub fn between(old: &'a Tree, new: &'a Tree, cache_size: u64, means: &Means) -> Result<Self> {
        let (before, after) = (survey(old, means)?, survey(new, means)?);
        let mut changes = Self::everything(new);
        changes.sent.retain(|path| match (old.kind(path), new.kind(path)) {
            (Some(Kind::File(_)), Some(Kind::File(_))) => before[path].hash != after[path].hash,
            (Some(Kind::Link(was)), Some(Kind::Link(is))) => was != is,
            _ => true,
        });
        let mut pairs: Vec<_> = changes
            .sent
            .iter()
            .filter_map(|path| Some((*before.get(path)?, *after.get(path)?)))
            .collect();
        let (removed, added) = (absent_from(new, &before), absent_from(old, &after));
        pairs.extend(
            renames::pair(&removed, &added)
                .into_iter()
                .map(|(from, to)| (removed[from], added[to])),
        );
        pairs.retain(|(from, to)| {
            from.size <= cache_size && from.size.max(to.size) <= LARGEST_PATCHED
        });
        let mut spool = Spool::new(&means.scratch)?;
        means.workers.run(
            "Comparing",
            &pairs,
            |(from, to)| diff::memory_needed(from.size, to.size),
            |(from, to)| make_patch(&read(old, from.path)?, &read(new, to.path)?, to.path),
            |&(from, to), patch| {
                if let Some(patch) = patch {
                    changes.sent.remove(to.path);
                    let list = if from.path == to.path {
                        &mut changes.patched
                    } else {
                        &mut changes.moved
                    };
                    list.push(Patch { from, to, data: spool.append(&patch)? });
                }
                Ok(())
            },
        )?;
        Ok(changes)
    }
}

fn read(tree: &Tree, path: &[u8]) -> Result<Vec<u8>> {
    tree.file(path).with_context(|| format!("{} is not a file", text::show(path)))?.read()
}

fn make_patch(old: &[u8], new: &[u8], path: &[u8]) -> Result<Option<Vec<u8>>> {
    let patch = match path {
        ALWAYS_PRESENT => diff::smallest(old, new).map(Some),
        _ => diff::worthwhile(old, new, PATCH_OVERHEAD),
    };
    patch.with_context(|| format!("cannot make a patch for {}", text::show(path)))
}

fn survey<'a>(tree: &'a Tree, means: &Means) -> Result<BTreeMap<&'a [u8], Traits<'a>>> {
    let files: Vec<_> = tree.files().collect();
    let found = means.workers.map("Reading", &files, |&(path, content)| {
        Ok((path, Traits { path, size: content.size(), hash: content.sha1()? }))
    })?;
    Ok(found.into_iter().collect())
}

/// The files whose paths mean nothing in `other`, not even through a link.
fn absent_from<'a>(other: &Tree, files: &BTreeMap<&[u8], Traits<'a>>) -> Vec<Traits<'a>> {
    let absent = |file: &&Traits| other.kind(file.path).is_none() && !is_cut_off(file.path, other);
    files.values().filter(absent).copied().collect()
}

/// Whether one of the folders above `path` is a file or link in `tree`.
pub fn is_cut_off(path: &[u8], tree: &Tree) -> bool {
    tree::parents(path)
        .any(|parent| matches!(tree.kind(parent), Some(Kind::File(_) | Kind::Link(_))))
}
