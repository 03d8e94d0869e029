//! X.509 certificates, as containers of a key. Dates and chains mean nothing to a recovery.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use x509_cert::der::Decode;
use x509_cert::der::asn1::ObjectIdentifier;
use x509_cert::name::Name;

use super::asn1::{CONTEXT_0, Element, INTEGER, SEQUENCE};
use super::{Digest, Key, KeyError, PublicKey};
use crate::text;

const MD5_WITH_RSA: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.1.4");
const OLD_MD5_WITH_RSA: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.14.3.2.3");
const OLD_SHA1_WITH_RSA: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.14.3.2.29");

#[derive(Clone, Debug)]
pub struct Certificate {
    /// Its digest follows the certificate's own signature algorithm.
    pub key: Key,
    subject: String,
    #[cfg(feature = "host")]
    pub der: Vec<u8>,
    /// The two DER elements by which a signature block names it.
    #[cfg(feature = "host")]
    pub issuer_and_serial: Vec<u8>,
}

impl Certificate {
    pub const SHA1_WITH_RSA: ObjectIdentifier =
        ObjectIdentifier::new_unwrap("1.2.840.113549.1.1.5");

    /// The certificates of a PEM file, or the one of a DER file. There is at least one.
    pub fn parse_all(file: &[u8]) -> Result<Vec<Self>, KeyError> {
        let blocks = Self::pem_blocks(file, "CERTIFICATE")?;
        if blocks.is_empty() {
            return Ok(vec![Self::from_der(file)?]);
        }
        blocks.iter().map(|der| Self::from_der(der)).collect()
    }

    /// Decodes the PEM blocks whose label ends with `label`, whatever text lies around them.
    pub fn pem_blocks(file: &[u8], label: &str) -> Result<Vec<Vec<u8>>, KeyError> {
        let ending = format!("{label}-----");
        let mut lines = text::lines(text::plain(file)?).map(|(_, line)| line);
        let mut blocks = Vec::new();
        while lines
            .any(|line| line.starts_with(b"-----BEGIN ") && line.ends_with(ending.as_bytes()))
        {
            let body = lines.by_ref().take_while(|line| !line.starts_with(b"-----END "));
            // A damaged block stays in the list, to be refused as DER.
            blocks.push(STANDARD.decode(body.collect::<Vec<_>>().concat()).unwrap_or_default());
        }
        Ok(blocks)
    }

    pub fn from_der(der: &[u8]) -> Result<Self, KeyError> {
        let whole = Element::first(der).ok_or(KeyError::NotCertificate)?;
        let [signed, algorithm, _] = whole.children(SEQUENCE).unwrap_or_default()[..] else {
            return Err(KeyError::NotCertificate);
        };
        let mut fields = signed.children(SEQUENCE).unwrap_or_default();
        fields.retain(|field| !field.is(CONTEXT_0));
        let [serial, _, issuer, _, subject, key, ..] = fields[..] else {
            return Err(KeyError::NotCertificate);
        };
        if !serial.is(INTEGER) || !issuer.is(SEQUENCE) {
            return Err(KeyError::NotCertificate);
        }
        let digest = match algorithm.identifier() {
            Some(Self::SHA1_WITH_RSA | OLD_SHA1_WITH_RSA | MD5_WITH_RSA | OLD_MD5_WITH_RSA) => {
                Digest::Sha1
            }
            _ => Digest::Sha256,
        };
        let subject = Name::from_der(subject.whole).map(|name| name.to_string());
        Ok(Self {
            key: Key { public: PublicKey::from_der(key.whole)?, digest },
            subject: subject.unwrap_or_default().replace(char::is_control, "?"),
            #[cfg(feature = "host")]
            der: whole.whole.to_vec(),
            #[cfg(feature = "host")]
            issuer_and_serial: [issuer.whole, serial.whole].concat(),
        })
    }

    pub fn subject(&self) -> &str {
        &self.subject
    }

    /// The SHA-256 of the certificate, in hex.
    #[cfg(feature = "host")]
    pub fn fingerprint(&self) -> String {
        crate::hash::to_hex(&Digest::Sha256.of(&self.der))
    }

    #[cfg(feature = "host")]
    pub fn to_pem(&self) -> String {
        let encoded = STANDARD.encode(&self.der);
        let lines: Vec<_> = encoded.as_bytes().chunks(64).map(text::show).collect();
        format!("-----BEGIN CERTIFICATE-----\n{}\n-----END CERTIFICATE-----\n", lines.join("\n"))
    }
}
