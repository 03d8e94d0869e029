//! IMGDIFF2 patches: deflate streams are compared inflated, and compressed again on the device.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;

use super::bsdiff::{Search, Suffixes};
use super::streams::{self, Stream};
use crate::patch::zlib::Parameters;

pub const MAGIC: &[u8] = b"IMGDIFF2";
/// No bsdiff patch is much smaller than this.
const SMALLEST_PATCH: usize = 160;
/// A deflate chunk's record, and the patch and record for the data that it splits off.
const CHUNK_OVERHEAD: usize = 200;
/// The chunk whose inflated source gets the bonus data: a boot image's ramdisk.
const BONUS_CHUNK: usize = 1;

enum Chunk<'a> {
    Raw(&'a [u8]),
    Normal { source: Range<usize>, patch: Vec<u8> },
    Deflate(Deflated),
}

struct Deflated {
    source: Range<usize>,
    patch: Vec<u8>,
    inflated_sizes: [usize; 2],
    parameters: Parameters,
}

/// `None` if no stream gains from being inflated, so that plain bsdiff does as well.
pub fn make(old: &[u8], new: &[u8], bonus: &[u8], search: Search) -> io::Result<Option<Vec<u8>>> {
    let (old_streams, new_streams) = (streams::find(old), streams::find(new));
    // Two boot images have their parts in one order. In archives anything may have moved.
    let in_step = old_streams.len() == new_streams.len()
        && old_streams.iter().chain(&new_streams).all(|stream| stream.name.is_none());
    let mut plain = PlainChunks { old, whole: None, in_step, search };
    let mut chunks = Vec::new();
    let (mut old_done, mut new_done) = (0, 0);
    for (source, target) in changed_pairs(&old_streams, &new_streams) {
        // A header comes before every stream, so a plain chunk does too.
        let bonus = if chunks.len() + 1 == BONUS_CHUNK { bonus } else { &[] };
        if let Some(deflated) = deflate_chunk(source, target, bonus, search)? {
            let before = &new[new_done..target.place.start];
            chunks.push(plain.chunk(old_done..source.place.start, before)?);
            chunks.push(Chunk::Deflate(deflated));
            (old_done, new_done) = (source.place.end, target.place.end);
        }
    }
    if chunks.is_empty() {
        return Ok(None);
    }
    if new_done < new.len() {
        chunks.push(plain.chunk(old_done..old.len(), &new[new_done..])?);
    }
    Ok(Some(encode(&chunks)))
}

/// Each new stream that the old data lacks, with the old stream that it most likely came from.
fn changed_pairs<'a>(
    old: &'a [Stream<'a>],
    new: &'a [Stream<'a>],
) -> Vec<(&'a Stream<'a>, &'a Stream<'a>)> {
    let by_name = |streams: &'a [Stream<'a>]| {
        let mut named = BTreeMap::<_, Vec<_>>::new();
        streams.iter().for_each(|stream| named.entry(stream.name).or_default().push(stream));
        named
    };
    let old = by_name(old);
    let mut pairs = Vec::new();
    for (name, targets) in by_name(new) {
        let Some(sources) = old.get(&name) else { continue };
        for (index, &target) in targets.iter().enumerate() {
            if sources.iter().any(|source| source.packed == target.packed) {
                continue;
            }
            let distance = |source: &&&Stream| source.inflated_size.abs_diff(target.inflated_size);
            let source = if sources.len() == targets.len() {
                sources.get(index)
            } else {
                sources.iter().min_by_key(distance)
            };
            pairs.extend(source.map(|&source| (source, target)));
        }
    }
    pairs.sort_by_key(|(_, target)| target.place.start);
    pairs
}

fn deflate_chunk(
    source: &Stream,
    target: &Stream,
    bonus: &[u8],
    search: Search,
) -> io::Result<Option<Deflated>> {
    if target.packed.len() < SMALLEST_PATCH + CHUNK_OVERHEAD {
        return Ok(None);
    }
    let new = target.inflate()?;
    let Some(parameters) = target.parameters(&new)? else { return Ok(None) };
    let mut old = source.inflate()?;
    old.extend_from_slice(bonus);
    let patch = Suffixes::of(&old, search)?.diff(&new)?;
    Ok((patch.len() + CHUNK_OVERHEAD < target.packed.len()).then(|| Deflated {
        source: source.place.clone(),
        patch,
        inflated_sizes: [old.len(), new.len()],
        parameters,
    }))
}

/// Makes the chunks for what lies between deflate chunks.
struct PlainChunks<'a> {
    old: &'a [u8],
    whole: Option<Suffixes<'a>>,
    in_step: bool,
    search: Search,
}

impl PlainChunks<'_> {
    fn chunk<'t>(&mut self, counterpart: Range<usize>, target: &'t [u8]) -> io::Result<Chunk<'t>> {
        if target.len() <= SMALLEST_PATCH {
            return Ok(Chunk::Raw(target));
        }
        let (patch, source) = if self.in_step && !counterpart.is_empty() {
            (Suffixes::of(&self.old[counterpart.clone()], self.search)?.diff(target)?, counterpart)
        } else {
            let whole =
                self.whole.take().map_or_else(|| Suffixes::of(self.old, self.search), Ok)?;
            (self.whole.insert(whole).diff(target)?, 0..self.old.len())
        };
        Ok(if patch.len() < target.len() {
            Chunk::Normal { source, patch }
        } else {
            Chunk::Raw(target)
        })
    }
}

fn encode(chunks: &[Chunk]) -> Vec<u8> {
    let record_size = |chunk: &Chunk| match chunk {
        Chunk::Raw(data) => 8 + data.len(),
        Chunk::Normal { .. } => 28,
        Chunk::Deflate(_) => 64,
    };
    let short = |value: usize| (value as u32).to_le_bytes();
    let long = |value: usize| (value as u64).to_le_bytes();
    let mut records = [MAGIC, &short(chunks.len())].concat();
    let patches_start = records.len() + chunks.iter().map(record_size).sum::<usize>();
    let mut patches = Vec::new();
    for chunk in chunks {
        let (kind, source, patch) = match chunk {
            Chunk::Raw(data) => {
                records.extend([&short(3), &short(data.len()), *data].concat());
                continue;
            }
            Chunk::Normal { source, patch } => (0, source, patch),
            Chunk::Deflate(Deflated { source, patch, .. }) => (2, source, patch),
        };
        records.extend(short(kind));
        let place = [source.start, source.len(), patches_start + patches.len()];
        records.extend(place.map(long).as_flattened());
        patches.extend_from_slice(patch);
        if let Chunk::Deflate(Deflated { inflated_sizes, parameters, .. }) = chunk {
            let Parameters { level, method, window_bits, memory_level, strategy } = *parameters;
            let settings = [level, method, window_bits, memory_level, strategy];
            records.extend(inflated_sizes.map(long).as_flattened());
            records.extend(settings.map(i32::to_le_bytes).as_flattened());
        }
    }
    [records, patches].concat()
}

#[cfg(test)]
mod tests {
    use crate::host::pack::diff::{deflate, imgdiff, prove};

    fn prose(seed: u64) -> Vec<u8> {
        let mut random = fastrand::Rng::with_seed(seed);
        (0..3000).flat_map(|_| format!("{} ", random.u16(..900)).into_bytes()).collect()
    }

    fn edited(seed: u64) -> Vec<u8> {
        [b"a new first line\n", &prose(seed)[..]].concat()
    }

    fn gzip(data: &[u8], level: i32) -> Vec<u8> {
        let header = b"kernel\x1f\x8b\x08\x08\0\0\0\0\0\x03name\0";
        [header, &deflate(data, level).unwrap()[..], &[7; 8]].concat()
    }

    fn zip_entry(name: u8, data: &[u8]) -> Vec<u8> {
        let header = [b"PK\x03\x04\x14\0\x08\0\x08\0", &[0; 16][..], &[1, 0, 0, 0, name]].concat();
        [header, deflate(data, 9).unwrap()].concat()
    }

    fn patch_size(old: &[u8], new: &[u8], bonus: &[u8]) -> usize {
        let patch = imgdiff(old, new, bonus).unwrap().unwrap();
        prove(&patch, old, new, bonus).unwrap();
        patch.len()
    }

    #[test]
    fn entries_are_paired_by_name_wherever_they_moved() {
        let old = [zip_entry(b'a', &prose(1)), zip_entry(b'b', &prose(2))].concat();
        let new = [zip_entry(b'b', &edited(2)), zip_entry(b'a', &edited(1))].concat();
        assert!(patch_size(&old, &new, &[]) < 700);
    }

    #[test]
    fn bonus_data_serves_as_source() {
        let (old, new) = (gzip(&prose(1), 6), gzip(&[prose(1), prose(2)].concat(), 6));
        assert!(patch_size(&old, &new, &prose(2)) < 400);
        assert!(patch_size(&old, &new, &[]) > 3000);
    }

    #[test]
    fn streams_that_cannot_be_rebuilt_are_left_to_bsdiff() {
        let old = gzip(&prose(1), 6);
        assert_eq!(imgdiff(&old, &gzip(&edited(1), 1), &[]).unwrap(), None);
        assert_eq!(imgdiff(&old, &gzip(&edited(1), 6)[..2000], &[]).unwrap(), None);
    }
}
