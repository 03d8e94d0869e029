//! A zip, an unpacked folder or a bare script, all read as a package.

use std::fs;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use crate::device::At;
use crate::edify::MAX_SCRIPT_SIZE;
use crate::host::input_file;
use crate::host::zip_writer::{Method, ZipWriter};
use crate::package::{Package, SCRIPT_ENTRY};

/// How much of a file tells its kind. It reaches past the header page of a boot image.
const SAMPLE_SIZE: u64 = 8192;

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
        let unusable = || format!("cannot use {}", path.display());
        let mut symlinks = Vec::new();
        let (form, package) = if path.is_dir() {
            let zipped = scratch_zip(|zip| add_folder(zip, path, &mut symlinks));
            (Form::Folder, zipped.with_context(unusable)?)
        } else if let Some(script) = read_script(path)? {
            let size = script.len() as u64;
            (Form::Script, scratch_zip(|zip| zip.add(SCRIPT_ENTRY, Method::Store, size, &*script))?)
        } else {
            (Form::Zip, input_file::package(path)?)
        };
        Ok(Self { form, package, symlinks })
    }
}

/// `None` if the file is no script. It is read in one go, since it may be a pipe.
fn read_script(path: &Path) -> Result<Option<Vec<u8>>> {
    let mut file = fs::File::open(path).at("open", path)?.take(SAMPLE_SIZE);
    let mut script = Vec::new();
    file.read_to_end(&mut script).at("read", path)?;
    if input_file::is_meant_as_zip(path, &script) || is_binary(&script) {
        return Ok(None);
    }
    file.set_limit(MAX_SCRIPT_SIZE as u64);
    file.read_to_end(&mut script).at("read", path)?;
    ensure!(
        script.len() <= MAX_SCRIPT_SIZE,
        "{} is not a zip file, and a script may have at most {MAX_SCRIPT_SIZE} bytes",
        path.display()
    );
    Ok(Some(script))
}

/// NUL does not count: it pads scripts, and fills those that are saved as UTF-16.
fn is_binary(sample: &[u8]) -> bool {
    const STRAY_CONTROLS: usize = 16;
    sample.iter().filter(|byte| matches!(byte, 1..=7 | 14..=26)).count() > STRAY_CONTROLS
}

fn scratch_zip(fill: impl FnOnce(&mut ZipWriter) -> Result<()>) -> Result<Package> {
    let mut zip = ZipWriter::scratch()?;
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
