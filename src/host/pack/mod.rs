//! `ota pack`: building packages.

mod android;
mod archive;
mod args;
mod blocks;
mod content;
pub(crate) mod diff;
mod files;
mod generation;
mod input;
mod partition;
mod plain;
mod renames;
mod script;
mod tree;
mod update;
mod whole_image;
mod workers;

use std::num::NonZeroUsize;
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, Result, bail, ensure};

pub use self::args::Args;
use self::content::Content;
use self::generation::Generation;
use self::input::Input;
use self::script::Script;
use self::tree::{Kind, Tree};
use self::update::{Means, Update};
use self::workers::Workers;
use super::binary;
use super::reading::Scriptless;
use super::signing::{self, Key};
use super::zip_writer::ZipWriter;
use super::{input_file, output};
use crate::device::{At, parent};
use crate::package::{BINARY_ENTRY, METADATA_ENTRY, SCRIPT_ENTRY};
use crate::{edify, text};

/// Options that do not suit the input, which clap could not know.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Usage(String);

#[derive(serde::Serialize)]
struct Report {
    package: String,
    incremental: bool,
    size: u64,
    cache_needed: u64,
    signed: bool,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let report = match pack(&args) {
        Err(error) if error.is::<Usage>() => {
            output::note(format_args!("error: {error}\n\nFor more information, try '--help'."));
            return Ok(ExitCode::from(2));
        }
        outcome => outcome?,
    };
    if args.json {
        output::json(&report)?;
    } else {
        let kind = if report.incremental { "incremental" } else { "full" };
        let signed = if report.signed { "signed" } else { "not signed" };
        let cache = match report.cache_needed {
            0 => String::new(),
            bytes => format!(", needs {} on /cache", output::size(bytes)),
        };
        output::line(format_args!(
            "{}: {kind}, {}{cache}, {signed}",
            report.package,
            output::size(report.size)
        ))?;
    }
    Ok(ExitCode::SUCCESS)
}

fn pack(args: &Args) -> Result<Report> {
    let path = args.package.as_ref().or(args.output.as_ref()).context("no output is named")?;
    let threads = args.worker_threads.or(std::thread::available_parallelism().ok());
    let means = Means {
        workers: Workers { threads: threads.map_or(1, NonZeroUsize::get) },
        scratch: parent(path).into(),
    };
    // All that can be refused quickly is read before the long work.
    spare_inputs(args, path)?;
    let zip = ZipWriter::create(path)?;
    let new = Input::open(&args.input)?;
    let old = args.incremental_from.as_deref().map(Input::open).transpose()?;
    if let Some(option) = args.misplaced_option(&new) {
        bail!(Usage(format!(
            "{option} does not apply to {}, which is {}",
            args.input.display(),
            new.kind()
        )));
    }
    let key = args.key.as_deref().map(Key::load).transpose()?;
    let extra = args.extra_script.as_deref().map(extra_script).transpose()?.unwrap_or_default();
    let updater = updater(args, &new)?;

    let is_generated = !matches!(new, Input::Unzipped(_));
    let mut update = plan(old, new, args, &means)?;
    if is_generated {
        update.add(SCRIPT_ENTRY, update.script(&extra).as_ref());
        update.add_stored(METADATA_ENTRY, update.metadata_text());
    }
    update.add(BINARY_ENTRY, updater);
    archive::write(&update, zip, key.as_ref(), means.workers)?;
    let size = path.metadata().at("examine", path)?.len();
    archive::warn_of_zip64(&update, size);
    Ok(Report {
        size,
        package: path.display().to_string(),
        incremental: args.incremental_from.is_some(),
        cache_needed: update.cache_needed,
        signed: key.is_some(),
    })
}

fn spare_inputs(args: &Args, package: &Path) -> Result<()> {
    let folder = parent(package);
    let written =
        package.canonicalize().or_else(|_| folder.canonicalize()).at("write in", folder)?;
    let others = [
        &args.incremental_from,
        &args.binary,
        &args.extra_script,
        &args.fs_config,
        &args.map,
        &args.old_map,
    ];
    for input in others.into_iter().flatten().chain([&args.input]) {
        if input.canonicalize().is_ok_and(|input| written.starts_with(input)) {
            bail!(Usage(format!(
                "writing {} would change the input {}",
                package.display(),
                input.display()
            )));
        }
    }
    let replaced = input_file::package(package).ok();
    if replaced.and_then(|zip| Scriptless::of(&zip)) == Some(Scriptless::TargetFiles) {
        bail!(Usage(format!(
            "the output {} is a target-files zip; for an incremental, put -i before the old build",
            package.display()
        )));
    }
    Ok(())
}

fn updater(args: &Args, input: &Input) -> Result<Content> {
    let own = match input {
        Input::TargetFiles(build) => build.tree.file("OTA/bin/updater"),
        Input::Unzipped(tree) => tree.file(BINARY_ENTRY),
        Input::Folder(_) | Input::Image(_) => None,
    };
    match (&args.binary, args.arch, own) {
        (Some(path), ..) => Content::of_file(path),
        (_, Some(cpu), _) => Content::of_file(&binary::find(cpu)?),
        (_, _, Some(own)) => Ok(own.clone()),
        _ => bail!(Usage(format!(
            "{} has no updater; name one with --arch or --binary",
            args.input.display()
        ))),
    }
}

fn extra_script(path: &Path) -> Result<Script> {
    let mut script = Script::default();
    let text = Content::of_file(path)?.text()?;
    ensure!(!text.contains(&0), "{} has a NUL byte, which would end the script", path.display());
    // It follows other statements, so it may be nothing but comments.
    let in_place = [b"t;", &text[..]].concat();
    if let Some(error) = edify::parse(&in_place).errors.first() {
        let line = edify::Lines::new(&in_place).number(error.span);
        bail!("{} line {line}: {}", path.display(), error.message);
    }
    // Stock updaters take a carriage return for a syntax error.
    for line in text.split_inclusive(|&byte| byte == b'\n') {
        script
            .lines(line.strip_suffix(b"\r\n").map_or(line.to_vec(), |line| [line, b"\n"].concat()));
    }
    if !text.trim_ascii().is_empty() {
        // The last statement may lack its own, and a second one does no harm.
        script.statement("");
    }
    Ok(script)
}

fn plan(old: Option<Input>, new: Input, args: &Args, means: &Means) -> Result<Update> {
    let device = || {
        let missing = || {
            Usage(format!(
                "name the partition that {} goes to with --partition",
                args.input.display()
            ))
        };
        args.partition.as_deref().ok_or_else(missing)
    };
    match (old, new) {
        (None, Input::TargetFiles(new)) => android::pack(None, &new, args, means),
        (None, Input::Folder(new)) => plain::folder(None, new, device()?, args, means),
        (None, Input::Image(new)) => plain::image(None, new, device()?, args, means),
        (None, Input::Unzipped(tree)) => as_it_is(&tree),
        (Some(Input::TargetFiles(old)), Input::TargetFiles(new)) => {
            android::pack(Some(&old), &new, args, means)
        }
        (Some(Input::Folder(old)), Input::Folder(new)) => {
            plain::folder(Some(old), new, device()?, args, means)
        }
        (Some(Input::Image(old)), Input::Image(new)) => {
            plain::image(Some(old), new, device()?, args, means)
        }
        (Some(old), new) => bail!(Usage(format!(
            "the old input is {}, but the new one is {}",
            old.kind(),
            new.kind()
        ))),
    }
}

fn as_it_is(tree: &Tree) -> Result<Update> {
    let mut update = Update::new(Generation::WITHOUT_A_BUILD);
    for (path, node) in tree.nodes() {
        match &node.kind {
            Kind::Folder => {}
            Kind::Link(_) => {
                bail!("{} is a link, which a script must make with symlink()", text::show(path))
            }
            // An old signature would no longer match.
            Kind::File(_)
                if signing::is_signature_entry(path) || path == signing::CERTIFICATE_ENTRY => {}
            Kind::File(content)
                if [".patch.dat", ".br", ".xz"]
                    .iter()
                    .any(|end| path.ends_with(end.as_bytes())) =>
            {
                update.add_stored(path, content.clone());
            }
            Kind::File(content) => update.add(path, content.clone()),
        }
    }
    Ok(update)
}
