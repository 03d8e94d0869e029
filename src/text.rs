//! Text that arrives as bytes: scripts, lists, tables and property files.

use std::borrow::Cow;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::str::FromStr;

const UTF8_BOM: &[u8] = b"\xef\xbb\xbf";

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("it is saved as UTF-16; save it as UTF-8")]
pub struct Utf16;

/// Drops a UTF-8 byte-order mark, and refuses UTF-16 with or without one.
pub fn plain(text: &[u8]) -> Result<&[u8], Utf16> {
    match text {
        [0xff, 0xfe, ..]
        | [0xfe, 0xff, ..]
        | [1..=255, 0, 1..=255, 0, ..]
        | [0, 1..=255, 0, 1..=255, ..] => Err(Utf16),
        _ => Ok(text.strip_prefix(UTF8_BOM).unwrap_or(text)),
    }
}

/// LF, unless the text has only CRs, as classic Mac OS saved it.
pub fn line_end(text: &[u8]) -> u8 {
    if text.contains(&b'\n') { b'\n' } else { b'\r' }
}

/// The lines of a text, trimmed, each with its number from 1.
pub fn lines(text: &[u8]) -> impl Iterator<Item = (usize, &[u8])> + Clone {
    let end = line_end(text);
    (1..).zip(text.split(move |&byte| byte == end).map(trim))
}

/// Joining files leaves byte-order marks inside a text, and DOS editors end it with Ctrl-Z.
fn trim(line: &[u8]) -> &[u8] {
    let line = line.strip_prefix(UTF8_BOM).unwrap_or(line);
    line.strip_suffix(b"\x1a").unwrap_or(line).trim_ascii()
}

/// Like [`lines`], without the empty ones and those that start with `#`.
pub fn content_lines(text: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
    lines(text).filter(|(_, line)| !matches!(line, [] | [b'#', ..]))
}

/// The `key=value` lines of a property file, both halves trimmed.
pub fn properties(text: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    content_lines(text)
        .filter_map(|(_, line)| split_once(line, b'='))
        .map(|(key, value)| (key.trim_ascii(), value.trim_ascii()))
}

pub fn words(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty())
}

pub fn split_once(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let at = memchr::memchr(separator, text)?;
    Some((&text[..at], &text[at + 1..]))
}

pub fn until_nul(text: &[u8]) -> &[u8] {
    split_once(text, 0).map_or(text, |(before, _)| before)
}

/// A decimal number that fills the whole text.
pub fn decimal<T: FromStr>(text: &[u8]) -> Option<T> {
    str::from_utf8(text).ok()?.parse().ok()
}

pub fn path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

/// For messages only: bytes that are not UTF-8 are replaced.
pub fn show(bytes: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(bytes)
}

/// Like [`show`], but short enough for a line of a message, and with invisible characters spelt out.
pub fn excerpt(bytes: &[u8]) -> String {
    const LONGEST: usize = 120;
    let start = show(pieces(bytes, LONGEST).next().unwrap_or_default());
    let start = start.replace('\u{a0}', "<U+00A0>").replace('\u{feff}', "<U+FEFF>");
    if bytes.len() > LONGEST { start + "..." } else { start }
}

/// Cuts a line into pieces of at most `longest` bytes, between UTF-8 characters where it has them.
pub fn pieces(mut line: &[u8], longest: usize) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let starts_character = |&at: &usize| line.get(at).is_none_or(|byte| byte & 0xc0 != 0x80);
        let end = (longest - 3..=longest).rev().find(starts_character).unwrap_or(longest);
        let piece;
        (piece, line) = line.split_at(end.min(line.len()));
        (!piece.is_empty()).then_some(piece)
    })
}

/// Such as "1 block" or "2 blocks".
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    #[test]
    fn an_excerpt_ends_between_characters() {
        let text = format!("x{}", "\u{e9}".repeat(100));
        assert_eq!(super::excerpt(text.as_bytes()), format!("{}...", &text[..119]));
    }
}
