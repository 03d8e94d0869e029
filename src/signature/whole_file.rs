//! The signature in the zip comment, which covers every byte before the comment's length.

use std::sync::Arc;

use memchr::memmem;

use super::pkcs7::SignerInfo;
use super::{Digest, Error, Key};
use crate::package::Package;
use crate::source::{Source, Window, at_most};

const END_MARK: &[u8] = b"PK\x05\x06";
const END_RECORD: usize = 22;
const FOOTER: usize = 6;

/// Checks a package against the trusted keys, and gives the one that signed it.
///
/// `progress` hears how many bytes have been hashed.
pub fn verify<'k>(
    package: &Arc<dyn Source>,
    keys: &'k [Key],
    progress: &mut dyn FnMut(u64),
) -> Result<&'k Key, Error> {
    let Some((signed_len, block)) = find_block(package)? else {
        let zip = Package::new(package.clone())?;
        let is_jar = zip.entries(b"META-INF/").any(|entry| entry.name.ends_with(b".SF"));
        return Err(if is_jar { Error::OnlyJar } else { Error::Unsigned });
    };
    let signer = SignerInfo::parse(&block)?;
    if signer.attributes.is_some() {
        return Err(Error::Malformed("it has signed attributes, which recoveries do not take"));
    }
    let signed = Window::new(package, 0, signed_len)?;
    find_key(&signer, keys, |digest| Ok(digest.of_source(&signed, progress)?))
}

/// The trusted key that made a signature, or the best reason why there is none.
///
/// `hash` is asked at most once for each digest, and for the one that the signer names first.
pub fn find_key<'k>(
    signer: &SignerInfo<'_>,
    keys: &'k [Key],
    mut hash: impl FnMut(Digest) -> Result<Box<[u8]>, Error>,
) -> Result<&'k Key, Error> {
    let mut digests = Digest::ALL;
    digests.sort_by_key(|&digest| Some(digest) != signer.digest);
    let mut refusal = Error::NoMatch;
    for digest in digests {
        let is_claimed = Some(digest) == signer.digest;
        if !is_claimed && keys.iter().all(|key| key.digest != digest) {
            continue;
        }
        let hash = hash(digest)?;
        let accepts = |key: &Key| key.public.accepts(digest, &hash, signer.signature);
        if let Some(key) = keys.iter().find(|key| key.digest == digest && accepts(key)) {
            return Ok(key);
        }
        if let Some(key) = keys.iter().find(|key| accepts(key)) {
            return Err(Error::WrongDigest { used: digest, trusted: key.digest });
        }
        match &signer.certificate {
            Some(own) if accepts(&own.key) => {
                return Err(Error::Untrusted { subject: own.subject().to_owned() });
            }
            Some(_) if is_claimed => refusal = Error::Altered,
            _ => {}
        }
    }
    Err(refusal)
}

/// The certificate that a package says it is signed with. Nothing is checked.
#[cfg(feature = "host")]
pub fn signer(package: &dyn Source) -> Result<Option<super::Certificate>, Error> {
    let Some((_, block)) = find_block(package)? else { return Ok(None) };
    Ok(SignerInfo::parse(&block)?.certificate)
}

/// How many bytes are signed, and the PKCS#7 block. `None` if there is no footer.
fn find_block(package: &dyn Source) -> Result<Option<(u64, Vec<u8>)>, Error> {
    let mut tail = vec![0; at_most(package.size(), END_RECORD + 0xffff)];
    let tail_offset = package.size() - tail.len() as u64;
    package.read_exact_at(&mut tail, tail_offset)?;
    let [.., distance_low, distance_high, 0xff, 0xff, len_low, len_high] = tail[..] else {
        return Ok(None);
    };
    let distance = usize::from(u16::from_le_bytes([distance_low, distance_high]));
    let comment_len = usize::from(u16::from_le_bytes([len_low, len_high]));
    // An unsigned zip64 ends with an offset of all ones and an empty comment.
    if comment_len == 0 {
        return Ok(None);
    }
    if distance <= FOOTER || distance > comment_len {
        return Err(Error::Malformed("its footer points outside the zip comment"));
    }
    let end = tail.len().checked_sub(END_RECORD + comment_len).map(|start| &tail[start..]);
    let Some(end) = end.filter(|end| end.starts_with(END_MARK)) else {
        return Err(Error::Malformed("the zip's end record is not where its footer says"));
    };
    if end[END_RECORD - 2..END_RECORD] != [len_low, len_high] {
        return Err(Error::Malformed("its footer and the zip disagree on the comment's length"));
    }
    if hides_an_end_record(&end[1..]) {
        return Err(Error::Malformed("a second zip end record follows the signed one"));
    }
    let block = end[end.len() - distance..end.len() - FOOTER].to_vec();
    Ok(Some((package.size() - comment_len as u64 - 2, block)))
}

/// Zip readers take the last end record, so one in the comment would lead to unsigned entries.
fn hides_an_end_record(bytes: &[u8]) -> bool {
    memmem::find(bytes, END_MARK).is_some()
}

/// The zip comment that carries `block`, for the zip whose signed bytes are given.
#[cfg(feature = "host")]
pub fn comment(signed: &dyn Source, block: &[u8]) -> Result<Vec<u8>, Error> {
    const GREETING: &[u8] = b"signed by SignApk\0";
    let len = u16::try_from(GREETING.len() + block.len() + FOOTER)
        .map_err(|_| Error::Malformed("the certificate is too large for a zip comment"))?;
    let distance = (len - GREETING.len() as u16).to_le_bytes();
    let comment = [GREETING, block, &distance, b"\xff\xff", &len.to_le_bytes()].concat();

    let mut end = [0; END_RECORD - 2];
    signed.read_exact_at(&mut end, signed.size().saturating_sub(END_RECORD as u64 - 2))?;
    if hides_an_end_record(&[&end[1..], &len.to_le_bytes(), &comment].concat()) {
        return Err(Error::Malformed("by chance it holds a zip end mark; change any entry"));
    }
    Ok(comment)
}

/// Whether a package ends like a signed one.
#[cfg(feature = "host")]
pub fn has_footer(package: &dyn Source) -> bool {
    !matches!(find_block(package), Ok(None))
}
