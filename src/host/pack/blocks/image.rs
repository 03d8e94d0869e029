//! A partition image, raw or in Android's sparse format, read by block.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};

use crate::hash::{Hasher, Sha1};
use crate::host::pack::content::Content;
use crate::host::pack::workers::Workers;
use crate::source::{Source, at_most};

pub const BLOCK: usize = 4096;
/// 256 GiB. Planning takes some 50 bytes for each block, and a tiny sparse file can claim any number.
const MAX_BLOCKS: u64 = 1 << 26;
/// How many blocks are read at a time when streaming.
pub const BATCH: usize = 256;

const SPARSE_MAGIC: u32 = 0xed26_ff3a;
const RAW_CHUNK: u16 = 0xcac1;
const FILL_CHUNK: u16 = 0xcac2;
const SKIP_CHUNK: u16 = 0xcac3;
const CRC_CHUNK: u16 = 0xcac4;

pub struct Image {
    source: Arc<dyn Source>,
    /// In ascending order. The content of any other block does not matter.
    extents: Vec<Extent>,
    pub blocks: u32,
}

struct Extent {
    blocks: Range<u32>,
    data: Data,
}

enum Data {
    At(u64),
    Repeated([u8; 4]),
}

impl Image {
    pub fn open(content: &Content, scratch: &Path) -> Result<Self> {
        Self::new(content.source(scratch)?)
            .with_context(|| format!("cannot use {}", content.name()))
    }

    pub fn new(source: Arc<dyn Source>) -> Result<Self> {
        let mut magic = [0; 4];
        let sparse = source.read_exact_at(&mut magic, 0).is_ok() && is_sparse(&magic);
        let (extents, blocks) = if sparse {
            sparse_extents(&*source).context("its sparse format is damaged")?
        } else {
            let blocks = block_number(source.size().div_ceil(BLOCK as u64))?;
            (vec![Extent { blocks: 0..blocks, data: Data::At(0) }], blocks)
        };
        ensure!(extents.iter().any(|extent| !extent.blocks.is_empty()), "it holds no data");
        Ok(Self { source, extents, blocks })
    }

    pub fn bytes(&self) -> u64 {
        u64::from(self.blocks) * BLOCK as u64
    }

    /// Whether zeros were added to complete the last block.
    pub fn is_padded(&self) -> bool {
        let raw = matches!(self.extents[..], [Extent { data: Data::At(0), .. }]);
        raw && self.source.size() < self.bytes()
    }

    /// Leaves out a padded last block, since a device may hold anything after the image.
    pub fn without_padding(mut self) -> Self {
        if self.is_padded() {
            self.extents[0].blocks.end -= 1;
        }
        self
    }

    /// The blocks whose content matters, in ascending order.
    pub fn defined(&self) -> impl Iterator<Item = u32> {
        self.extents.iter().flat_map(|extent| extent.blocks.clone())
    }

    pub fn read(&self, blocks: &[u32]) -> Result<Vec<u8>> {
        let mut data = vec![0; blocks.len() * BLOCK];
        let mut rest = &mut data[..];
        for mut run in runs(blocks) {
            while !run.is_empty() {
                let index = self.extents.partition_point(|extent| extent.blocks.end <= run.start);
                let extent =
                    self.extents.get(index).filter(|extent| extent.blocks.contains(&run.start));
                let extent =
                    extent.with_context(|| format!("block {} is not in the image", run.start))?;
                let count = run.end.min(extent.blocks.end) - run.start;
                let (part, later) = rest.split_at_mut(count as usize * BLOCK);
                self.read_extent(extent, run.start, part).context("cannot read the image")?;
                (rest, run.start) = (later, run.start + count);
            }
        }
        Ok(data)
    }

    fn read_extent(&self, extent: &Extent, first: u32, part: &mut [u8]) -> Result<()> {
        match extent.data {
            Data::At(start) => {
                let offset = start + u64::from(first - extent.blocks.start) * BLOCK as u64;
                let present = at_most(self.source.size() - offset, part.len());
                self.source.read_exact_at(&mut part[..present], offset)?;
            }
            Data::Repeated([0, 0, 0, 0]) => {}
            Data::Repeated(word) => part.as_chunks_mut().0.fill(word),
        }
        Ok(())
    }

    pub fn sha1(&self, blocks: &[u32]) -> Result<Sha1> {
        let mut hasher = Hasher::default();
        for batch in blocks.chunks(BATCH) {
            hasher.update(&self.read(batch)?);
        }
        Ok(hasher.finish())
    }

    pub fn survey(&self, workers: Workers) -> Result<Survey> {
        let zero = Sha1::of(&[0; BLOCK]);
        let hash = |block: &[u8]| if block == [0; BLOCK] { zero } else { Sha1::of(block) };
        let defined: Vec<u32> = self.defined().collect();
        let batches: Vec<&[u32]> = defined.chunks(BATCH).collect();
        let mut hashes = vec![None; defined.last().map_or(0, |&last| last as usize + 1)];
        workers.run(
            "Reading",
            &batches,
            |_| 0,
            |batch| Ok(self.read(batch)?.chunks(BLOCK).map(hash).collect::<Vec<_>>()),
            |batch, found| {
                batch
                    .iter()
                    .zip(found)
                    .for_each(|(&block, hash)| hashes[block as usize] = Some(hash));
                Ok(())
            },
        )?;
        Ok(Survey { hashes, zero })
    }
}

/// The hash of every defined block.
pub struct Survey {
    hashes: Vec<Option<Sha1>>,
    zero: Sha1,
}

impl Survey {
    /// One more than the last defined block.
    pub fn end(&self) -> u32 {
        self.hashes.len() as u32
    }

    /// Block 0 has no hash to rely on: mounting a file system changes it.
    pub fn hash(&self, block: u32) -> Option<Sha1> {
        *self.hashes.get(block as usize).filter(|_| block > 0)?
    }

    pub fn is_zero(&self, block: u32) -> bool {
        self.hashes.get(block as usize) == Some(&Some(self.zero))
    }

    pub fn has_data(&self, block: u32) -> bool {
        self.hash(block).is_some_and(|hash| hash != self.zero)
    }
}

pub fn is_sparse(image: &[u8]) -> bool {
    image.starts_with(&SPARSE_MAGIC.to_le_bytes())
}

/// The stretches of consecutive numbers, in the given order.
pub fn runs(blocks: &[u32]) -> impl Iterator<Item = Range<u32>> {
    blocks.chunk_by(|a, b| a + 1 == *b).map(|run| run[0]..run[0] + run.len() as u32)
}

fn block_number(count: u64) -> Result<u32> {
    ensure!(count <= MAX_BLOCKS, "it has {count} blocks; the limit is {MAX_BLOCKS}");
    Ok(count as u32)
}

fn sparse_extents(source: &dyn Source) -> Result<(Vec<Extent>, u32)> {
    let short = |bytes: &[u8], at: usize| u16::from_le_bytes([bytes[at], bytes[at + 1]]);
    let long =
        |bytes: &[u8], at| u64::from(short(bytes, at)) | u64::from(short(bytes, at + 2)) << 16;
    let mut header = [0; 28];
    source.read_exact_at(&mut header, 0)?;
    let (version, block_size) = (short(&header, 4), long(&header, 12));
    ensure!(version == 1, "it has version {version}, and only 1 is known");
    ensure!(block_size == BLOCK as u64, "its blocks have {block_size} bytes, not {BLOCK}");
    let (mut offset, chunk_header) = (u64::from(short(&header, 8)), u64::from(short(&header, 10)));
    ensure!(offset >= 28 && chunk_header >= 12, "its headers are too short");
    let (mut extents, mut next) = (Vec::new(), 0);
    for number in 0..long(&header, 20) {
        let cut_off = || format!("it ends in chunk {number}");
        let mut chunk = [0; 12];
        source.read_exact_at(&mut chunk, offset).ok().with_context(cut_off)?;
        let (count, size) = (long(&chunk, 4), long(&chunk, 8));
        ensure!(offset + size <= source.size(), cut_off());
        let blocks = next..block_number(u64::from(next) + count)?;
        let body = offset + chunk_header;
        next = blocks.end;
        match (short(&chunk, 0), size.checked_sub(chunk_header)) {
            (RAW_CHUNK, Some(size)) if size == count * BLOCK as u64 => {
                extents.push(Extent { blocks, data: Data::At(body) });
            }
            (FILL_CHUNK, Some(4)) => {
                let mut word = [0; 4];
                source.read_exact_at(&mut word, body)?;
                extents.push(Extent { blocks, data: Data::Repeated(word) });
            }
            (SKIP_CHUNK, Some(0)) => {}
            (CRC_CHUNK, Some(4)) if count == 0 => {}
            (kind, _) => {
                bail!("chunk {number} has type {kind:#x}, {count} blocks and {size} bytes")
            }
        }
        offset += size;
    }
    let total = long(&header, 16);
    ensure!(total == u64::from(next), "it promises {total} blocks and has {next}");
    Ok((extents, next))
}
