//! Block maps: which blocks of an image hold each file.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};

use super::image::Survey;
use crate::hash::{Hasher, Sha1};
use crate::host::pack::content::Content;
use crate::host::pack::renames::{self, Traits};
use crate::text;

/// The blocks of each file, in the order of its content.
#[derive(Default)]
pub struct FileMap(BTreeMap<Vec<u8>, Vec<u32>>);

impl FileMap {
    /// Reads lines such as `/system/bin/sh 12-15 20`, for an image of `blocks` blocks.
    pub fn read(map: &Content, blocks: u32) -> Result<Self> {
        let mut files = BTreeMap::new();
        for (number, line) in text::content_lines(&map.text()?) {
            let (path, listed) = parse_line(line, blocks)
                .with_context(|| format!("{} line {number}", map.name()))?;
            files.insert(path.to_vec(), listed);
        }
        Ok(Self(files))
    }

    pub fn first_blocks(&self) -> impl Iterator<Item = u32> {
        self.0.values().filter_map(|blocks| blocks.first().copied())
    }

    /// The blocks of each new file that has an old counterpart, after the blocks of that.
    pub fn counterparts<'a>(
        (old, old_survey): (&'a Self, &Survey),
        (new, new_survey): (&'a Self, &Survey),
    ) -> Vec<(&'a [u32], &'a [u32])> {
        let (removed, added) =
            (old.missing_from(new, old_survey), new.missing_from(old, new_survey));
        let renamed = renames::pair(&removed, &added).into_iter();
        let paths = renamed.map(|(from, to)| (removed[from].path, added[to].path));
        let paths = new.0.keys().map(|path| (&path[..], &path[..])).chain(paths);
        paths.filter_map(|(from, to)| Some((&old.0.get(from)?[..], &new.0[to][..]))).collect()
    }

    fn missing_from(&self, other: &Self, survey: &Survey) -> Vec<Traits<'_>> {
        let missing = self.0.iter().filter(|(path, _)| !other.0.contains_key(*path));
        let describe = |blocks: &[u32]| -> Sha1 {
            let mut hasher = Hasher::default();
            blocks
                .iter()
                .filter_map(|&block| survey.hash(block))
                .for_each(|hash| hasher.update(&hash.0));
            hasher.finish()
        };
        missing
            .map(|(path, blocks)| Traits {
                path,
                size: blocks.len() as u64,
                hash: describe(blocks),
            })
            .collect()
    }
}

fn parse_line(line: &[u8], image_blocks: u32) -> Result<(&[u8], Vec<u32>)> {
    // Paths may hold spaces, so the ranges are taken from the end.
    let (mut path, mut ranges) = (line, Vec::new());
    while let Some(space) = path.iter().rposition(u8::is_ascii_whitespace) {
        let word = &path[space + 1..];
        let (first, last) = text::split_once(word, b'-').unwrap_or((word, word));
        let (Some(first), Some(last)) = (text::decimal::<u32>(first), text::decimal(last)) else {
            break;
        };
        ranges.push(first..=last);
        path = path[..space].trim_ascii_end();
    }
    ensure!(
        !ranges.is_empty() || path.starts_with(b"/"),
        "expected a path and its blocks, such as \"/bin/sh 12-15 20\", not \"{}\"",
        text::excerpt(line)
    );
    // Only hints are at stake, and a name such as "track 2020-1" looks like a range.
    let mut blocks = Vec::new();
    for range in ranges.into_iter().rev().filter(|range| !range.is_empty()) {
        let last = *range.end();
        ensure!(
            last < image_blocks,
            "it names block {last}, but the image has {image_blocks} blocks"
        );
        blocks.extend(range);
        ensure!(blocks.len() <= image_blocks as usize, "it names more blocks than the image has");
    }
    Ok((path, blocks))
}
