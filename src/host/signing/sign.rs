//! `ota sign`.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;

use super::{Key, Signer, rewrite};
use crate::host::zip_writer::ZipWriter;
use crate::host::{input_file, output};

/// Sign a package, replacing any signature that it has
///
/// Entries are checked and copied, not recompressed. The same package and key always give the
/// same bytes. The certificate decides between SHA-1 and SHA-256, as it does in the recovery.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  ota sign update.zip -k keys/release -o signed.zip")]
pub struct Args {
    /// The package to sign
    package: PathBuf,
    /// Where to write the signed package; it may be PACKAGE itself
    #[arg(short, long, value_name = "ZIP")]
    output: PathBuf,
    /// Sign with KEY.pk8 and KEY.x509.pem
    #[arg(short, long)]
    key: PathBuf,
    /// Leave out the JAR signature, which recoveries ignore
    #[arg(long)]
    no_jar: bool,
    /// Report as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let key = Key::load(&args.key)?;
    let package = input_file::package(&args.package)?;
    let mut zip = ZipWriter::create(&args.output)?;
    rewrite::copy_entries(&package, &mut zip, |_| true)?;
    key.finish(zip, !args.no_jar)?;

    let signer = Signer::from(&key.certificate);
    if args.json {
        output::json(&serde_json::json!({
            "output": args.output.to_string_lossy(),
            "signer": signer,
            "jar": !args.no_jar,
        }))?;
    } else {
        output::line(format!("Wrote {}, signed by {signer}", args.output.display()))?;
    }
    Ok(ExitCode::SUCCESS)
}
