//! `ota verify`.

use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Context, Result};

use super::{jar, read_trusted_keys};
use crate::host::{input_file, output, progress};
use crate::package::Package;
use crate::signature;
use crate::source::Source;

/// Check a package's signature as a recovery does
///
/// Exits 0 only if the whole-file signature is good and one of the given keys made it.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  ota verify update.zip --cert keys/release.x509.pem")]
pub struct Args {
    /// The package to check
    package: PathBuf,
    /// A trusted certificate, a recovery's /res/keys or an otacerts.zip; may be repeated
    #[arg(short, long, required = true)]
    cert: Vec<PathBuf>,
    /// Check the JAR signature instead, which recoveries ignore
    #[arg(long)]
    jar: bool,
    /// Report as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let outcome = check(&args);
    let kind = if args.jar { "JAR" } else { "whole-file" };
    if args.json {
        output::json(&serde_json::json!({
            "package": args.package.to_string_lossy(),
            "signature": kind,
            "good": outcome.is_ok(),
            "cert": outcome.as_ref().ok().map(|(path, _)| path.to_string_lossy()),
            "algorithm": outcome.as_ref().ok().map(|(_, key)| key.to_string()),
            "reason": outcome.as_ref().err().map(|error| format!("{error:#}")),
        }))?;
        return Ok(if outcome.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE });
    }
    let (path, key) = outcome?;
    let (package, path) = (args.package.display(), path.display());
    output::line(format!("{package}: good {kind} signature by {path} ({key})"))?;
    Ok(ExitCode::SUCCESS)
}

/// The key that signed the package, and the file that holds it.
fn check(args: &Args) -> Result<(&PathBuf, signature::Key)> {
    let (mut paths, mut keys) = (Vec::new(), Vec::new());
    for path in &args.cert {
        keys.extend(read_trusted_keys(path)?);
        paths.resize(keys.len(), path);
    }
    let key = check_package(input_file::zip_source(&args.package)?, &keys, args.jar);
    let key = key.with_context(|| format!("{} is refused", args.package.display()))?;
    let index = keys.iter().position(|trusted| trusted == key).unwrap_or_default();
    Ok((paths[index], key.clone()))
}

fn check_package(
    package: Arc<dyn Source>,
    keys: &[signature::Key],
    jar: bool,
) -> Result<&signature::Key> {
    if jar {
        return jar::verify(&Package::new(package)?, keys);
    }
    let bar = progress::bytes("Verifying", package.size());
    let key = signature::verify(&package, keys, &mut |done| bar.set_position(done))?;
    // The recovery, too, reads the zip directory only once the signature has passed.
    Package::new(package)?;
    Ok(key)
}
