//! Reading an op list, and applying it as a whole.

use std::collections::BTreeSet;

use super::encoding::NAME_SIZE;
use super::end_state::EndState;
use super::layout::{DEFAULT_GROUP, Layout};
use super::{Error, Result};
use crate::text;

/// Real lists have a few dozen. Applying one takes time in the square of its length.
const MOST_OPERATIONS: usize = 4096;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Operation {
    Add { partition: String, group: String },
    Remove { partition: String },
    Resize { partition: String, size: u64 },
    Move { partition: String, group: String },
    AddGroup { group: String, limit: u64 },
    ResizeGroup { group: String, limit: u64 },
    RemoveGroup { group: String },
    RemoveAllGroups,
}

pub struct OpList<'a> {
    lines: Vec<Line<'a>>,
}

struct Line<'a> {
    number: usize,
    text: &'a [u8],
    operation: Operation,
}

impl<'a> OpList<'a> {
    /// `qualify` adds the slot suffix to a name.
    pub fn parse(list: &'a [u8], qualify: impl Fn(&str) -> String) -> Result<Self> {
        let mut lines = Vec::new();
        for (number, line) in text::content_lines(text::plain(list)?) {
            let text =
                text::split_once(line, b'#').map_or(line, |(before, _)| before.trim_ascii_end());
            let operation = match lines.len() {
                MOST_OPERATIONS => Err(format!("a list may have {MOST_OPERATIONS} operations")),
                _ => parse_operation(text, &qualify),
            };
            let operation = operation.map_err(|problem| fault(number, text, problem))?;
            lines.push(Line { number, text, operation });
        }
        Ok(Self { lines })
    }

    pub fn operations(&self) -> impl Iterator<Item = &Operation> {
        self.lines.iter().map(|line| &line.operation)
    }

    pub fn apply_to(&self, old: &Layout) -> Result<Layout> {
        let mut layout = old.clone();
        for line in &self.lines {
            layout
                .apply(&line.operation)
                .map_err(|problem| fault(line.number, line.text, problem))?;
        }
        layout
            .groups
            .iter()
            .try_for_each(|group| layout.check_limit(group, 0))
            .map_err(Error::Invalid)?;
        Ok(layout)
    }

    /// The partitions whose mappings the list would make stale.
    pub fn partitions_to_unmap<'s>(&'s self, old: &'s Layout) -> BTreeSet<&'s str> {
        let mut names = BTreeSet::new();
        for operation in self.operations() {
            match operation {
                Operation::Remove { partition } | Operation::Resize { partition, .. } => {
                    names.insert(partition.as_str());
                }
                Operation::RemoveAllGroups => {
                    names.extend(old.partitions.iter().map(|partition| partition.name.as_str()))
                }
                _ => {}
            }
        }
        names
    }

    /// Whether everything that the list says about the end state holds in `layout`.
    pub fn is_fulfilled_by(&self, layout: &Layout) -> bool {
        EndState::of(self.operations(), layout).is_some_and(|end| end.holds())
    }
}

fn parse_operation(
    line: &[u8],
    qualify: impl Fn(&str) -> String,
) -> std::result::Result<Operation, String> {
    let line =
        str::from_utf8(line).ok().filter(|line| !line.contains('\0')).ok_or("it is not text")?;
    let name =
        |name: &str| match if name == DEFAULT_GROUP { name.to_owned() } else { qualify(name) } {
            name if name.len() > NAME_SIZE => {
                Err(format!("a name has {} bytes; the limit is {NAME_SIZE}", name.len()))
            }
            name => Ok(name),
        };
    let bytes = |size: &str| {
        let number = size
            .strip_prefix("0x")
            .map_or_else(|| size.parse(), |hex| u64::from_str_radix(hex, 16));
        number.map_err(|_| format!("{} is not a size in bytes", text::excerpt(size.as_bytes())))
    };
    let usage = |arguments: &str| Err(format!("it takes {arguments}"));
    match *line.split_ascii_whitespace().take(4).collect::<Vec<_>>() {
        ["add", partition, group] => {
            Ok(Operation::Add { partition: name(partition)?, group: name(group)? })
        }
        ["remove", partition] => Ok(Operation::Remove { partition: name(partition)? }),
        ["resize", partition, size] => {
            Ok(Operation::Resize { partition: name(partition)?, size: bytes(size)? })
        }
        ["move", partition, group] => {
            Ok(Operation::Move { partition: name(partition)?, group: name(group)? })
        }
        ["add_group", group, limit] => {
            Ok(Operation::AddGroup { group: name(group)?, limit: bytes(limit)? })
        }
        ["resize_group", group, limit] => {
            Ok(Operation::ResizeGroup { group: name(group)?, limit: bytes(limit)? })
        }
        ["remove_group", group] => Ok(Operation::RemoveGroup { group: name(group)? }),
        ["remove_all_groups"] => Ok(Operation::RemoveAllGroups),
        ["add" | "move", ..] => usage("a partition and a group"),
        ["remove" | "remove_group", ..] => usage("one name"),
        ["resize" | "add_group" | "resize_group", ..] => usage("a name and a size"),
        ["remove_all_groups", ..] => usage("no arguments"),
        _ => Err("there is no such operation".into()),
    }
}

fn fault(line: usize, text: &[u8], problem: String) -> Error {
    Error::Operation { line, text: text::excerpt(text), problem }
}
