//! Setting owners and modes in few calls: the commonest for a whole folder, then the exceptions.

use std::collections::BTreeMap;

use super::Volume;
use super::attributes::Attributes;
use crate::host::pack::script::{Script, quote};
use crate::host::pack::tree::{self, Kind, Node};

const SET_ID_BITS: u32 = 0o6000;

struct Item<'a> {
    path: &'a [u8],
    is_folder: bool,
    attributes: Attributes,
}

/// What one recursive call sets.
struct Rule {
    files: Attributes,
    folder_mode: u32,
}

impl Rule {
    fn covers(&self, item: &Item) -> bool {
        let mode = if item.is_folder { self.folder_mode } else { self.files.mode };
        item.attributes == Attributes { mode, ..self.files.clone() }
    }

    fn exceptions(&self, items: &[Item]) -> usize {
        items.iter().filter(|item| !self.covers(item)).count()
    }

    /// Privileges are never part of a rule, since it also reaches files that the package lacks.
    fn commonest(items: &[Item]) -> Self {
        let ordinary = |found: &Attributes| {
            found.mode & SET_ID_BITS == 0 && found.capabilities.unwrap_or(0) == 0
        };
        let (folders, files): (Vec<_>, Vec<_>) = items.iter().partition(|item| item.is_folder);
        let top = &items[0].attributes;
        let files =
            commonest(files.iter().map(|item| &item.attributes).filter(|found| ordinary(found)));
        Self {
            files: files.cloned().unwrap_or_else(|| Attributes {
                mode: 0o644,
                capabilities: None,
                ..top.clone()
            }),
            folder_mode: commonest(folders.iter().map(|item| item.attributes.mode))
                .unwrap_or(top.mode),
        }
    }
}

fn commonest<T: Ord>(values: impl Iterator<Item = T>) -> Option<T> {
    let mut counts = BTreeMap::<T, usize>::new();
    values.for_each(|value| *counts.entry(value).or_default() += 1);
    counts.into_iter().rev().max_by_key(|(_, count)| *count).map(|(value, _)| value)
}

pub fn set(script: &mut Script, volume: &Volume) {
    let listed = |path: &[u8]| volume.attributes.0.get(path);
    let nodes = [(&b""[..], &Node::FOLDER)].into_iter().chain(volume.new.nodes());
    let mut items: Vec<Item> = nodes
        .filter(|(_, node)| !matches!(node.kind, Kind::Link(_)))
        .map(|(path, node)| {
            let unlisted = || {
                let above = tree::parents(path).rev().chain([&b""[..]]).find_map(listed);
                let label = above.and_then(|above| above.label.clone());
                Attributes { mode: node.mode, label, ..Attributes::default() }
            };
            let attributes = listed(path).cloned().unwrap_or_else(unlisted);
            Item { path, is_folder: matches!(node.kind, Kind::Folder), attributes }
        })
        .collect();
    // By component, so that a folder's contents directly follow it.
    items.sort_by_key(|item| item.path.split(|&byte| byte == b'/').collect::<Vec<_>>());
    Writer { script, volume }.folder(&items, None);
}

struct Writer<'a> {
    script: &'a mut Script,
    volume: &'a Volume,
}

impl Writer<'_> {
    /// `items` is a folder and everything below it.
    fn folder(&mut self, items: &[Item], inherited: Option<&Rule>) {
        let best = Rule::commonest(items);
        let rule = match inherited {
            Some(rule) if rule.exceptions(items) <= best.exceptions(items) + 1 => rule,
            _ => {
                self.call(items[0].path, &best.files, Some(best.folder_mode));
                &best
            }
        };
        self.exception(&items[0], rule);
        let mut rest = &items[1..];
        while let Some(child) = rest.first() {
            let prefix = [child.path, b"/"].concat();
            let below = rest[1..].iter().take_while(|item| item.path.starts_with(&prefix)).count();
            let (family, later) = rest.split_at(1 + below);
            if child.is_folder {
                self.folder(family, Some(rule))
            } else {
                self.exception(child, rule)
            }
            rest = later;
        }
    }

    fn exception(&mut self, item: &Item, rule: &Rule) {
        if !rule.covers(item) {
            self.call(item.path, &item.attributes, None);
        }
    }

    /// The call is recursive if it has a mode for folders.
    fn call(&mut self, path: &[u8], attributes: &Attributes, folder_mode: Option<u32>) {
        let Attributes { uid, gid, mode, label, capabilities } = attributes;
        let path = quote(self.volume.on_device(path));
        let mut call = match (self.volume.set_metadata, folder_mode) {
            (false, None) => format!("set_perm({uid}, {gid}, 0{mode:o}, {path}"),
            (false, Some(folders)) => {
                format!("set_perm_recursive({uid}, {gid}, 0{folders:o}, 0{mode:o}, {path}")
            }
            (true, None) => {
                format!(r#"set_metadata({path}, "uid", {uid}, "gid", {gid}, "mode", 0{mode:o}"#)
            }
            (true, Some(folders)) => format!(
                r#"set_metadata_recursive({path}, "uid", {uid}, "gid", {gid}, "dmode", 0{folders:o}, "fmode", 0{mode:o}"#
            ),
        };
        if self.volume.set_metadata {
            call.extend(capabilities.map(|bits| format!(", \"capabilities\", {bits:#x}")));
            call.extend(label.as_ref().map(|label| format!(", \"selabel\", {}", quote(label))));
        }
        self.script.statement(call + ")");
    }
}
