//! Which blocks are overwritten while some step that is left to do may still read them.

use std::ops::Range;

use super::intervals::Intervals;
use super::order::{Order, Turn};
use super::plan::NEVER;
use super::record::Saved;
use super::state::Inherited;
use super::view::own_pieces;

/// How far an update has come.
#[derive(Clone, Copy)]
pub struct Standing<'a> {
    /// By index.
    pub done: &'a [bool],
    pub inherited: &'a Inherited,
    /// What the journal has.
    pub held: &'a [Saved],
}

/// Blocks to keep from before the step with index `overwriter` runs until `last_reader` is durable.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Save {
    pub overwriter: u32,
    pub blocks: Range<u32>,
    pub last_reader: Turn,
}

pub fn blocks_in<'s>(saves: impl IntoIterator<Item = &'s Save>) -> u64 {
    saves.into_iter().map(|save| save.blocks.len() as u64).sum()
}

pub struct Needs {
    /// Not in the journal yet; sorted by the overwriter's turn.
    pub unsaved: Vec<Save>,
    /// What the journal has, each with its last reader.
    pub held: Vec<Saved>,
}

impl Needs {
    pub fn new(order: &Order<'_>, standing: Standing<'_>) -> Self {
        let Standing { done, inherited, held } = standing;
        let steps = (0..).zip(&order.steps).filter(|(_, step)| !done[step.index as usize]);
        let mut reads: Vec<Save> = steps
            .flat_map(|(turn, step)| own_pieces(step, inherited).map(move |piece| (piece, turn)))
            .filter(|(piece, _)| piece.overwriter != NEVER)
            .map(|(piece, last_reader)| Save {
                overwriter: piece.overwriter,
                blocks: piece.blocks(),
                last_reader,
            })
            .collect();
        reads.sort_unstable_by_key(|read| (order.turn_of(read.overwriter), read.last_reader));

        let mut held: Vec<_> =
            held.iter().map(|&saved| Saved { last_reader: None, ..saved }).collect();
        let mut unsaved = Vec::new();
        for group in reads.chunk_by(|a, b| a.overwriter == b.overwriter) {
            let overwriter = group[0].overwriter;
            let mut last_readers = Intervals::default();
            group.iter().for_each(|read| last_readers.set(read.blocks.clone(), read.last_reader));
            let first = held.partition_point(|saved| saved.overwriter < overwriter);
            for saved in held[first..].iter_mut().take_while(|saved| saved.overwriter == overwriter)
            {
                saved.last_reader =
                    last_readers.get(saved.blocks()).filter_map(|(_, reader)| reader).max();
                last_readers.remove(saved.blocks());
            }
            if !done[overwriter as usize] {
                let save = |(blocks, last_reader)| Save { overwriter, blocks, last_reader };
                unsaved.extend(last_readers.iter().map(save));
            }
        }
        Self { unsaved, held }
    }
}
