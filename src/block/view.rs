//! Scattered blocks, seen as one source.

use std::io;
use std::ops::Range;
use std::sync::RwLock;

use super::journal::{Shelf, read_shelf};
use super::list::{Origin, StashId, Transfer};
use super::plan::{NEVER, Piece, Step};
use super::state::Inherited;
use super::{BLOCK, Error};
use crate::device::{Device, File, Open};
use crate::source::{Source, at_most};

/// Everything that a step can read blocks from.
#[derive(Clone, Copy)]
pub struct Reader<'a> {
    pub device: &'a dyn Device,
    pub partition: &'a dyn File,
    pub shelf: &'a RwLock<Shelf>,
    pub inherited: &'a Inherited,
}

#[derive(Clone, Copy)]
enum Home {
    /// The journal has these blocks if step `overwriter` may have changed them.
    Partition {
        overwriter: u32,
    },
    StashFile(usize),
}

#[derive(Clone, Copy)]
struct Run {
    at: u64,
    start: u32,
    len: u32,
    home: Home,
}

pub struct View<'a> {
    partition: &'a dyn File,
    shelf: Option<&'a RwLock<Shelf>>,
    files: Vec<Box<dyn File>>,
    /// Sorted, with no gaps.
    runs: Vec<Run>,
}

impl<'a> View<'a> {
    /// The blocks as they are now.
    pub fn of_ranges(partition: &'a dyn File, ranges: &[Range<u32>]) -> Self {
        let runs = runs_of(ranges, Home::Partition { overwriter: NEVER });
        Self { partition, shelf: None, files: Vec::new(), runs }
    }

    /// One past the highest block that it reads from the partition.
    pub fn end_on_partition(&self) -> u32 {
        let on_partition =
            self.runs.iter().filter(|run| matches!(run.home, Home::Partition { .. }));
        on_partition.map(|run| run.start + run.len).max().unwrap_or(0)
    }

    fn read_run(&self, home: Home, mut buffer: &mut [u8], mut offset: u64) -> io::Result<()> {
        let (overwriter, shelf) = match (home, self.shelf) {
            (Home::StashFile(index), _) => {
                return Ok(self.files[index].read_exact_at(buffer, offset)?);
            }
            (Home::Partition { overwriter }, Some(shelf)) if overwriter != NEVER => {
                (overwriter, read_shelf(shelf))
            }
            _ => return Ok(self.partition.read_exact_at(buffer, offset)?),
        };
        let bytes = |block: u32| u64::from(block) * BLOCK;
        while !buffer.is_empty() {
            let next = shelf.saved.partition_point(|saved| {
                (saved.overwriter, bytes(saved.blocks().end)) <= (overwriter, offset)
            });
            let next = shelf.saved.get(next).filter(|saved| saved.overwriter == overwriter);
            let inside = next.filter(|saved| bytes(saved.start) <= offset);
            let end = inside
                .map(|saved| saved.blocks().end)
                .or(next.map(|saved| saved.start))
                .map_or(u64::MAX, bytes);
            let (part, rest) = buffer.split_at_mut(at_most(end - offset, buffer.len()));
            match inside {
                Some(saved) => shelf.read(part, bytes(saved.slot) + offset - bytes(saved.start))?,
                None => self.partition.read_exact_at(part, offset)?,
            }
            offset += part.len() as u64;
            buffer = rest;
        }
        Ok(())
    }
}

fn runs_of(ranges: &[Range<u32>], home: Home) -> Vec<Run> {
    let run = |at: &mut u64, range: &Range<u32>| {
        let run = Run { at: *at, start: range.start, len: range.len() as u32, home };
        *at += u64::from(run.len);
        Some(run)
    };
    ranges.iter().scan(0, run).collect()
}

impl Source for View<'_> {
    fn size(&self) -> u64 {
        self.runs.last().map_or(0, |run| (run.at + u64::from(run.len)) * BLOCK)
    }

    fn read_exact_at(&self, mut buffer: &mut [u8], mut offset: u64) -> io::Result<()> {
        let end = |run: &Run| (run.at + u64::from(run.len)) * BLOCK;
        let mut runs = self.runs[self.runs.partition_point(|run| end(run) <= offset)..].iter();
        while !buffer.is_empty() {
            let run = runs.next().ok_or(io::ErrorKind::UnexpectedEof)?;
            let (part, rest) = buffer.split_at_mut(at_most(end(run) - offset, buffer.len()));
            self.read_run(run.home, part, u64::from(run.start) * BLOCK + offset - run.at * BLOCK)?;
            offset += part.len() as u64;
            buffer = rest;
        }
        Ok(())
    }
}

/// The places of a transfer's source that stash files of an original updater fill.
pub fn inherited_parts<'t>(
    transfer: &'t Transfer,
    inherited: &'t Inherited,
) -> Vec<(crate::hash::Sha1, Vec<Range<u32>>)> {
    if let Some(hashes) = transfer.hashes.filter(|hashes| inherited.contains_key(&hashes.source)) {
        return vec![(hashes.source, std::iter::once(0..transfer.source_blocks).collect())];
    }
    let parts = transfer.parts.iter().filter_map(|part| match part.origin {
        Origin::Stash(StashId::Hash(id)) if inherited.contains_key(&id) => {
            Some((id, part.places.ranges().to_vec()))
        }
        _ => None,
    });
    parts.collect()
}

/// The pieces of a step's source that must come from the partition or the journal.
pub fn own_pieces<'s>(
    step: &'s Step<'_>,
    inherited: &Inherited,
) -> impl Iterator<Item = &'s Piece> + use<'s> {
    let parts =
        step.transfer().map(|transfer| inherited_parts(transfer, inherited)).unwrap_or_default();
    let mut filled: Vec<Range<u32>> = parts.into_iter().flat_map(|(_, places)| places).collect();
    filled.sort_unstable_by_key(|places| places.start);
    step.reads.iter().filter(move |piece| {
        !filled
            .get(filled.partition_point(|places| places.end <= piece.at))
            .is_some_and(|places| places.contains(&piece.at))
    })
}

impl<'a> Reader<'a> {
    /// A step's source, as it was when the list read or stashed it.
    pub fn source(&self, step: &Step<'_>) -> Result<View<'a>, Error> {
        let run = |piece: &Piece| Run {
            at: piece.at.into(),
            start: piece.start,
            len: piece.len,
            home: Home::Partition { overwriter: piece.overwriter },
        };
        let mut runs: Vec<Run> = own_pieces(step, self.inherited).map(run).collect();
        let mut files = Vec::new();
        if let Some(transfer) = step.transfer() {
            for (id, places) in inherited_parts(transfer, self.inherited) {
                // Within the file, the places follow one another.
                let in_file = runs_of(&places, Home::StashFile(files.len()));
                runs.extend(in_file.into_iter().map(|run| Run {
                    at: run.start.into(),
                    start: run.at as u32,
                    ..run
                }));
                files.push(self.device.open(&self.inherited[&id], Open::Read)?);
            }
            runs.sort_unstable_by_key(|run| run.at);
            if runs.iter().map(|run| u64::from(run.len)).sum::<u64>()
                != u64::from(transfer.source_blocks)
            {
                return Err(Error::NoStash);
            }
        }
        Ok(View { partition: self.partition, shelf: Some(self.shelf), files, runs })
    }
}
