//! The text of a transfer list, in each of its versions.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::image::runs;
use super::matching::Transfer;
use super::stashes::Stash;
use crate::hash::Sha1;

/// As in Android's own lists; it lets the progress bar move.
const LARGEST_WRITE: usize = 1024;

/// A transfer that is ready to be listed.
pub struct Command {
    pub transfer: Transfer,
    pub stashes: Vec<Stash>,
    pub source_hash: Sha1,
    pub patch: Option<PatchUse>,
}

pub struct PatchUse {
    pub word: &'static str,
    pub place: Range<u64>,
    pub target_hash: Sha1,
}

#[derive(Default)]
pub struct List {
    version: u32,
    commands: String,
    written: u64,
    most_stashes: usize,
    most_stashed: usize,
}

impl List {
    pub fn new(version: u32) -> Self {
        Self { version, ..Self::default() }
    }

    /// The most blocks that are stashed at once.
    pub fn most_stashed(&self) -> usize {
        self.most_stashed
    }

    pub fn erase(&mut self, ranges: &[Range<u32>]) {
        if !ranges.is_empty() {
            self.line(format!("erase {}", range_text(ranges)));
        }
    }

    /// Adds `new` or `zero` commands.
    pub fn write(&mut self, word: &str, blocks: &[u32]) {
        for piece in blocks.chunks(LARGEST_WRITE) {
            self.line(format!("{word} {}", range_set(piece)));
        }
        self.written += blocks.len() as u64;
    }

    /// Adds the moves and diffs with their stashes. `None` marks a transfer that was given up.
    pub fn transfer(&mut self, mut steps: Vec<Option<Command>>) {
        let writes: Vec<bool> = steps.iter().map(Option::is_some).collect();
        steps
            .iter_mut()
            .flatten()
            .for_each(|step| step.stashes.retain(|stash| writes[stash.writer]));
        let (mut made_before, mut last_use) =
            (BTreeMap::<usize, Vec<&Stash>>::new(), BTreeMap::new());
        for (index, step) in steps.iter().enumerate() {
            for stash in step.iter().flat_map(|step| &step.stashes) {
                made_before.entry(stash.writer).or_default().push(stash);
                last_use.insert(&stash.id, index);
            }
        }
        let (mut alive, mut stashed) = (BTreeSet::new(), 0);
        for (index, step) in steps.iter().enumerate() {
            let Some(step) = step else { continue };
            for stash in made_before.remove(&index).unwrap_or_default() {
                if alive.insert(&stash.id) {
                    stashed += stash.blocks.len();
                    self.line(format!("stash {} {}", stash.id, range_set(&stash.blocks)));
                }
            }
            let own = if self.version >= 3 && overlaps(&step.transfer) {
                step.transfer.source.len()
            } else {
                0
            };
            self.most_stashed = self.most_stashed.max(stashed + own);
            if self.version == 2 {
                // Android 5.1 sizes a table by this figure, and indexes it with the ids.
                let ids = step.stashes.iter().filter_map(|stash| stash.id.parse::<usize>().ok());
                self.most_stashes = ids.map(|id| id + 1).fold(self.most_stashes, usize::max);
            }
            self.most_stashes = self.most_stashes.max(alive.len());
            self.command(step);
            for stash in &step.stashes {
                if last_use[&stash.id] == index && alive.remove(&stash.id) {
                    stashed -= stash.blocks.len();
                    if self.version >= 3 {
                        self.line(format!("free {}", stash.id));
                    }
                }
            }
        }
    }

    fn command(&mut self, command: &Command) {
        let Command { transfer, source_hash, patch, .. } = command;
        let (mut head, mut hashes) = ("move".to_owned(), source_hash.to_string());
        if let Some(PatchUse { word, place, target_hash }) = patch {
            head = format!("{word} {} {}", place.start, place.end - place.start);
            hashes = format!("{source_hash} {target_hash}");
        }
        let target = range_set(&transfer.target);
        self.written += transfer.target.len() as u64;
        self.line(match self.version {
            1 => format!("{head} {} {target}", range_set(&transfer.source)),
            2 => format!("{head} {target} {}", source_text(command)),
            _ => format!("{head} {hashes} {target} {}", source_text(command)),
        });
    }

    fn line(&mut self, text: String) {
        self.commands += &text;
        self.commands.push('\n');
    }

    pub fn text(&self) -> String {
        let Self { version, commands, written, most_stashes, most_stashed } = self;
        match version {
            1 => format!("{version}\n{written}\n{commands}"),
            _ => format!("{version}\n{written}\n{most_stashes}\n{most_stashed}\n{commands}"),
        }
    }
}

fn overlaps(transfer: &Transfer) -> bool {
    let target: BTreeSet<&u32> = transfer.target.iter().collect();
    transfer.source.iter().any(|block| target.contains(block))
}

fn source_text(Command { transfer, stashes, .. }: &Command) -> String {
    let stashed: BTreeSet<&u32> = stashes.iter().flat_map(|stash| &stash.places).collect();
    let direct =
        (0..).zip(transfer.source.iter().copied()).filter(|(place, _)| !stashed.contains(place));
    let (places, blocks): (Vec<u32>, Vec<u32>) = direct.unzip();
    let mut words = vec![transfer.source.len().to_string()];
    match (blocks.is_empty(), stashes.is_empty()) {
        (true, _) => words.push("-".into()),
        (false, true) => words.push(range_set(&blocks)),
        (false, false) => words.extend([range_set(&blocks), range_set(&places)]),
    }
    words.extend(stashes.iter().map(|stash| format!("{}:{}", stash.id, range_set(&stash.places))));
    words.join(" ")
}

pub fn range_set(blocks: &[u32]) -> String {
    range_text(&runs(blocks).collect::<Vec<_>>())
}

fn range_text(ranges: &[Range<u32>]) -> String {
    let bounds: String =
        ranges.iter().map(|range| format!(",{},{}", range.start, range.end)).collect();
    format!("{}{bounds}", 2 * ranges.len())
}
