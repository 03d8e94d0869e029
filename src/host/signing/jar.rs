//! The JAR signature: a manifest of hashes, a file of hashes of that, and a block that signs it.

use std::collections::BTreeMap;
use std::io::Read;

use anyhow::{Context, Result, bail, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use indicatif::ProgressBar;
use x509_cert::der::asn1::ObjectIdentifier;

use super::Key;
use crate::host::progress;
use crate::host::reading::entries::unpacked_size;
use crate::host::zip_writer::ZipWriter;
use crate::package::{Entry, Package};
use crate::signature::asn1::{CONTEXT_0, Element, SEQUENCE, SET, encode};
use crate::signature::pkcs7::SignerInfo;
use crate::signature::{self, Digest, PublicKey, whole_file};
use crate::source::{CHUNK, at_most};
use crate::text;

const MANIFEST: &[u8] = b"META-INF/MANIFEST.MF";
const BLOCK_ENDINGS: [&[u8]; 3] = [b".RSA", b".EC", b".DSA"];
const CREATED_BY: &str = "Created-By: edify-updater\r\n";
const LONGEST_LINE: usize = 72;
const MAX_FILE_SIZE: usize = 256 << 20;
const MESSAGE_DIGEST: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.9.4");

/// Whether an entry is part of a JAR signature. Java ignores case in these names.
pub fn is_signature_entry(name: &[u8]) -> bool {
    let name = name.to_ascii_uppercase();
    let Some(file) = name.strip_prefix(b"META-INF/").filter(|file| !file.contains(&b'/')) else {
        return false;
    };
    name == MANIFEST
        || file.ends_with(b".SF")
        || BLOCK_ENDINGS.iter().any(|end| file.ends_with(end))
}

fn signed_entries(package: &Package) -> (Vec<Entry>, ProgressBar) {
    let entries: Vec<Entry> = package
        .entries(b"")
        .filter(|entry| !entry.is_folder() && !is_signature_entry(&entry.name))
        .collect();
    let total = unpacked_size(entries.iter().cloned());
    (entries, progress::bytes("Hashing", total))
}

fn attribute_name(digest: Digest) -> &'static str {
    match digest {
        Digest::Sha1 => "SHA1-Digest",
        Digest::Sha256 => "SHA-256-Digest",
    }
}

fn hash_entry(entry: &Entry, digest: Digest, bar: &ProgressBar) -> Result<Box<[u8]>> {
    let mut hasher = digest.hasher();
    let mut reader = entry.reader()?;
    let mut buffer = vec![0; at_most(entry.size(), CHUNK).max(1)];
    while let count @ 1.. = reader.read(&mut buffer)? {
        hasher.update(&buffer[..count]);
        bar.inc(count as u64);
    }
    Ok(hasher.finalize())
}

pub fn add_signature(zip: &mut ZipWriter, key: &Key) -> Result<()> {
    let digest = key.certificate.key.digest;
    let attribute = attribute_name(digest);
    let section = |name: &str, hash: &[u8]| {
        format!("{}{attribute}: {}\r\n\r\n", wrap(&format!("Name: {name}")), STANDARD.encode(hash))
    };
    let mut manifest = format!("Manifest-Version: 1.0\r\n{CREATED_BY}\r\n");
    let mut section_hashes = String::new();
    let (entries, bar) = signed_entries(&zip.snapshot()?);
    for entry in entries {
        let name = str::from_utf8(&entry.name).ok();
        let Some(name) = name.filter(|name| !name.contains(['\0', '\r', '\n'])) else {
            bail!(
                "a JAR manifest cannot hold the name {:?}; --no-jar does without one",
                entry.shown_name()
            );
        };
        let listed = section(name, &hash_entry(&entry, digest, &bar)?);
        section_hashes += &section(name, &digest.of(listed.as_bytes()));
        manifest += &listed;
    }
    drop(bar);
    let manifest_hash = STANDARD.encode(digest.of(manifest.as_bytes()));
    let manifest_hash = wrap(&format!("{attribute}-Manifest: {manifest_hash}"));
    let mut signed =
        format!("Signature-Version: 1.0\r\n{CREATED_BY}{manifest_hash}\r\n{section_hashes}");
    // Android up to 1.6 misreads a file whose size is a multiple of 1024.
    if signed.len().is_multiple_of(1024) {
        signed += "\r\n";
    }
    let block_name: &[u8] = match key.certificate.key.public {
        PublicKey::Rsa(_) => b"META-INF/CERT.RSA",
        PublicKey::Ecdsa(_) => b"META-INF/CERT.EC",
    };
    zip.add_bytes(MANIFEST, manifest.as_bytes())?;
    zip.add_bytes(b"META-INF/CERT.SF", signed.as_bytes())?;
    zip.add_bytes(block_name, &key.block(&signed.as_bytes())?)
}

/// Ends a line, and continues it after a space where it is too long, between characters.
fn wrap(mut line: &str) -> String {
    let mut wrapped = String::new();
    let mut room = LONGEST_LINE - "\r\n".len();
    while line.len() > room {
        let (start, rest) = line.split_at(line.floor_char_boundary(room));
        wrapped.extend([start, "\r\n "]);
        (line, room) = (rest, LONGEST_LINE - " \r\n".len());
    }
    wrapped + line + "\r\n"
}

/// Gives the trusted key whose JAR signature covers every entry, and no missing one.
pub fn verify<'k>(package: &Package, keys: &'k [signature::Key]) -> Result<&'k signature::Key> {
    let mut outcome = Err(anyhow::anyhow!("it has no JAR signature"));
    for block in package.entries(b"META-INF/").filter(|entry| is_signature_entry(&entry.name)) {
        if let Some(base) = BLOCK_ENDINGS.iter().find_map(|end| block.name.strip_suffix(*end)) {
            let signed = package.entry(&[base, b".SF"].concat())?.read(MAX_FILE_SIZE)?;
            outcome =
                verify_block(&block.read(MAX_FILE_SIZE)?, &signed, keys).map(|key| (key, signed));
            if outcome.is_ok() {
                break;
            }
        }
    }
    let (key, signed) = outcome?;
    let manifest = package.entry(MANIFEST)?.read(MAX_FILE_SIZE)?;
    let (digest, expected) = sections(&signed)[0].hash("-Manifest").context("in its .SF file")?;
    ensure!(*digest.of(&manifest) == *expected, "its manifest was altered after it was signed");
    if let Some(name) = package.duplicates().first() {
        bail!("it has two entries named \"{}\"", text::excerpt(name));
    }

    let sections = sections(&manifest);
    let mut listed: BTreeMap<&[u8], &Section> =
        sections[1..].iter().filter_map(|section| Some((section.get("Name")?, section))).collect();
    let (entries, bar) = signed_entries(package);
    for entry in entries {
        let name = entry.shown_name();
        let section = listed.remove(&*entry.name);
        let section = section.with_context(|| format!("{name:?} was added after it was signed"))?;
        let (digest, expected) = section.hash("").with_context(|| format!("for {name:?}"))?;
        let actual = hash_entry(&entry, digest, &bar)?;
        ensure!(*actual == *expected, "{name:?} was altered after it was signed");
    }
    match listed
        .iter()
        .find(|(name, section)| section.hash("").is_ok() && package.entry(name).is_err())
    {
        Some((name, _)) => bail!("{:?} was removed after it was signed", text::show(name)),
        None => Ok(key),
    }
}

fn verify_block<'k>(
    block: &[u8],
    content: &[u8],
    keys: &'k [signature::Key],
) -> Result<&'k signature::Key> {
    let signer = SignerInfo::parse(block)?;
    let digest = signer.digest.context("its JAR signature uses neither SHA-1 nor SHA-256")?;
    let signed = match signer.attributes {
        Some(attributes) if message_digest(attributes) == Some(&digest.of(content)) => {
            encode(SET, &[attributes.content])
        }
        Some(_) => bail!(signature::Error::Altered),
        None => content.to_vec(),
    };
    // Unlike a recovery, Java does not tie a key to one digest.
    let untied: Vec<_> = keys.iter().map(|key| signature::Key { digest, ..key.clone() }).collect();
    let found = whole_file::find_key(&signer, &untied, |digest| Ok(digest.of(&signed)))?;
    keys.iter().find(|key| key.public == found.public).context(signature::Error::NoMatch)
}

fn message_digest(attributes: Element<'_>) -> Option<&[u8]> {
    let all = attributes.children(CONTEXT_0)?;
    let attribute = all.iter().find(|one| one.identifier() == Some(MESSAGE_DIGEST))?;
    Some(attribute.children(SEQUENCE)?.get(1)?.children(SET)?.first()?.content)
}

/// The unwrapped lines between two empty ones.
#[derive(Default)]
struct Section(Vec<Vec<u8>>);

impl Section {
    fn get(&self, name: &str) -> Option<&[u8]> {
        self.0.iter().find_map(|line| {
            let (found, value) = text::split_once(line, b':')?;
            found.eq_ignore_ascii_case(name.as_bytes()).then_some(value.strip_prefix(b" ")?)
        })
    }

    /// Its strongest hash whose attribute ends with `suffix`.
    fn hash(&self, suffix: &str) -> Result<(Digest, Vec<u8>)> {
        let mut strongest_first = Digest::ALL.into_iter().rev();
        let found = strongest_first.find_map(|digest| {
            let value = self.get(&format!("{}{suffix}", attribute_name(digest)))?;
            Some((digest, STANDARD.decode(value).ok()?))
        });
        found.context("there is no SHA-1 or SHA-256 hash")
    }
}

/// The first section, which is always there, describes the file itself.
fn sections(file: &[u8]) -> Vec<Section> {
    let mut sections = Vec::new();
    let mut section = Section::default();
    for line in file.split(|&byte| byte == b'\n') {
        match (line.strip_suffix(b"\r").unwrap_or(line), section.0.last_mut()) {
            ([], _) => sections.push(std::mem::take(&mut section)),
            ([b' ', more @ ..], Some(start)) => start.extend(more),
            (line, _) => section.0.push(line.to_vec()),
        }
    }
    sections.push(section);
    sections
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn long_lines_wrap_between_characters_and_join_again() {
        let name = format!("a{}", "é".repeat(100));
        let wrapped = wrap(&format!("Name: {name}"));
        assert!(wrapped.split_inclusive('\n').all(|line| line.len() <= LONGEST_LINE));
        assert_eq!(sections(wrapped.as_bytes())[0].get("name"), Some(name.as_bytes()));
    }

    #[test]
    fn only_files_directly_in_meta_inf_belong_to_a_signature() {
        assert!(is_signature_entry(b"META-INF/cert.rsa"));
        assert!(is_signature_entry(b"META-INF/OTHER.SF"));
        assert!(!is_signature_entry(b"META-INF/com/android/CERT.RSA"));
        assert!(!is_signature_entry(b"system/META-INF/MANIFEST.MF"));
    }
}
