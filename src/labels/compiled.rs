//! Compiled file contexts: `file_contexts.bin`, of which Android 7 has version 4.
//!
//! Each rule keeps its pattern as text, so PCRE's own compiled form is passed over.

use super::Entry;
use crate::text;

pub const MAGIC: [u8; 4] = 0xf97c_ff8a_u32.to_le_bytes();

// The versions that added a field.
const WITH_PCRE_VERSION: u32 = 2;
const WITH_PREFIX_LENGTH: u32 = 4;
const WITH_ARCHITECTURE: u32 = 5;
/// Version 6 is another format, and came after Android 12.
pub const NEWEST: u32 = 5;

/// Reads what follows the magic number. The rules are in an order that keeps their ranks.
pub fn entries(content: &[u8]) -> Result<Vec<Entry<'_>>, String> {
    let mut fields = Fields(content);
    match fields.number() {
        Some(version @ 1..=NEWEST) => rules(fields, version),
        Some(version) => {
            return Err(format!("their compiled form has version {version}, not 1 to {NEWEST}"));
        }
        None => None,
    }
    .ok_or_else(|| "their compiled form is cut short or damaged".into())
}

fn rules(mut fields: Fields<'_>, version: u32) -> Option<Vec<Entry<'_>>> {
    let pcre_version = if version >= WITH_PCRE_VERSION { fields.counted()? } else { &[] };
    // PCRE2, whose versions start at 10, has no study data after the compiled pattern.
    let compiled_parts = if pcre_version.starts_with(b"10.") { 1 } else { 2 };
    if version >= WITH_ARCHITECTURE {
        fields.counted()?;
    }
    // Stems are the first components of the patterns. Their counts leave out a final NUL.
    for _ in 0..fields.number()? {
        fields.counted()?;
        fields.take(1)?;
    }
    // File type, stem and whether it has special characters; later also the length of its prefix.
    let hints = if version >= WITH_PREFIX_LENGTH { 4 } else { 3 };
    let mut entries = Vec::new();
    for _ in 0..fields.number()? {
        entries.push(Entry { label: fields.text()?, pattern: fields.text()? });
        fields.take(4 * hints)?;
        for _ in 0..compiled_parts {
            fields.counted()?;
        }
    }
    Some(entries)
}

struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    fn take(&mut self, len: usize) -> Option<&'a [u8]> {
        self.0.split_off(..len)
    }

    fn number(&mut self) -> Option<u32> {
        Some(u32::from_le_bytes(*self.take(4)?.first_chunk()?))
    }

    fn counted(&mut self) -> Option<&'a [u8]> {
        let len = self.number()?;
        self.take(len as usize)
    }

    /// Counted with its final NUL, and not empty.
    fn text(&mut self) -> Option<&'a [u8]> {
        let field = self.counted()?;
        Some(text::until_nul(field))
            .filter(|text| !text.is_empty() && text.len() + 1 == field.len())
    }
}
