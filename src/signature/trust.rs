//! The files that say which keys a recovery trusts: `/res/keys` and `otacerts.zip`.

use std::sync::Arc;

use nom::branch::alt;
use nom::bytes::complete::tag;
use nom::character::complete::{alphanumeric1, hex_digit1, multispace0, u32 as number};
use nom::combinator::opt;
use nom::multi::separated_list1;
use nom::sequence::{delimited, preceded};
use nom::{IResult, Parser};
use rsa::BoxedUint;

use super::{Certificate, Digest, Key, KeyError, PublicKey};
use crate::package::{self, Package};
use crate::text;

/// Far more than any real file of keys.
pub const MAX_FILE_SIZE: usize = 4 << 20;

/// The RSA kinds of `/res/keys`: prefix, exponent and digest.
const RSA_KINDS: [(&str, u32, Digest); 4] = [
    ("", 3, Digest::Sha1),
    ("v2", 65537, Digest::Sha1),
    ("v3", 3, Digest::Sha256),
    ("v4", 65537, Digest::Sha256),
];
const ECDSA_KIND: &str = "v5";

/// The keys of a `/res/keys` file, an `otacerts.zip` or a file of certificates; at least one.
pub fn parse(file: &[u8]) -> Result<Vec<Key>, KeyError> {
    if file.starts_with(b"PK") {
        return parse_archive(file);
    }
    match text::plain(file)?.trim_ascii() {
        [] => Err(KeyError::Empty),
        list @ ([b'{', ..] | [b'v', b'0'..=b'9', ..]) => parse_list(list),
        _ => Ok(Certificate::parse_all(file)?.into_iter().map(|found| found.key).collect()),
    }
}

fn parse_archive(file: &[u8]) -> Result<Vec<Key>, KeyError> {
    let damaged = |error: package::Error| KeyError::Archive(error.to_string());
    let archive = Package::new(Arc::new(file.to_vec())).map_err(damaged)?;
    let mut keys = Vec::new();
    for entry in archive.entries(b"").filter(|entry| entry.name.ends_with(b"x509.pem")) {
        let found = Certificate::parse_all(&entry.read(MAX_FILE_SIZE).map_err(damaged)?)
            .map_err(|error| KeyError::Archive(format!("{}: {error}", entry.shown_name())))?;
        // As in Android, the rest of a chain is not trusted.
        keys.extend(found.into_iter().next().map(|first| first.key));
    }
    if keys.is_empty() {
        return Err(KeyError::Archive("it has no entry whose name ends in x509.pem".into()));
    }
    Ok(keys)
}

fn parse_list(mut rest: &[u8]) -> Result<Vec<Key>, KeyError> {
    let mut keys = Vec::new();
    loop {
        let wrong =
            |problem: &str| KeyError::List { number: keys.len() + 1, problem: problem.into() };
        let (after, written) =
            written_key(rest).map_err(|_| wrong("it is cut short or damaged"))?;
        let key = written.key().map_err(|problem| wrong(&problem))?;
        match after.trim_ascii() {
            [] => rest = &[],
            [b',', next @ ..] if !next.is_empty() => rest = next,
            _ => return Err(wrong("expected the end, or a comma and another key, after it")),
        }
        keys.push(key);
        if rest.is_empty() {
            return Ok(keys);
        }
    }
}

/// A key as `/res/keys` spells it. The numbers come least significant first.
struct Written<'a> {
    prefix: &'a [u8],
    len: u32,
    /// The words of the modulus, or the bytes of x.
    first: Vec<u32>,
    /// The words of a constant that follows from the modulus, or the bytes of y.
    second: Vec<u32>,
}

fn written_key(input: &[u8]) -> IResult<&[u8], Written<'_>> {
    let mark = |mark: &'static str| delimited(multispace0, tag(mark), multispace0);
    let list = || delimited((mark(","), mark("{")), separated_list1(mark(","), number), mark("}"));
    let prefix = preceded(multispace0, alt((alphanumeric1, tag(""))));
    let inverse = opt((mark(","), tag("0x"), hex_digit1));
    (prefix, mark("{"), number, inverse, list(), list(), mark("}"))
        .map(|(prefix, _, len, _, first, second, _)| Written { prefix, len, first, second })
        .parse(input)
}

impl Written<'_> {
    fn key(&self) -> Result<Key, String> {
        if [&self.first, &self.second].iter().any(|list| list.len() as u64 != u64::from(self.len)) {
            return Err(format!("its lists do not have {} numbers each", self.len));
        }
        if self.prefix == ECDSA_KIND.as_bytes() {
            let coordinates = self.first.iter().rev().chain(self.second.iter().rev());
            let uncompressed = [4].iter().chain(coordinates).map(|&byte| u8::try_from(byte).ok());
            let key = uncompressed
                .collect::<Option<Vec<u8>>>()
                .and_then(|point| p256::ecdsa::VerifyingKey::from_sec1_bytes(&point).ok());
            let public = PublicKey::Ecdsa(key.ok_or("it is not a point of P-256")?);
            return Ok(Key { public, digest: Digest::Sha256 });
        }
        let Some(&(_, exponent, digest)) =
            RSA_KINDS.iter().find(|(prefix, ..)| prefix.as_bytes() == self.prefix)
        else {
            return Err(format!("its version, \"{}\", is unknown", text::excerpt(self.prefix)));
        };
        if !matches!(self.len, 64 | 128) {
            return Err(format!("it has {} words, not 64 or 128", self.len));
        }
        let modulus: Vec<u8> = self.first.iter().flat_map(|word| word.to_le_bytes()).collect();
        let key = rsa::PublicKey::new(BoxedUint::from_le_slice_vartime(&modulus), exponent.into());
        let public = PublicKey::rsa(key.map_err(|error| error.to_string())?);
        Ok(Key { public: public.map_err(|error| error.to_string())?, digest })
    }
}

/// A key as `/res/keys` spells it, unless that format has no room for its kind.
#[cfg(feature = "host")]
pub fn list_entry(key: &Key) -> Option<String> {
    use rsa::traits::PublicKeyParts;

    fn join(numbers: impl Iterator<Item = impl ToString>) -> String {
        numbers.map(|number| number.to_string()).collect::<Vec<_>>().join(",")
    }
    fn words(number: &BoxedUint) -> Vec<u32> {
        number
            .to_le_bytes()
            .as_chunks()
            .0
            .iter()
            .take(64)
            .map(|&word| u32::from_le_bytes(word))
            .collect()
    }

    match &key.public {
        PublicKey::Rsa(rsa) if rsa.size() == 256 => {
            let (prefix, ..) = RSA_KINDS.iter().find(|&&(_, exponent, digest)| {
                digest == key.digest && *rsa.e() == BoxedUint::from(exponent)
            })?;
            let modulus = words(rsa.n());
            let square = words(&BoxedUint::one_with_precision(4160).shl(4096).rem_vartime(rsa.n()));
            // Newton's iteration doubles the correct bits of 1/n, starting from three.
            let low = modulus[0];
            let refine = |x: u32, _| x.wrapping_mul(2u32.wrapping_sub(low.wrapping_mul(x)));
            let inverse = (0..4).fold(low, refine).wrapping_neg();
            let (modulus, square) = (join(modulus.iter()), join(square.iter()));
            Some(format!("{prefix} {{64,{inverse:#x},{{{modulus}}},{{{square}}}}}").trim().into())
        }
        PublicKey::Ecdsa(ecdsa) if key.digest == Digest::Sha256 => {
            let point = ecdsa.to_sec1_point(false);
            let (x, y) = (join(point.x()?.iter().rev()), join(point.y()?.iter().rev()));
            Some(format!("{ECDSA_KIND} {{32,{{{x}}},{{{y}}}}}"))
        }
        _ => None,
    }
}
