//! Telling whether an op list has been applied already, from what it says about its result.

use std::collections::BTreeMap;

use super::layout::{DEFAULT_GROUP, Layout};
use super::op_list::Operation;

/// In both maps, `None` stands for something that must not exist.
pub struct EndState<'a> {
    /// The layout that is in question.
    layout: &'a Layout,
    partitions: BTreeMap<&'a str, Option<Wanted<'a>>>,
    limits: BTreeMap<&'a str, Option<u64>>,
    /// Outside the default group, nothing else may exist.
    is_complete: bool,
}

/// As much as a list says about a partition.
#[derive(Clone, Copy, Default)]
struct Wanted<'a> {
    group: Option<&'a str>,
    size: Option<u64>,
}

impl<'a> EndState<'a> {
    /// `None` for operations that can never be applied.
    pub fn of(operations: impl Iterator<Item = &'a Operation>, layout: &'a Layout) -> Option<Self> {
        let (partitions, limits) = Default::default();
        let mut end = Self { layout, partitions, limits, is_complete: false };
        for operation in operations {
            end.note(operation)?;
        }
        Some(end)
    }

    pub fn holds(&self) -> bool {
        let limit_of = |name| self.layout.group(name).map(|group| group.limit);
        self.partitions.iter().all(|(name, wanted)| self.has_partition(name, *wanted))
            && self.limits.iter().all(|(name, limit)| limit_of(name) == *limit)
            && !(self.is_complete && self.has_strays())
    }

    fn note(&mut self, operation: &'a Operation) -> Option<()> {
        match operation {
            Operation::Add { partition, group } => {
                *self.wanted(partition) = Wanted { group: Some(group), size: Some(0) };
            }
            Operation::Remove { partition } => drop(self.partitions.insert(partition, None)),
            Operation::Resize { partition, size } => {
                let size = size.checked_next_multiple_of(self.layout.geometry.block_size.into())?;
                self.wanted(partition).size = Some(size);
            }
            Operation::Move { partition, group } => self.wanted(partition).group = Some(group),
            Operation::AddGroup { group, limit } | Operation::ResizeGroup { group, limit } => {
                if group == DEFAULT_GROUP {
                    return None;
                }
                self.limits.insert(group, Some(*limit));
            }
            Operation::RemoveGroup { group } if group == DEFAULT_GROUP => {}
            Operation::RemoveGroup { group } => drop(self.limits.insert(group, None)),
            Operation::RemoveAllGroups => self.keep_only_the_default_group(),
        }
        Some(())
    }

    fn wanted(&mut self, partition: &'a str) -> &mut Wanted<'a> {
        self.partitions.entry(partition).or_default().get_or_insert_default()
    }

    fn keep_only_the_default_group(&mut self) {
        self.is_complete = true;
        self.limits.clear();
        for (name, wanted) in &mut self.partitions {
            let found = self.layout.partition(name).map(|found| found.group.as_str());
            wanted.take_if(|wanted| wanted.group.or(found) != Some(DEFAULT_GROUP));
        }
    }

    fn has_partition(&self, name: &str, wanted: Option<Wanted<'_>>) -> bool {
        match (self.layout.partition(name), wanted) {
            (Some(found), Some(wanted)) => {
                wanted.group.is_none_or(|group| group == found.group)
                    && wanted.size.is_none_or(|size| size == found.size())
            }
            (found, wanted) => found.is_none() && wanted.is_none(),
        }
    }

    /// Whether the layout has a group that the list does not make, or a partition that it does not place.
    fn has_strays(&self) -> bool {
        let is_made = |group: &str| group == DEFAULT_GROUP || self.limits.contains_key(group);
        let is_placed = |name: &str| {
            matches!(self.partitions.get(name), Some(Some(Wanted { group: Some(_), .. })))
        };
        let Layout { groups, partitions, .. } = self.layout;
        groups.iter().any(|group| !is_made(&group.name))
            || partitions.iter().any(|it| it.group != DEFAULT_GROUP && !is_placed(&it.name))
    }
}
