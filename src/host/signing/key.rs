//! A private key with its certificate, and the signatures that it makes.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use getrandom::SysRng;
use memchr::memmem;
use p256::ecdsa::signature::hazmat::PrehashSigner;
use rsa::pkcs1::DecodeRsaPrivateKey;
use rsa::pkcs8::DecodePrivateKey;
use x509_cert::der::asn1::ObjectIdentifier;

use super::{CERTIFICATE_ENTRY, jar, read_key_file};
use crate::device::sibling;
use crate::host::progress;
use crate::host::zip_writer::ZipWriter;
use crate::signature::asn1::{
    CONTEXT_0, Element, INTEGER, OCTET_STRING, SEQUENCE, SET, encode, encode_identifier,
};
use crate::signature::{Certificate, Digest, PublicKey, whole_file};
use crate::source::Source;
use crate::text;

const DATA: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.7.1");
const SIGNED_DATA: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.7.2");
const RSA: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.1.1");
const ECDSA_WITH_SHA256: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.4.3.2");

pub enum PrivateKey {
    Rsa(Box<rsa::PrivateKey>),
    Ecdsa(p256::ecdsa::SigningKey),
}

impl PrivateKey {
    /// `None` if it is protected by a password.
    fn parse(file: &[u8]) -> Result<Option<Self>> {
        let blocks = Certificate::pem_blocks(file, "PRIVATE KEY")?;
        let der = blocks.first().map_or(file, Vec::as_slice);
        if let Ok(key) =
            rsa::PrivateKey::from_pkcs8_der(der).or_else(|_| rsa::PrivateKey::from_pkcs1_der(der))
        {
            return Ok(Some(Self::Rsa(key.into())));
        }
        if let Ok(key) =
            p256::SecretKey::from_pkcs8_der(der).or_else(|_| p256::SecretKey::from_sec1_der(der))
        {
            return Ok(Some(Self::Ecdsa(key.into())));
        }
        let fields = Element::first(der).and_then(|whole| whole.children(SEQUENCE));
        if matches!(fields.as_deref(), Some([_, secret]) if secret.is(OCTET_STRING))
            || memmem::find(file, b"ENCRYPTED").is_some()
        {
            return Ok(None);
        }
        bail!("it is not an RSA or P-256 private key in PKCS#8 form")
    }

    fn public(&self) -> PublicKey {
        match self {
            Self::Rsa(key) => PublicKey::Rsa(key.to_public_key()),
            Self::Ecdsa(key) => PublicKey::Ecdsa(*key.verifying_key()),
        }
    }

    /// The same hash always gives the same signature: RSA's randomness only blinds the key.
    pub fn sign(&self, digest: Digest, hash: &[u8]) -> Result<Vec<u8>> {
        Ok(match self {
            Self::Rsa(key) => key.sign_with_rng(&mut SysRng, digest.rsa_padding(), hash)?,
            Self::Ecdsa(key) => {
                let signature: p256::ecdsa::Signature = key.sign_prehash(hash)?;
                signature.to_der().as_bytes().to_vec()
            }
        })
    }

    /// The DER name of its signatures, given the one to use if it is RSA.
    pub fn algorithm(&self, rsa: ObjectIdentifier) -> Vec<u8> {
        match self {
            Self::Rsa(_) => algorithm_without_parameters(rsa),
            Self::Ecdsa(_) => encode(SEQUENCE, &[&encode_identifier(ECDSA_WITH_SHA256)]),
        }
    }
}

fn algorithm_without_parameters(identifier: ObjectIdentifier) -> Vec<u8> {
    const NULL: &[u8] = &[5, 0];
    encode(SEQUENCE, &[&encode_identifier(identifier), NULL])
}

/// The private key and the certificate that `name` stands for: their base, or either file.
pub fn key_paths(name: &Path) -> (PathBuf, PathBuf) {
    let name = name.as_os_str().as_bytes();
    let base = name.strip_suffix(b".pk8").or_else(|| name.strip_suffix(b".x509.pem"));
    let base = text::path(base.unwrap_or(name));
    (sibling(base, ".pk8"), sibling(base, ".x509.pem"))
}

fn password_advice(private: &Path, certificate: &Path, content: &[u8]) -> String {
    let form = if memmem::find(content, b"-----BEGIN").is_some() { "PEM" } else { "DER" };
    format!(
        "it is protected by a password. Make a copy without one, and use that with `--key plain`:\n  \
         openssl pkcs8 -inform {form} -in {} -topk8 -nocrypt -outform DER -out plain.pk8\n  \
         cp {} plain.x509.pem",
        private.display(),
        certificate.display()
    )
}

pub struct Key {
    pub(super) private: PrivateKey,
    pub certificate: Certificate,
}

impl Key {
    /// Reads `<base>.pk8` and `<base>.x509.pem`.
    pub fn load(base: &Path) -> Result<Self> {
        let (private_path, certificate_path) = key_paths(base);
        let unusable = |path: &Path| format!("cannot use {}", path.display());
        let file = read_key_file(&private_path)?;
        let private = PrivateKey::parse(&file)
            .and_then(|key| {
                key.with_context(|| password_advice(&private_path, &certificate_path, &file))
            })
            .with_context(|| unusable(&private_path))?;
        let certificate = Certificate::parse_all(&read_key_file(&certificate_path)?)
            .with_context(|| unusable(&certificate_path))?
            .swap_remove(0);
        ensure!(
            private.public() == certificate.key.public,
            "{} is not the key of {}",
            private_path.display(),
            certificate_path.display()
        );
        Ok(Self { private, certificate })
    }

    /// Finishes a zip with a whole-file signature, and with `jar` a JAR signature too.
    pub fn finish(&self, mut zip: ZipWriter, jar: bool) -> Result<()> {
        if !zip.contains(CERTIFICATE_ENTRY) {
            zip.add_bytes(CERTIFICATE_ENTRY, self.certificate.to_pem().as_bytes())?;
        }
        if jar {
            jar::add_signature(&mut zip, self)?;
        }
        zip.finish_with_comment(|signed| Ok(whole_file::comment(signed, &self.block(signed)?)?))
    }

    /// A PKCS#7 block with no attributes. The signature ends it, where old recoveries look.
    pub(super) fn block(&self, content: &dyn Source) -> Result<Vec<u8>> {
        let digest = self.certificate.key.digest;
        let bar = progress::bytes("Signing", content.size());
        let hash = digest.of_source(content, &mut |done| bar.set_position(done))?;
        let version = encode(INTEGER, &[&[1]]);
        let digest_name = algorithm_without_parameters(digest.identifier());
        let signer = encode(
            SEQUENCE,
            &[
                &version,
                &encode(SEQUENCE, &[&self.certificate.issuer_and_serial]),
                &digest_name,
                &self.private.algorithm(RSA),
                &encode(OCTET_STRING, &[&self.private.sign(digest, &hash)?]),
            ],
        );
        let signed_data = encode(
            SEQUENCE,
            &[
                &version,
                &encode(SET, &[&digest_name]),
                &encode(SEQUENCE, &[&encode_identifier(DATA)]),
                &encode(CONTEXT_0, &[&self.certificate.der]),
                &encode(SET, &[&signer]),
            ],
        );
        Ok(encode(
            SEQUENCE,
            &[&encode_identifier(SIGNED_DATA), &encode(CONTEXT_0, &[&signed_data])],
        ))
    }
}
