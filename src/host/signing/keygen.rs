//! `ota keygen`.

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, SystemTime};

use anyhow::{Result, ensure};
use getrandom::SysRng;
use rsa::Generate;
use rsa::pkcs8::{EncodePrivateKey, EncodePublicKey};
use x509_cert::der::Encode;
use x509_cert::der::asn1::ObjectIdentifier;
use x509_cert::name::Name;
use x509_cert::time::{Time, Validity};

use super::key::{PrivateKey, key_paths};
use super::{Key, Signer};
use crate::device::{At, parent};
use crate::host::output;
use crate::host::output_file::OutputFile;
use crate::signature::asn1::{CONTEXT_0, INTEGER, SEQUENCE, encode};
use crate::signature::{Certificate, Digest, trust};

const SHA256_WITH_RSA: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.1.11");
const BIT_STRING: u8 = 3;
const DAY: Duration = Duration::from_secs(24 * 60 * 60);
/// As long as Android's own keys. Recoveries ignore it, but Java does not.
const VALID_DAYS: u32 = 10_000;

/// Make a signing key
///
/// Writes KEY.pk8 (private, without a password), KEY.x509.pem, and KEY.keys, which is a
/// recovery's /res/keys. It never overwrites a file.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  ota keygen keys/release\n  ota keygen keys/old --kind legacy")]
pub struct Args {
    /// The path of the new files, without their endings
    key: PathBuf,
    /// The kind of key, which decides the oldest stock recovery that takes it
    #[arg(long, value_enum, default_value_t = Kind::Rsa)]
    kind: Kind,
    /// The name in the certificate, such as "CN=Release,O=Example"
    #[arg(long, default_value = "CN=OTA signing key", value_parser = parse_subject)]
    subject: Name,
    /// Report as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Kind {
    /// RSA-2048, exponent 3, SHA-1: every recovery, and the only kind for 2.3 to 4.1
    Legacy,
    /// RSA-2048, exponent 65537, SHA-256: Android 4.4 and later
    Rsa,
    /// ECDSA P-256, SHA-256: Android 5.0 and later
    Ecdsa,
    /// RSA-4096, exponent 65537, SHA-256: Android 10 and later; has no /res/keys form
    Rsa4096,
}

fn parse_subject(text: &str) -> Result<Name, &'static str> {
    // openssl and keytool print a space after each comma, which the strict syntax lacks.
    let part = |part: &str| part.trim_start().to_owned();
    let is_escaped = text.contains("\\,");
    let strict =
        if is_escaped { text.to_owned() } else { text.split_inclusive(',').map(part).collect() };
    let name = strict.parse().ok().filter(|name: &Name| !name.is_empty());
    name.ok_or("expected a name such as \"CN=Release,O=Example\"")
}

pub fn run(args: Args) -> Result<ExitCode> {
    let (private_path, certificate_path) = key_paths(&args.key);
    let list_path = private_path.with_extension("keys");
    ensure!(private_path.extension().is_some(), "{} is not a file name", args.key.display());
    for path in [&private_path, &certificate_path, &list_path] {
        ensure!(path.symlink_metadata().is_err(), "{} exists already", path.display());
    }
    let folder = parent(&private_path);
    std::fs::create_dir_all(folder).at("make the folder", folder)?;

    let Key { private, certificate } = new_key(args.kind, &args.subject)?;
    let private = match &private {
        PrivateKey::Rsa(key) => key.to_pkcs8_der()?,
        PrivateKey::Ecdsa(key) => key.to_pkcs8_der()?,
    };
    let list = trust::list_entry(&certificate.key);
    let mut files = vec![
        OutputFile::with_content(&private_path, 0o600, private.as_bytes())?,
        OutputFile::with_content(&certificate_path, 0o666, certificate.to_pem().as_bytes())?,
    ];
    if let Some(list) = &list {
        files.push(OutputFile::with_content(&list_path, 0o666, format!("{list}\n").as_bytes())?);
    }
    let names: Vec<String> = files.iter().map(OutputFile::to_string).collect();
    files.into_iter().try_for_each(OutputFile::create_new)?;

    let signer = Signer::from(&certificate);
    if args.json {
        output::json(&serde_json::json!({
            "private_key": names[0],
            "cert": names[1],
            "res_keys": names.get(2),
            "signer": signer,
        }))?;
    } else {
        output::line(format!("Wrote {} for {signer}", names.join(", ")))?;
    }
    Ok(ExitCode::SUCCESS)
}

pub fn new_key(kind: Kind, subject: &Name) -> Result<Key> {
    let private = generate(kind)?;
    Ok(Key { certificate: certify(&private, kind, subject)?, private })
}

fn generate(kind: Kind) -> Result<PrivateKey> {
    let (bits, exponent) = match kind {
        Kind::Legacy => (2048, 3u32),
        Kind::Rsa => (2048, 65537),
        Kind::Rsa4096 => (4096, 65537),
        Kind::Ecdsa => return Ok(PrivateKey::Ecdsa(Generate::try_generate_from_rng(&mut SysRng)?)),
    };
    Ok(PrivateKey::Rsa(rsa::PrivateKey::new_with_exp(&mut SysRng, bits, exponent.into())?.into()))
}

/// A self-signed certificate. Its own signature tells a recovery which digest to use.
fn certify(key: &PrivateKey, kind: Kind, subject: &Name) -> Result<Certificate> {
    let (digest, algorithm) = match kind {
        Kind::Legacy => (Digest::Sha1, key.algorithm(Certificate::SHA1_WITH_RSA)),
        _ => (Digest::Sha256, key.algorithm(SHA256_WITH_RSA)),
    };
    let public = match key {
        PrivateKey::Rsa(key) => key.as_public_key().to_public_key_der()?,
        PrivateKey::Ecdsa(key) => key.verifying_key().to_public_key_der()?,
    };
    // The leading 1 keeps the number positive and its encoding minimal.
    let serial = encode(INTEGER, &[&[1], &getrandom::u64()?.to_be_bytes()]);
    let start = SystemTime::now() - DAY;
    let validity: Validity =
        Validity::new(Time::try_from(start)?, Time::try_from(start + DAY * VALID_DAYS)?);
    let name = subject.to_der()?;
    let version_3 = encode(CONTEXT_0, &[&encode(INTEGER, &[&[2]])]);
    let signed = encode(
        SEQUENCE,
        &[&version_3, &serial, &algorithm, &name, &validity.to_der()?, &name, public.as_bytes()],
    );
    let signature = encode(BIT_STRING, &[&[0], &key.sign(digest, &digest.of(&signed))?]);
    Ok(Certificate::from_der(&encode(SEQUENCE, &[&signed, &algorithm, &signature]))?)
}
