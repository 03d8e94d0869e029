//! Telling what kind of thing was given to pack.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use super::android::TargetFiles;
use super::content::Content;
use super::tree::Tree;
use crate::host::input_file;
use crate::host::reading::{MISC_INFO, Scriptless};
use crate::package::{BINARY_ENTRY, METADATA_ENTRY, Package, SCRIPT_ENTRY};

pub enum Input {
    TargetFiles(TargetFiles),
    /// The files of a partition.
    Folder(Tree),
    /// A package that has its script or its installer, and only needs zipping.
    Unzipped(Tree),
    Image(Content),
}

impl Input {
    pub fn open(path: &Path) -> Result<Self> {
        let unusable = || format!("cannot pack {}", path.display());
        if path.is_dir() {
            return Tree::of_folder(path).and_then(Self::of_folder).with_context(unusable);
        }
        let content = Content::of_file(path)?;
        let start = input_file::start(path, 4)?;
        if input_file::is_meant_as_zip(path, &start) {
            return Self::of_zip(path).with_context(unusable);
        }
        ensure!(content.size() > 0, "{} is empty", path.display());
        // Writing a download to a partition as it is would leave the board without a system.
        let wrappers = [
            ("gz", &b"\x1f\x8b"[..]),
            ("xz", b"\xfd7zX"),
            ("bz2", b"BZh"),
            ("zst", b"\x28\xb5\x2f\xfd"),
        ];
        let wrapped = |(ending, magic): &(&str, &[u8])| {
            path.extension() == Some(ending.as_ref()) && start.starts_with(magic)
        };
        ensure!(!wrappers.iter().any(wrapped), "{} is compressed; unpack it first", path.display());
        Ok(Self::Image(content))
    }

    fn of_folder(tree: Tree) -> Result<Self> {
        ensure!(tree.nodes().next().is_some(), "the folder is empty");
        Ok(if is_target_files(&tree) {
            Self::TargetFiles(TargetFiles::new(tree)?)
        } else if tree.file(SCRIPT_ENTRY).or(tree.file(BINARY_ENTRY)).is_some() {
            Self::Unzipped(tree)
        } else {
            Self::Folder(tree)
        })
    }

    fn of_zip(path: &Path) -> Result<Self> {
        let zip = Package::open_local(path)?;
        let marks = [SCRIPT_ENTRY, BINARY_ENTRY, METADATA_ENTRY];
        if marks.iter().any(|name| zip.entry(name).is_ok())
            || Scriptless::of(&zip) == Some(Scriptless::Ab)
        {
            bail!(
                "it is an OTA package, not a target-files zip. Target-files are the build's \
                 *-target_files-*.zip, with SYSTEM/ and META/. To change a package's updater, use `ota refit`"
            );
        }
        let tree = Tree::of_zip(&zip)?;
        ensure!(
            is_target_files(&tree),
            "it is not a target-files zip: it lacks SYSTEM/ or {MISC_INFO}"
        );
        Ok(Self::TargetFiles(TargetFiles::new(tree)?))
    }

    pub fn kind(&self) -> &'static str {
        match self {
            Self::TargetFiles(_) => "target-files",
            Self::Folder(_) => "a plain folder",
            Self::Unzipped(_) => "an unzipped package",
            Self::Image(_) => "an image",
        }
    }
}

fn is_target_files(tree: &Tree) -> bool {
    tree.has_folder("SYSTEM") && (tree.file(MISC_INFO).is_some() || tree.has_folder("META"))
}
