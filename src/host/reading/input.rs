//! A zip, an unpacked folder or a bare script, all read as a package.

use std::fs;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use crate::edify::MAX_SCRIPT_SIZE;
use crate::host::zip_writer::{Method, ZipWriter};
use crate::package::{Package, SCRIPT_ENTRY};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    Zip,
    Folder,
    Script,
}

pub struct Input {
    pub form: Form,
    pub package: Package,
    /// The symlinks of a folder. They are left out of the package.
    pub symlinks: Vec<PathBuf>,
}

impl Input {
    pub fn open(path: &Path) -> Result<Self> {
        Self::read(path).with_context(|| format!("cannot use {}", path.display()))
    }

    fn read(path: &Path) -> Result<Self> {
        if fs::metadata(path)?.is_dir() {
            let mut symlinks = Vec::new();
            let package = scratch_zip(|zip| add_folder(zip, path, &mut symlinks))?;
            return Ok(Self { form: Form::Folder, package, symlinks });
        }
        let mut start = Vec::new();
        let mut file = fs::File::open(path)?;
        file.by_ref().take(4).read_to_end(&mut start)?;
        let is_zip = matches!(*start, [b'P', b'K', ..=8, ..=8])
            || path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("zip"));
        let (form, package) = if is_zip {
            (Form::Zip, Package::open_local(path)?)
        } else {
            let mut script = start;
            file.take(MAX_SCRIPT_SIZE as u64).read_to_end(&mut script)?;
            ensure!(
                script.len() <= MAX_SCRIPT_SIZE,
                "it is not a zip file, and a script may have at most {MAX_SCRIPT_SIZE} bytes"
            );
            let size = script.len() as u64;
            (Form::Script, scratch_zip(|zip| zip.add(SCRIPT_ENTRY, Method::Store, size, &*script))?)
        };
        Ok(Self { form, package, symlinks: Vec::new() })
    }
}

/// The file has no name by the time this returns.
fn scratch_zip(fill: impl FnOnce(&mut ZipWriter) -> Result<()>) -> Result<Package> {
    let folder = tempfile::tempdir().context("cannot make a temporary folder")?;
    let mut zip = ZipWriter::create(&folder.path().join("package.zip"))?;
    fill(&mut zip)?;
    zip.snapshot()
}

fn add_folder(zip: &mut ZipWriter, root: &Path, symlinks: &mut Vec<PathBuf>) -> Result<()> {
    // Spares the copying of a home folder that was named by mistake.
    let has_meta_inf = |folder: &Path| folder.join("META-INF").is_dir();
    if !has_meta_inf(root)
        && !fs::read_dir(root)?.flatten().any(|child| {
            has_meta_inf(&child.path()) || child.file_name().as_bytes().starts_with(b"META-INF\\")
        })
    {
        bail!("it has no META-INF folder, so it is not an unpacked package");
    }
    let mut pending = vec![PathBuf::new()];
    while let Some(folder) = pending.pop() {
        for child in fs::read_dir(root.join(&folder))? {
            let child = child?;
            let (name, kind) = (folder.join(child.file_name()), child.file_type()?);
            if kind.is_symlink() {
                symlinks.push(name);
            } else if kind.is_dir() {
                pending.push(name);
            } else if kind.is_file() {
                let file = fs::File::open(child.path())
                    .with_context(|| format!("cannot read {}", name.display()))?;
                zip.add(name.as_os_str().as_bytes(), Method::Store, file.metadata()?.len(), file)?;
            }
        }
    }
    symlinks.sort();
    Ok(())
}
