//! Walking DER without interpreting more of it than is needed.
//!
//! Recoveries ignore most of a certificate and of a signature block, so oddities there
//! must not stop us either.

use x509_cert::der::asn1::{AnyRef, ObjectIdentifier};
use x509_cert::der::{Decode, Reader, SliceReader};

pub const INTEGER: u8 = 0x02;
pub const OCTET_STRING: u8 = 0x04;
pub const OBJECT_IDENTIFIER: u8 = 0x06;
pub const SEQUENCE: u8 = 0x30;
pub const SET: u8 = 0x31;
pub const CONTEXT_0: u8 = 0xa0;

#[derive(Clone, Copy)]
pub struct Element<'a> {
    /// With its tag and length.
    pub whole: &'a [u8],
    pub content: &'a [u8],
}

impl<'a> Element<'a> {
    /// The element that `bytes` start with.
    pub fn first(bytes: &'a [u8]) -> Option<Self> {
        let whole = SliceReader::new(bytes).ok()?.tlv_bytes().ok()?;
        Some(Self { whole, content: AnyRef::from_der(whole).ok()?.value() })
    }

    pub fn is(&self, tag: u8) -> bool {
        self.whole[0] == tag
    }

    /// What it holds, if it has that tag.
    pub fn children(self, tag: u8) -> Option<Vec<Self>> {
        let mut rest = self.is(tag).then_some(self.content)?;
        let mut children = Vec::new();
        while !rest.is_empty() {
            let child = Self::first(rest)?;
            rest = &rest[child.whole.len()..];
            children.push(child);
        }
        Some(children)
    }

    /// The identifier that starts an algorithm or an attribute.
    pub fn identifier(self) -> Option<ObjectIdentifier> {
        let first = Self::first(self.content).filter(|first| first.is(OBJECT_IDENTIFIER))?;
        ObjectIdentifier::from_bytes(first.content).ok()
    }
}

/// An element whose content is `parts`, joined.
#[cfg(feature = "host")]
pub fn encode(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let content = parts.concat();
    let len = content.len().to_be_bytes();
    let len = &len[content.len().leading_zeros() as usize / 8..];
    match content.len() {
        short @ 0..0x80 => [&[tag, short as u8], &content[..]].concat(),
        _ => [&[tag, 0x80 | len.len() as u8], len, &content].concat(),
    }
}

#[cfg(feature = "host")]
pub fn encode_identifier(identifier: ObjectIdentifier) -> Vec<u8> {
    encode(OBJECT_IDENTIFIER, &[identifier.as_bytes()])
}
