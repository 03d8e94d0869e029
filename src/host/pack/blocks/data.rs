//! The three package entries of a block update: its list, new data and patches.

use std::io::Write;
use std::ops::Range;

use anyhow::{Context, Result};

use super::image::{BATCH, BLOCK, Image, Survey, runs};
use super::list::{Command, List, PatchUse};
use super::matching::{self, Side, Transfer};
use super::{Build, Format, order, stashes};
use crate::hash::Sha1;
use crate::host::pack::content::{Content, Spool};
use crate::host::pack::diff;
use crate::host::pack::update::Means;
use crate::host::progress;

/// The share of /cache that stashes may take, as in Android's tools.
const STASH_PERCENT: u64 = 80;
/// Bounds what a diff needs in memory, here and on the device.
const LARGEST_COMMAND: usize = 4096;
/// dm-verity reads ahead into the blocks after the data, so they must not be left undefined.
const ZEROED_MARGIN: u32 = 512;
/// The two hashes of a diff command, compressed.
const COMMAND_OVERHEAD: usize = 60;
const BROTLI_QUALITY: u32 = 6;
/// A 4 MiB window, which the device must hold in memory.
const BROTLI_WINDOW_BITS: u32 = 22;

pub struct Data {
    pub list: List,
    pub new: Content,
    pub brotli: bool,
    pub patches: Content,
    /// The old blocks that commands read, and those that must be right already. Both ascend.
    pub read: Vec<u32>,
    pub kept: Vec<u32>,
}

pub fn make(old: Option<&Build>, new: &Build, format: Format, means: &Means) -> Result<Data> {
    let survey = new.image.survey(means.workers)?;
    let mut patches = Spool::new(&means.scratch)?;
    let (steps, kept) = match old {
        Some(old) => transfers(old, new, &survey, format, means, &mut patches)?,
        None => Default::default(),
    };
    let transfers = || steps.iter().flatten().map(|step| &step.transfer);
    let mut read: Vec<u32> = transfers().flat_map(|transfer| &transfer.source).copied().collect();
    read.sort_unstable();
    read.dedup();
    let mut settled = vec![false; survey.end() as usize];
    for &block in transfers().flat_map(|transfer| &transfer.target).chain(&kept) {
        settled[block as usize] = true;
    }
    let (mut zero, sent): (Vec<u32>, Vec<u32>) = new
        .image
        .defined()
        .filter(|&block| !settled[block as usize])
        .partition(|&block| survey.is_zero(block));
    let (margins, unused) = gaps(&new.image, if format.version >= 3 { ZEROED_MARGIN } else { 0 });
    zero.extend(margins.into_iter().flatten());
    zero.sort_unstable();

    // Whatever needs no source comes last, where it can overwrite nothing that is still needed.
    let mut list = List::new(format.version);
    list.transfer(steps);
    list.erase(&unused);
    list.write("new", &sent);
    list.write("zero", &zero);
    let brotli = format.brotli && old.is_none();
    let new = new_data(&new.image, &sent, brotli, means).context("cannot store the new blocks")?;
    Ok(Data { list, new, brotli, patches: patches.content(), read, kept })
}

/// The moves and diffs in their order, and the blocks that need neither.
fn transfers(
    old: &Build,
    new: &Build,
    new_survey: &Survey,
    format: Format,
    means: &Means,
    patches: &mut Spool,
) -> Result<(Vec<Option<Command>>, Vec<u32>)> {
    let limit =
        (format.cache_size / BLOCK as u64 * STASH_PERCENT / 100).min(i32::MAX as u64) as u32;
    let largest = (limit as usize / 4).clamp(1, LARGEST_COMMAND);
    let (found, kept) = matching::find(
        &Side { image: &old.image, survey: &old.image.survey(means.workers)?, files: &old.files },
        &Side { image: &new.image, survey: new_survey, files: &new.files },
        largest,
        means.workers,
    )?;
    let mut transfers = order::arrange(found);
    let stashes = stashes::plan(&mut transfers, &old.image, format.version, limit)?;
    let bytes = |blocks: &[u32]| (blocks.len() * BLOCK) as u64;
    let mut outcomes = Vec::with_capacity(transfers.len());
    means.workers.run(
        "Comparing",
        &transfers,
        |transfer| match transfer.exact {
            true => 0,
            false => diff::memory_needed(bytes(&transfer.source), bytes(&transfer.target)),
        },
        |transfer| compare(transfer, &old.image, &new.image),
        |_, compared| {
            outcomes.push(compared.map(|compared| compared.store(patches)).transpose()?);
            Ok(())
        },
    )?;
    let steps =
        transfers.into_iter().zip(stashes).zip(outcomes).map(|((transfer, stashes), outcome)| {
            outcome.map(|(source_hash, patch)| Command { transfer, stashes, source_hash, patch })
        });
    Ok((steps.collect(), kept))
}

struct Compared {
    source_hash: Sha1,
    /// With the hash of its result. A move has none.
    patch: Option<(Vec<u8>, Sha1)>,
}

impl Compared {
    fn store(self, patches: &mut Spool) -> Result<(Sha1, Option<PatchUse>)> {
        let Some((patch, target_hash)) = self.patch else { return Ok((self.source_hash, None)) };
        let word = if diff::is_imgdiff(&patch) { "imgdiff" } else { "bsdiff" };
        let start = patches.size();
        patches.append(&patch)?;
        Ok((self.source_hash, Some(PatchUse { word, place: start..patches.size(), target_hash })))
    }
}

/// `None` if the blocks are better sent as they are.
fn compare(transfer: &Transfer, old: &Image, new: &Image) -> Result<Option<Compared>> {
    if transfer.source.is_empty() {
        return Ok(None);
    }
    if transfer.exact {
        return Ok(Some(Compared { source_hash: old.sha1(&transfer.source)?, patch: None }));
    }
    let (source, target) = (old.read(&transfer.source)?, new.read(&transfer.target)?);
    let source_hash = Sha1::of(&source);
    if source == target {
        return Ok(Some(Compared { source_hash, patch: None }));
    }
    let patch = diff::worthwhile(&source, &target, COMMAND_OVERHEAD)?;
    Ok(patch.map(|patch| Compared { source_hash, patch: Some((patch, Sha1::of(&target))) }))
}

/// The undefined blocks: those within `margin` of data, and the others.
fn gaps(image: &Image, margin: u32) -> (Vec<Range<u32>>, Vec<Range<u32>>) {
    let defined: Vec<u32> = image.defined().collect();
    let (mut margins, mut unused, mut start) = (Vec::new(), Vec::new(), 0);
    for data in runs(&defined).chain(std::iter::once(image.blocks..image.blocks)) {
        let inner_start = if start == 0 { 0 } else { (start + margin).min(data.start) };
        let inner_end =
            if data.is_empty() { data.start } else { data.start.saturating_sub(margin) };
        let inner = inner_start..inner_end.max(inner_start);
        margins.extend([start..inner.start, inner.end..data.start]);
        unused.extend((!inner.is_empty()).then_some(inner));
        start = data.end;
    }
    (margins, unused)
}

fn new_data(image: &Image, blocks: &[u32], brotli: bool, means: &Means) -> Result<Content> {
    let bar = progress::bytes("Packing", (blocks.len() * BLOCK) as u64);
    let copy = |output: &mut dyn Write| {
        blocks.chunks(BATCH).try_for_each(|batch| -> Result<()> {
            output.write_all(&image.read(batch)?)?;
            bar.inc((batch.len() * BLOCK) as u64);
            Ok(())
        })
    };
    let mut spool = Spool::new(&means.scratch)?;
    if brotli {
        let mut encoder =
            brotli::CompressorWriter::new(&mut spool, 1 << 16, BROTLI_QUALITY, BROTLI_WINDOW_BITS);
        copy(&mut encoder)?;
        encoder.finish()?;
    } else {
        copy(&mut spool)?;
    }
    Ok(spool.content())
}
