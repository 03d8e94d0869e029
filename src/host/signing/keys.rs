//! `ota keys`.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};

use super::read_trusted_keys;
use crate::host::output;
use crate::signature::trust;

/// Print certificates as the /res/keys file of a recovery
#[derive(clap::Args)]
#[command(after_help = "Example:\n  ota keys keys/release.x509.pem keys/next.x509.pem > res/keys")]
pub struct Args {
    /// Certificates, /res/keys files or otacerts.zip files
    #[arg(required = true)]
    cert: Vec<PathBuf>,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let mut entries = Vec::new();
    for path in &args.cert {
        for key in read_trusted_keys(path)? {
            entries.push(trust::list_entry(&key).with_context(|| {
                format!("/res/keys cannot hold {} ({key}); use otacerts.zip", path.display())
            })?);
        }
    }
    output::line(entries.join(",\n"))?;
    Ok(ExitCode::SUCCESS)
}
