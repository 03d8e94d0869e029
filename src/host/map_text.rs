//! The text of a block map, such as `IMAGES/system.map`.

use std::ops::Range;

use anyhow::{Result, ensure};

use crate::text;

pub struct MappedFile<'a> {
    pub line: usize,
    pub path: &'a [u8],
    /// In the order of the file's content; an empty file has none.
    pub blocks: Vec<Range<u32>>,
}

/// Reads lines such as `/system/bin/sh 12-15 20`.
pub fn parse(map: &[u8]) -> Result<Vec<MappedFile<'_>>> {
    let file = |(line, text)| {
        let mut path: &[u8] = text;
        // Paths may hold spaces, so the ranges are taken from the end.
        let mut blocks = Vec::new();
        while let Some(space) = path.iter().rposition(u8::is_ascii_whitespace)
            && let Some(range) = range(&path[space + 1..])
        {
            blocks.push(range);
            path = path[..space].trim_ascii_end();
        }
        blocks.reverse();
        ensure!(
            !blocks.is_empty() || path.starts_with(b"/"),
            "line {line} is not a file name followed by blocks, such as `/system/bin/sh 10-14 20`"
        );
        Ok(MappedFile { line, path, blocks })
    };
    text::content_lines(text::plain(map)?).map(file).collect()
}

fn range(word: &[u8]) -> Option<Range<u32>> {
    let (first, last) = text::split_once(word, b'-').unwrap_or((word, word));
    let range = text::decimal(first)?..text::decimal::<u32>(last)?.checked_add(1)?;
    (!range.is_empty()).then_some(range)
}
