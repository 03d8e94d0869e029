//! Block maps: which blocks of an image hold each file.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};

use super::image::Survey;
use crate::hash::{Hasher, Sha1};
use crate::host::map_text::{self, MappedFile};
use crate::host::pack::content::Content;
use crate::host::pack::renames::{self, Traits};

/// Hard links and deduplication list a block more than once; this bounds the memory for that.
const MOST_SHARING: u64 = 64;

/// The blocks of each file, in the order of its content.
#[derive(Default)]
pub struct FileMap(BTreeMap<Vec<u8>, Vec<u32>>);

impl FileMap {
    pub fn read(map: &Content, image_blocks: u32) -> Result<Self> {
        Self::parse(&map.read()?, image_blocks)
            .with_context(|| format!("cannot use {}", map.name()))
    }

    fn parse(map: &[u8], image_blocks: u32) -> Result<Self> {
        let (mut files, mut total) = (BTreeMap::new(), 0);
        for MappedFile { line, path, blocks } in map_text::parse(map)? {
            for range in &blocks {
                let last = range.end - 1;
                ensure!(
                    last < image_blocks,
                    "line {line} names block {last}, but the image has {image_blocks} blocks"
                );
                total += range.len() as u64;
            }
            ensure!(
                total <= MOST_SHARING * u64::from(image_blocks),
                "it names the same blocks too often"
            );
            files.insert(path.to_vec(), blocks.into_iter().flatten().collect());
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
