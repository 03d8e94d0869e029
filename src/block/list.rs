//! Transfer lists of version 1 to 4, parsed and checked as text.

use std::ops::Range;

use super::range_set::{RangeError, RangeSet};
use crate::hash::Sha1;
use crate::text;
use crate::verity::HashTree;

/// The largest real lists have a few megabytes.
pub const MAX_LIST_SIZE: usize = 32 << 20;
const MAX_COMMANDS: usize = 500_000;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("transfer list line {line}: {problem}")]
pub struct ListError {
    pub line: usize,
    pub problem: String,
}

pub struct TransferList {
    pub version: u32,
    /// The header's count of blocks to write. With 0, there are no commands.
    #[cfg_attr(not(feature = "host"), expect(dead_code, reason = "only `ota check` compares it"))]
    pub promised_blocks: u64,
    /// The header's count of blocks stashed at once.
    pub promised_stash: u64,
    pub commands: Vec<Command>,
    /// Of the whole text; it ties saved state to this list.
    pub hash: Sha1,
}

pub struct Command {
    pub line: usize,
    pub action: Action,
}

pub enum Action {
    Zero(RangeSet),
    New(RangeSet),
    Erase(RangeSet),
    Transfer(Box<Transfer>),
    Stash { id: StashId, source: RangeSet },
    Free(StashId),
    HashTree(Box<TreeCommand>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum StashId {
    Number(u64),
    Hash(Sha1),
}

/// `move`, `bsdiff` or `imgdiff`.
pub struct Transfer {
    pub name: &'static str,
    /// Where its patch is in the patch data; `None` for a move.
    pub patch: Option<Range<u64>>,
    /// From version 3.
    pub hashes: Option<Hashes>,
    pub target: RangeSet,
    /// The size of the source, which `parts` cover exactly once.
    pub source_blocks: u32,
    pub parts: Vec<Part>,
}

#[derive(Clone, Copy)]
pub struct Hashes {
    pub source: Sha1,
    pub target: Sha1,
}

pub struct Part {
    pub origin: Origin,
    /// The positions in the source that its blocks fill, in order.
    pub places: RangeSet,
}

pub enum Origin {
    Device(RangeSet),
    Stash(StashId),
}

pub struct TreeCommand {
    pub target: RangeSet,
    pub source: RangeSet,
    pub tree: HashTree,
}

impl Action {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Zero(_) => "zero",
            Self::New(_) => "new",
            Self::Erase(_) => "erase",
            Self::Transfer(transfer) => transfer.name,
            Self::Stash { .. } => "stash",
            Self::Free(_) => "free",
            Self::HashTree(_) => "compute_hash_tree",
        }
    }

    /// The blocks that it changes.
    pub fn target(&self) -> Option<&RangeSet> {
        match self {
            Self::Zero(target) | Self::New(target) | Self::Erase(target) => Some(target),
            Self::Transfer(transfer) => Some(&transfer.target),
            Self::HashTree(command) => Some(&command.target),
            Self::Stash { .. } | Self::Free(_) => None,
        }
    }
}

impl TransferList {
    pub fn parse(whole: &[u8]) -> Result<Self, ListError> {
        let list = text::plain(whole)
            .map_err(|error| ListError { line: 1, problem: error.to_string() })?;
        let mut lines = text::lines(list);
        let mut header = |line, what| {
            let found = lines.next().map_or(&[][..], |(_, found)| found);
            let problem = || format!("expected {what}, found \"{}\"", text::excerpt(found));
            text::decimal::<u64>(found).ok_or_else(|| ListError { line, problem: problem() })
        };
        let version = match header(1, "the version")? {
            version @ 1..=4 => version as u32,
            other => {
                return Err(ListError {
                    line: 1,
                    problem: format!("version {other} is not one of 1 to 4"),
                });
            }
        };
        let promised_blocks = header(2, "the number of blocks")?;
        let hash = Sha1::of(whole);
        let mut parsed =
            Self { version, promised_blocks, promised_stash: 0, commands: Vec::new(), hash };
        if promised_blocks == 0 {
            return Ok(parsed);
        }
        if version >= 2 {
            header(3, "the number of stashes")?;
            parsed.promised_stash = header(4, "the number of stashed blocks")?;
        }
        let commands = lines.filter(|(_, command)| !command.is_empty());
        if let Some((line, _)) = commands.clone().nth(MAX_COMMANDS) {
            return Err(ListError {
                line,
                problem: format!("the limit is {MAX_COMMANDS} commands"),
            });
        }
        for (line, command) in commands {
            let action = Fields { words: text::words(command), version }.action();
            parsed.commands.push(Command {
                line,
                action: action.map_err(|problem| ListError { line, problem })?,
            });
        }
        Ok(parsed)
    }

    pub fn has_hashes(&self) -> bool {
        self.version >= 3
    }

    /// The bytes of new data that it takes.
    pub fn new_bytes(&self) -> u64 {
        let taken = |command: &Command| {
            if let Action::New(target) = &command.action { target.bytes() } else { 0 }
        };
        self.commands.iter().map(taken).fold(0, u64::saturating_add)
    }
}

struct Fields<I> {
    words: I,
    version: u32,
}

impl<'a, I: Iterator<Item = &'a [u8]>> Fields<I> {
    fn action(mut self) -> Result<Action, String> {
        let action = match self.word("a command")? {
            b"zero" => Action::Zero(self.target()?),
            b"new" => Action::New(self.target()?),
            b"erase" => Action::Erase(self.ranges("the target")?),
            b"move" => self.transfer("move", None)?,
            b"bsdiff" => self.diff("bsdiff")?,
            b"imgdiff" => self.diff("imgdiff")?,
            b"stash" if self.version >= 2 => {
                Action::Stash { id: self.next_id()?, source: self.ranges("the source")? }
            }
            b"free" if self.version >= 2 => Action::Free(self.next_id()?),
            b"compute_hash_tree" => self.hash_tree()?,
            other => {
                return Err(format!(
                    "version {} has no command \"{}\"",
                    self.version,
                    text::excerpt(other)
                ));
            }
        };
        match self.words.next() {
            Some(surplus) => {
                Err(format!("\"{}\" follows a complete {}", text::excerpt(surplus), action.name()))
            }
            None => Ok(action),
        }
    }

    fn diff(&mut self, name: &'static str) -> Result<Action, String> {
        let offset: u64 = self.number("the patch offset")?;
        let end = offset
            .checked_add(self.number("the patch length")?)
            .ok_or("the patch length overflows")?;
        self.transfer(name, Some(offset..end))
    }

    fn transfer(
        &mut self,
        name: &'static str,
        patch: Option<Range<u64>>,
    ) -> Result<Action, String> {
        let mut hashes = None;
        if self.version >= 3 {
            let source = self.hash()?;
            hashes = Some(Hashes {
                source,
                target: if patch.is_some() { self.hash()? } else { source },
            });
        }
        let (target, source_blocks, parts);
        if self.version == 1 {
            let source = self.ranges("the source")?;
            source_blocks =
                u32::try_from(source.blocks()).map_err(|_| "the source is too large")?;
            parts = vec![whole_part(source, source_blocks)];
            target = self.target()?;
        } else {
            target = self.target()?;
            source_blocks = self.number("the size of the source")?;
            parts = self.parts(source_blocks)?;
        }
        check_cover(&parts, source_blocks)?;
        if patch.is_none() && target.blocks() != u64::from(source_blocks) {
            return Err(format!("it moves {source_blocks} blocks into {}", target.blocks()));
        }
        Ok(Action::Transfer(Box::new(Transfer {
            name,
            patch,
            hashes,
            target,
            source_blocks,
            parts,
        })))
    }

    fn parts(&mut self, count: u32) -> Result<Vec<Part>, String> {
        let mut parts = Vec::with_capacity(1);
        let first = self.word("the source")?;
        if first != b"-" {
            let source = parse_ranges(first)?;
            parts.push(match self.words.next() {
                Some(places) => {
                    Part { origin: Origin::Device(source), places: parse_ranges(places)? }
                }
                None => whole_part(source, count),
            });
        }
        while let Some(word) = self.words.next() {
            let (id, places) = text::split_once(word, b':').ok_or_else(|| {
                format!("expected a stash as id:ranges, found \"{}\"", text::excerpt(word))
            })?;
            parts.push(Part { origin: Origin::Stash(self.id(id)?), places: parse_ranges(places)? });
        }
        Ok(parts)
    }

    fn hash_tree(&mut self) -> Result<Action, String> {
        let (target, source) = (self.target()?, self.ranges("the source")?);
        let (algorithm, salt, root) =
            (self.word("the algorithm")?, self.word("the salt")?, self.word("the root")?);
        let tree = HashTree::parse(algorithm, salt, root).map_err(|error| error.to_string())?;
        let (needed, room) = (tree.size_in_blocks(source.blocks()), target.blocks());
        if target.ranges().len() != 1 {
            return Err("a hash tree needs one range".into());
        }
        if needed > room {
            return Err(format!("the hash tree needs {needed} blocks and has {room}"));
        }
        Ok(Action::HashTree(Box::new(TreeCommand { target, source, tree })))
    }

    fn word(&mut self, what: &str) -> Result<&'a [u8], String> {
        self.words.next().ok_or_else(|| format!("{what} is missing"))
    }

    fn number<T: std::str::FromStr>(&mut self, what: &str) -> Result<T, String> {
        let word = self.word(what)?;
        text::decimal(word)
            .ok_or_else(|| format!("expected {what}, found \"{}\"", text::excerpt(word)))
    }

    fn ranges(&mut self, what: &str) -> Result<RangeSet, String> {
        parse_ranges(self.word(what)?)
    }

    fn target(&mut self) -> Result<RangeSet, String> {
        self.ranges("the target")
    }

    fn hash(&mut self) -> Result<Sha1, String> {
        parse_hash(self.word("a hash")?)
    }

    fn next_id(&mut self) -> Result<StashId, String> {
        let word = self.word("the stash id")?;
        self.id(word)
    }

    fn id(&self, word: &[u8]) -> Result<StashId, String> {
        if self.version >= 3 {
            return parse_hash(word).map(StashId::Hash);
        }
        // Some version 2 generators already named stashes by their hash.
        let id = Sha1::parse(word)
            .map(StashId::Hash)
            .or_else(|| text::decimal(word).map(StashId::Number));
        id.ok_or_else(|| format!("\"{}\" is not a stash id", text::excerpt(word)))
    }
}

fn parse_ranges(word: &[u8]) -> Result<RangeSet, String> {
    RangeSet::parse(word).map_err(|error: RangeError| error.to_string())
}

fn parse_hash(word: &[u8]) -> Result<Sha1, String> {
    Sha1::parse(word).ok_or_else(|| format!("\"{}\" is not a SHA-1", text::excerpt(word)))
}

fn whole_part(source: RangeSet, count: u32) -> Part {
    Part { origin: Origin::Device(source), places: std::iter::once(0..count).collect() }
}

fn check_cover(parts: &[Part], count: u32) -> Result<(), String> {
    if let Some(Part { origin: Origin::Device(source), places }) = parts.first()
        && source.blocks() != places.blocks()
    {
        return Err(format!(
            "its source has {} blocks for {} places",
            source.blocks(),
            places.blocks()
        ));
    }
    let mut places: Vec<&Range<u32>> = parts.iter().flat_map(|part| part.places.ranges()).collect();
    places.sort_unstable_by_key(|range| range.start);
    let covered =
        places.iter().try_fold(0, |next, range| (range.start == next).then_some(range.end));
    if covered != Some(count) {
        return Err(format!("its parts do not fill the {count} source blocks exactly once"));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn problem(command: &str) -> String {
        let error =
            TransferList::parse(format!("2\n1\n0\n0\n\n{command}\n").as_bytes()).err().unwrap();
        assert_eq!(error.line, 6);
        error.problem
    }

    #[test]
    fn lists_saved_on_windows_parse() {
        let list = TransferList::parse(b"\xef\xbb\xbf1\r\n3\r\nnew 2,0,2\r\nmove 2,0,1 2,5,6\r\n")
            .unwrap();
        let targets: Vec<_> = list
            .commands
            .iter()
            .map(|command| command.action.target().unwrap().to_string())
            .collect();
        assert_eq!(targets, ["2,0,2", "2,5,6"]);
        assert_eq!(list.new_bytes(), 8192);
    }

    #[test]
    fn faults_are_named_with_their_line() {
        assert_eq!(problem("shuffle 2,0,1"), "version 2 has no command \"shuffle\"");
        assert_eq!(problem("zero"), "the target is missing");
        assert_eq!(problem("move 2,0,2 1 2,4,5"), "it moves 1 blocks into 2");
        assert_eq!(problem("move 2,0,2 2 2,4,5"), "its source has 1 blocks for 2 places");
        assert_eq!(
            problem("move 2,0,2 2 2,4,5 2,0,1 7:2,0,1"),
            "its parts do not fill the 2 source blocks exactly once"
        );
    }
}
