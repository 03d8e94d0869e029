//! What each command reads, and which other commands that ties it to.
//!
//! A stash is only a name for blocks as they were at some moment, so `stash` and `free` do no work:
//! a command that uses one reads "these blocks, before command N overwrites them".

use std::collections::BTreeMap;
use std::ops::Range;

use super::intervals::Intervals;
use super::list::{Action, Command, ListError, Origin, StashId, Transfer, TransferList};
use super::range_set::RangeSet;

/// Stands for the overwriter of blocks that no command overwrites.
pub const NEVER: u32 = u32::MAX;
/// Real lists have under 100,000. A contrived one could need the square of its size.
const MAX_PIECES: usize = 1_500_000;

pub struct Plan<'l> {
    pub list: &'l TransferList,
    /// One for each command.
    pub steps: Vec<Step<'l>>,
    /// The most blocks that an original updater would hold in stashes.
    pub stash_peak: u64,
}

pub struct Step<'l> {
    pub index: u32,
    pub command: &'l Command,
    /// Its source, in order. Stashes that no command makes leave gaps.
    pub reads: Box<[Piece]>,
    /// Steps from here on wrote nothing that it reads; 0 if it reads only the old partition.
    pub reads_after: u32,
    /// Steps from here on wrote nothing that it writes.
    pub writes_after: u32,
    /// Nothing overwrites its result.
    pub lasting: bool,
    /// For `erase`: its blocks, less those that get written later anyway.
    pub discards: Box<[Range<u32>]>,
}

/// Consecutive blocks of the device, as part of a source.
#[derive(Clone, Copy)]
pub struct Piece {
    /// Its position in the source.
    pub at: u32,
    pub start: u32,
    pub len: u32,
    /// The first step to overwrite these blocks after they are read or stashed.
    pub overwriter: u32,
}

impl Piece {
    pub fn blocks(&self) -> Range<u32> {
        self.start..self.start + self.len
    }
}

impl<'l> Step<'l> {
    pub fn transfer(&self) -> Option<&'l Transfer> {
        match &self.command.action {
            Action::Transfer(transfer) => Some(transfer),
            _ => None,
        }
    }

    pub fn writes(&self) -> &[Range<u32>] {
        match &self.command.action {
            Action::Erase(_) => &self.discards,
            action => action.target().map_or(&[], RangeSet::ranges),
        }
    }

    /// Steps before this index must be written before it starts.
    pub fn waits_for(&self) -> u32 {
        self.reads_after.max(self.writes_after)
    }

    /// It can be run again at any later time with the same result, and no hash tells whether it must.
    pub fn is_repeatable(&self) -> bool {
        self.lasting
            && self.transfer().is_none()
            && self.reads.iter().all(|piece| piece.overwriter == NEVER)
    }
}

struct Stash {
    pieces: Box<[Piece]>,
    blocks: u64,
    reads_after: u32,
}

struct Planner {
    pieces_left: usize,
}

impl<'l> Plan<'l> {
    pub fn new(list: &'l TransferList) -> Result<Self, ListError> {
        let mut planner = Planner { pieces_left: MAX_PIECES };
        let mut steps = planner.find_overwriters(list)?;
        let stash_peak = planner.join_sources(list, &mut steps)?;
        Ok(Self { list, steps, stash_peak })
    }

    /// No block is written twice, as in every generated list.
    pub fn writes_once(&self) -> bool {
        self.steps.iter().all(|step| step.lasting)
    }

    /// Whether each step is done shows in the hash of its target.
    pub fn hashes_tell_progress(&self) -> bool {
        self.list.has_hashes() && self.writes_once()
    }

    /// It needs nothing that it destroys, so after a cut it can simply start again.
    pub fn can_restart(&self) -> bool {
        self.steps.iter().flat_map(|step| &step.reads).all(|piece| piece.overwriter == NEVER)
    }

    pub fn transfers(&self) -> impl Iterator<Item = (&Step<'l>, &'l Transfer)> {
        self.steps.iter().filter_map(|step| Some((step, step.transfer()?)))
    }
}

/// The blocks that a command itself reads from the device.
fn device_source(action: &Action) -> &[Range<u32>] {
    match action {
        Action::Stash { source, .. } => source.ranges(),
        Action::HashTree(command) => command.source.ranges(),
        Action::Transfer(transfer) => match transfer.parts.first().map(|part| &part.origin) {
            Some(Origin::Device(source)) => source.ranges(),
            _ => &[],
        },
        _ => &[],
    }
}

impl Planner {
    fn count_piece(&mut self, command: &Command) -> Result<(), ListError> {
        let problem = || format!("the list is cut into more than the limit of {MAX_PIECES} pieces");
        let left = self.pieces_left.checked_sub(1);
        self.pieces_left =
            left.ok_or_else(|| ListError { line: command.line, problem: problem() })?;
        Ok(())
    }

    /// Walks backwards. Each step's `reads` is left as the data of its own device ranges.
    fn find_overwriters<'l>(&mut self, list: &'l TransferList) -> Result<Vec<Step<'l>>, ListError> {
        let mut next_writer = Intervals::default();
        let mut steps = Vec::with_capacity(list.commands.len());
        for (index, command) in list.commands.iter().enumerate().rev() {
            let index = index as u32;
            let (mut lasting, mut discards) = (true, Vec::new());
            for range in command.action.target().map_or(&[][..], RangeSet::ranges) {
                if let Action::Erase(_) = command.action {
                    let first = discards.len();
                    for (part, writer) in next_writer.get(range.clone()) {
                        self.count_piece(command)?;
                        discards.extend(writer.is_none().then_some(part));
                    }
                    discards[first..].iter().for_each(|part| next_writer.set(part.clone(), index));
                } else {
                    lasting &= next_writer.get(range.clone()).all(|(_, writer)| writer.is_none());
                    next_writer.set(range.clone(), index);
                }
            }
            let (mut reads, mut at) = (Vec::new(), 0u32);
            for (part, writer) in device_source(&command.action)
                .iter()
                .flat_map(|range| next_writer.get(range.clone()))
            {
                self.count_piece(command)?;
                let len = part.len() as u32;
                reads.push(Piece {
                    at,
                    start: part.start,
                    len,
                    overwriter: writer.unwrap_or(NEVER),
                });
                let too_large =
                    || ListError { line: command.line, problem: "the source is too large".into() };
                at = at.checked_add(len).ok_or_else(too_large)?;
            }
            let (reads, discards) = (reads.into(), discards.into());
            steps.push(Step {
                index,
                command,
                reads,
                reads_after: 0,
                writes_after: 0,
                lasting,
                discards,
            });
        }
        steps.reverse();
        Ok(steps)
    }

    /// Walks forwards, putting stashes into the sources that use them. Gives the stash peak.
    fn join_sources(
        &mut self,
        list: &TransferList,
        steps: &mut [Step<'_>],
    ) -> Result<u64, ListError> {
        let mut last_writer = Intervals::default();
        let mut stashes = BTreeMap::<StashId, Stash>::new();
        let (mut stashed, mut peak) = (0, 0);
        for step in steps {
            step.reads_after =
                self.after(&last_writer, device_source(&step.command.action), step.command)?;
            step.writes_after = self.after(&last_writer, step.writes(), step.command)?;
            let overlaps = step.reads.iter().any(|piece| piece.overwriter == step.index);
            match &step.command.action {
                Action::Stash { id, source } => {
                    let pieces = std::mem::take(&mut step.reads);
                    // With hashes for names, a stash that is still there has this content already.
                    if !(list.has_hashes() && stashes.contains_key(id)) {
                        let stash = Stash {
                            pieces,
                            blocks: source.blocks(),
                            reads_after: step.reads_after,
                        };
                        stashed += stash.blocks;
                        stashed -= stashes.insert(*id, stash).map_or(0, |old| old.blocks);
                    }
                    step.reads_after = 0;
                }
                Action::Free(id) => stashed -= stashes.remove(id).map_or(0, |old| old.blocks),
                Action::Transfer(transfer) => {
                    peak = peak.max(
                        stashed + if overlaps { u64::from(transfer.source_blocks) } else { 0 },
                    );
                    self.join(step, transfer, &stashes, list.has_hashes())?;
                }
                _ => {}
            }
            peak = peak.max(stashed);
            step.writes().iter().for_each(|range| last_writer.set(range.clone(), step.index));
        }
        Ok(peak)
    }

    /// One past the last step that wrote any of these blocks.
    fn after(
        &mut self,
        last_writer: &Intervals,
        ranges: &[Range<u32>],
        command: &Command,
    ) -> Result<u32, ListError> {
        let mut after = 0;
        for writer in ranges
            .iter()
            .flat_map(|range| last_writer.get(range.clone()))
            .filter_map(|(_, writer)| writer)
        {
            self.count_piece(command)?;
            after = after.max(writer + 1);
        }
        Ok(after)
    }

    fn join(
        &mut self,
        step: &mut Step<'_>,
        transfer: &Transfer,
        stashes: &BTreeMap<StashId, Stash>,
        has_hashes: bool,
    ) -> Result<(), ListError> {
        let fault = |problem| Err(ListError { line: step.command.line, problem });
        let mut reads = Vec::new();
        for part in &transfer.parts {
            let pieces = match &part.origin {
                Origin::Device(_) => &step.reads,
                Origin::Stash(id) => match (stashes.get(id), part.places.blocks()) {
                    (Some(stash), places) if stash.blocks < places => {
                        return fault(format!(
                            "a stash of {} blocks cannot fill {places} places",
                            stash.blocks
                        ));
                    }
                    (Some(stash), _) => {
                        step.reads_after = step.reads_after.max(stash.reads_after);
                        &stash.pieces
                    }
                    // The command may be done already, or a file of that name may be waiting.
                    (None, _) if has_hashes => continue,
                    (None, _) => {
                        return fault("it needs a stash that no earlier command makes".into());
                    }
                },
            };
            for piece in place(pieces, &part.places) {
                self.count_piece(step.command)?;
                reads.push(piece);
            }
        }
        reads.sort_unstable_by_key(|piece| piece.at);
        step.reads = reads.into();
        Ok(())
    }
}

/// Deals out consecutive pieces over `places`.
fn place(pieces: &[Piece], places: &RangeSet) -> impl Iterator<Item = Piece> {
    let (mut pieces, mut places) = (pieces.iter().copied(), places.ranges().iter().cloned());
    let (mut piece, mut place) = (pieces.next(), places.next());
    std::iter::from_fn(move || {
        let (from, to) = (piece.as_mut()?, place.as_mut()?);
        let placed = Piece { at: to.start, len: from.len.min(to.len() as u32), ..*from };
        (from.start, from.len, to.start) =
            (from.start + placed.len, from.len - placed.len, to.start + placed.len);
        if from.len == 0 {
            piece = pieces.next();
        }
        if to.start == to.end {
            place = places.next();
        }
        Some(placed)
    })
}
