//! Reading the PKCS#7 block that carries a signature.

use super::asn1::{CONTEXT_0, Element, OCTET_STRING, SEQUENCE, SET};
use super::{Certificate, Digest, Error};

/// The first signer of a block. Only `signature` counts; the rest is the signer's own claim.
pub struct SignerInfo<'a> {
    pub signature: &'a [u8],
    /// If present, these are what is signed, and they hold the hash of the content.
    pub attributes: Option<Element<'a>>,
    /// `None` for one that we lack.
    pub digest: Option<Digest>,
    pub certificate: Option<Certificate>,
}

impl<'a> SignerInfo<'a> {
    pub fn parse(block: &'a [u8]) -> Result<Self, Error> {
        Self::walk(block).ok_or(Error::Malformed("it is not a PKCS#7 block in DER"))
    }

    fn walk(block: &'a [u8]) -> Option<Self> {
        let content = *Element::first(block)?.children(SEQUENCE)?.get(1)?;
        let signed_data = content.children(CONTEXT_0)?.first()?.children(SEQUENCE)?;
        let signer = signed_data.last()?.children(SET)?.first()?.children(SEQUENCE)?;
        let (digest, attributes, signature) = match signer[..] {
            [_, _, digest, attributes, _, signature, ..] if attributes.is(CONTEXT_0) => {
                (digest, Some(attributes), signature)
            }
            [_, _, digest, _, signature, ..] => (digest, None, signature),
            _ => return None,
        };
        let digest = digest.identifier();
        let certificates = signed_data.iter().find_map(|field| field.children(CONTEXT_0));
        let certificates = certificates.unwrap_or_default();
        // Of a chain, the signer's own certificate is the one with the serial number it names.
        let serial = signer[1].children(SEQUENCE).and_then(|names| names.last().copied());
        let own = certificates.iter().find(|certificate| {
            serial.is_some_and(|serial| has_serial(**certificate, serial).unwrap_or(false))
        });
        Some(Self {
            signature: signature.is(OCTET_STRING).then_some(signature.content)?,
            attributes,
            digest: Digest::ALL.into_iter().find(|known| Some(known.identifier()) == digest),
            certificate: own.and_then(|own| Certificate::from_der(own.whole).ok()),
        })
    }
}

fn has_serial(certificate: Element<'_>, serial: Element<'_>) -> Option<bool> {
    let fields = Element::first(certificate.content)?.children(SEQUENCE)?;
    Some(fields.iter().find(|field| !field.is(CONTEXT_0))?.whole == serial.whole)
}
