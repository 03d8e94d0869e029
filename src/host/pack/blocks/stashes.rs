//! Saving the source blocks that an earlier command overwrites, as far as /cache has room.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use anyhow::Result;

use super::image::Image;
use super::matching::Transfer;
use super::order::Writers;

/// A part of a transfer's source that comes from a stash.
pub struct Stash {
    pub id: String,
    /// The transfer that overwrites these blocks.
    pub writer: usize,
    /// Their places in the source.
    pub places: Vec<u32>,
    pub blocks: Vec<u32>,
}

/// The stashes of each transfer. Source blocks that find no room are taken out of their transfer:
/// a diff then does without them, and a move leaves its blocks to be sent.
pub fn plan(
    transfers: &mut [Transfer],
    old: &Image,
    version: u32,
    limit: u32,
) -> Result<Vec<Vec<Stash>>> {
    let writers = Writers::of(transfers);
    let own_stash = |(index, transfer): (usize, &Transfer)| {
        let overlaps = transfer.source.iter().any(|&block| writers.get(block) == Some(index));
        if overlaps && version >= 3 { transfer.source.len() as u32 } else { 0 }
    };
    let mut cache = Cache {
        limit: if version == 1 { 0 } else { limit },
        used: transfers.iter().enumerate().map(own_stash).collect(),
        lifetimes: BTreeMap::new(),
    };
    let mut planned = Vec::with_capacity(transfers.len());
    for (reader, transfer) in transfers.iter_mut().enumerate() {
        let overwriter = |block: u32| writers.get(block).filter(|&writer| writer < reader);
        let mut lost = BTreeMap::<usize, Vec<u32>>::new();
        for &block in &transfer.source {
            overwriter(block)
                .into_iter()
                .for_each(|writer| lost.entry(writer).or_default().push(block));
        }
        let (mut stashes, mut refused) = (BTreeMap::new(), BTreeSet::new());
        for (writer, blocks) in lost {
            let id = match version {
                1 | 2 => cache.lifetimes.len().to_string(),
                _ => old.sha1(&blocks)?.to_string(),
            };
            if cache.reserve(&id, writer..reader + 1, blocks.len() as u32) {
                stashes.insert(writer, Stash { id, writer, places: Vec::new(), blocks });
            } else {
                refused.extend(blocks);
            }
        }
        if transfer.exact {
            let mut sources = transfer.source.iter();
            transfer
                .target
                .retain(|_| sources.next().is_some_and(|block| !refused.contains(block)));
        }
        transfer.source.retain(|block| !refused.contains(block));
        for (place, &block) in (0..).zip(&transfer.source) {
            if let Some(stash) = overwriter(block).and_then(|writer| stashes.get_mut(&writer)) {
                stash.places.push(place);
            }
        }
        planned.push(stashes.into_values().collect());
    }
    Ok(planned)
}

struct Cache {
    limit: u32,
    /// The blocks held during each transfer.
    used: Vec<u32>,
    /// An id lives once, from its first need to its last: when a stock updater resumes,
    /// it repeats an early `free`, which would destroy a later stash of the same id.
    lifetimes: BTreeMap<String, Range<usize>>,
}

impl Cache {
    fn reserve(&mut self, id: &str, needed: Range<usize>, blocks: u32) -> bool {
        let held = self.lifetimes.get(id).cloned().unwrap_or(needed.start..needed.start);
        let life = held.start.min(needed.start)..held.end.max(needed.end);
        let added = [life.start..held.start, held.end..life.end];
        let fullest = added.iter().filter_map(|steps| self.used[steps.clone()].iter().max()).max();
        if fullest.is_some_and(|used| used + blocks > self.limit) {
            return false;
        }
        for steps in added {
            self.used[steps].iter_mut().for_each(|used| *used += blocks);
        }
        self.lifetimes.insert(id.to_owned(), life);
        true
    }
}
