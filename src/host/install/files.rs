//! `ota files`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;
use serde::Serialize;

use super::dynamic;
use crate::device::LABEL_ATTRIBUTE;
use crate::device::virtual_device::{Content, Listed, shown_path};
use crate::host::output;
use crate::text;

/// List a virtual device's files with their recorded owners, modes and labels
///
/// Each line has the path, mode and owner; then the size and SHA-1, or the target of a link;
/// then the extended attributes.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  ota files --device dev system")]
pub struct Args {
    /// The partition to list, or `root` for recovery's ramdisk
    partition: String,
    /// The folder of the virtual device
    #[arg(short, long, value_name = "DIR")]
    device: PathBuf,
    /// Report as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct File {
    path: String,
    kind: &'static str,
    /// In octal.
    mode: String,
    uid: u32,
    gid: u32,
    size: Option<u64>,
    sha1: Option<String>,
    target: Option<String>,
    /// The label as text, and the others in hex.
    attributes: BTreeMap<String, String>,
    #[serde(skip)]
    letters: String,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let device = super::open_device(&args.device)?;
    dynamic::map_all(&device)?;
    let listing = device.files(&args.partition)?;
    device.save()?;
    let files: Vec<_> = listing.iter().map(|(path, listed)| File::new(path, listed)).collect();
    if args.json {
        output::json(&serde_json::json!({ "partition": args.partition, "files": files }))?;
    } else {
        let lines = files.iter().map(|file| output::printable(&file.line()) + "\n");
        output::bytes(lines.collect::<String>().as_bytes())?;
    }
    Ok(ExitCode::SUCCESS)
}

impl File {
    fn new(path: &Path, Listed { content, record }: &Listed) -> Self {
        let (kind, letter, size, sha1, target) = match content {
            Content::File { size, sha1 } => {
                ("file", '-', Some(*size), Some(sha1.to_string()), None)
            }
            Content::Folder => ("folder", 'd', None, None, None),
            Content::Symlink(target) => {
                ("symlink", 'l', None, None, Some(target.to_string_lossy().into()))
            }
            Content::Other => ("other", '?', None, None, None),
        };
        let mut attributes = record.attributes.clone();
        if let Some(label) = record.attribute(LABEL_ATTRIBUTE) {
            attributes.insert(LABEL_ATTRIBUTE.into(), text::show(text::until_nul(&label)).into());
        }
        Self {
            path: shown_path(path),
            kind,
            mode: format!("{:04o}", record.mode),
            uid: record.uid,
            gid: record.gid,
            size,
            sha1,
            target,
            attributes,
            letters: format!("{letter}{}", permission_letters(record.mode)),
        }
    }

    fn line(&self) -> String {
        let mut words = vec![format!("{} {} {}:{}", self.path, self.letters, self.uid, self.gid)];
        words.extend(self.size.map(|size| size.to_string()));
        words.extend(self.sha1.clone());
        words.extend(self.target.as_ref().map(|target| format!("-> {target}")));
        words.extend(self.attributes.iter().map(|(name, value)| format!("{name}={value}")));
        words.join(" ")
    }
}

/// As `ls -l` writes them.
fn permission_letters(mode: u32) -> String {
    let triple = |(shift, special, letter): (u32, u32, char)| {
        let has = |bit: u32| mode >> shift & bit != 0;
        let last = match (mode & special != 0, has(1)) {
            (true, true) => letter,
            (true, false) => letter.to_ascii_uppercase(),
            (false, true) => 'x',
            (false, false) => '-',
        };
        [if has(4) { 'r' } else { '-' }, if has(2) { 'w' } else { '-' }, last]
    };
    [(6, 0o4000, 's'), (3, 0o2000, 's'), (0, 0o1000, 't')].into_iter().flat_map(triple).collect()
}
