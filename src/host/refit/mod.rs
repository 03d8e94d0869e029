//! `ota refit`: putting our updater into an existing package.

mod suitability;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};

use super::binary::{self, Binary, Cpu};
use super::signing::{Key, Signer, rewrite};
use super::zip_writer::ZipWriter;
use super::{input_file, output};
use crate::package::{BINARY_ENTRY, Package};

const EXAMPLES: &str = "\
Examples:
  ota refit old.zip -o new.zip --arch armv7 --key keys/release
  ota refit old.zip -o new.zip --binary dist/aarch64/update-binary";

/// Put this updater into an existing package
///
/// Every other entry is copied without being recompressed. A package that this updater could
/// not install is refused. Any old signature no longer fits and is removed.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The package to refit
    package: PathBuf,
    /// Where to write the new package; it may be PACKAGE itself
    #[arg(short, long, value_name = "ZIP")]
    output: PathBuf,
    /// The device's CPU [default: that of the package's own updater]
    #[arg(long, value_enum)]
    arch: Option<Cpu>,
    /// Use this update-binary, and not the one installed with ota
    #[arg(short, long, value_name = "FILE")]
    binary: Option<PathBuf>,
    /// Sign the new package with KEY.pk8 and KEY.x509.pem
    #[arg(short, long)]
    key: Option<PathBuf>,
    /// Leave out the JAR signature, which recoveries ignore
    #[arg(long, requires = "key")]
    no_jar: bool,
    /// Report as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let key = args.key.as_deref().map(Key::load).transpose()?;
    let package = input_file::package(&args.package)?;
    let refusal = || format!("cannot refit {}", args.package.display());
    let old = binary::of_package(&package).with_context(refusal)?;
    let script = suitability::script_of(&package, old.as_ref()).with_context(refusal)?;
    let old_cpu = old.as_ref().and_then(Binary::cpu);
    let (content, cpu) = read_updater(&args, old_cpu)?;
    let new = binary::recognise(&content);
    suitability::check_calls(&package, &script, &new).with_context(refusal)?;

    let mut zip = ZipWriter::create(&args.output)?;
    rewrite::copy_entries(&package, &mut zip, |entry| *entry.name != *BINARY_ENTRY)?;
    zip.add_bytes(BINARY_ENTRY, &content)?;
    match &key {
        Some(key) => key.finish(zip, !args.no_jar)?,
        None => zip.finish()?,
    }

    let mut warnings = doubts(&package, old_cpu, &new);
    if key.is_none() && rewrite::is_signed(&package) {
        let dropped = "the old signature no longer fits and was removed; a recovery that \
                       checks signatures needs a new one (--key, or `ota sign`)";
        warnings.push(dropped.into());
    }
    let signer = key.map(|key| Signer::from(&key.certificate));
    if args.json {
        output::json(&serde_json::json!({
            "output": args.output.to_string_lossy(),
            "old_updater": old.map(|old| old.to_string()),
            "updater": new.to_string(),
            "arch": cpu.to_string(),
            "signer": signer,
            "warnings": warnings,
        }))?;
    } else {
        warnings.iter().for_each(output::warning);
        let signed = signer.map_or("not signed".into(), |signer| format!("signed by {signer}"));
        output::line(format!("Wrote {} with {new}, {signed}", args.output.display()))?;
    }
    Ok(ExitCode::SUCCESS)
}

fn read_updater(args: &Args, old_cpu: Option<Cpu>) -> Result<(Vec<u8>, Cpu)> {
    let (path, wanted) = match &args.binary {
        Some(path) => (path.clone(), args.arch),
        None => {
            let cpu = args.arch.or(old_cpu).context("name the device's CPU with --arch")?;
            (binary::find(cpu)?, Some(cpu))
        }
    };
    let content = input_file::read(&path, binary::MAX_SIZE, "an updater")?;
    let path = path.display();
    let cpu = Cpu::of(&content).with_context(|| format!("{path} is not a compiled updater"))?;
    let wanted = wanted.unwrap_or(cpu);
    ensure!(wanted.runs(cpu), "{path} is for {cpu}, not {wanted}");
    Ok((content, cpu))
}

/// What may be meant, but is more often a mistake.
fn doubts(package: &Package, old_cpu: Option<Cpu>, new: &Binary) -> Vec<String> {
    let mut doubts = Vec::new();
    if !matches!(new, Binary::Ours { .. }) {
        doubts.push("the new updater is not edify-updater; it may lack a function".into());
    }
    if let Some((old, new)) = old_cpu.zip(new.cpu()).filter(|(old, new)| !old.runs(*new)) {
        doubts
            .push(format!("the package's own updater was for {old}, but the new one is for {new}"));
    }
    for entry in package.entries(&[BINARY_ENTRY, b"-"].concat()) {
        doubts.push(format!("{:?} is kept, and TWRP may run it instead", entry.shown_name()));
    }
    doubts
}
