//! What each operation of an op list does to a layout.

use super::layout::{DEFAULT_GROUP, Group, Layout, Partition, READ_ONLY, SECTOR};
use super::op_list::Operation;

type Result<T> = std::result::Result<T, String>;

impl Layout {
    pub(super) fn apply(&mut self, operation: &Operation) -> Result<()> {
        match operation {
            Operation::Add { partition, group } => {
                self.group_index(group)?;
                if self.partition(partition).is_some() {
                    return Err(format!("partition {partition} exists already"));
                }
                let (name, group) = (partition.clone(), group.clone());
                self.partitions.push(Partition {
                    name,
                    attributes: READ_ONLY,
                    group,
                    runs: Vec::new(),
                });
            }
            Operation::Remove { partition } => {
                self.partitions.retain(|kept| kept.name != *partition)
            }
            Operation::Resize { partition, size } => {
                self.resize(self.partition_index(partition)?, *size)?
            }
            Operation::Move { partition, group } => {
                self.group_index(group)?;
                let index = self.partition_index(partition)?;
                self.partitions[index].group.clone_from(group);
            }
            Operation::AddGroup { group, limit } => {
                if self.group(group).is_some() {
                    return Err(format!("group {group} exists already"));
                }
                self.groups.push(Group { name: group.clone(), flags: 0, limit: *limit });
            }
            Operation::ResizeGroup { group, .. } if group == DEFAULT_GROUP => {
                return Err("the default group cannot have a limit".into());
            }
            Operation::ResizeGroup { group, limit } => {
                let index = self.group_index(group)?;
                self.groups[index].limit = *limit;
            }
            Operation::RemoveGroup { group } if group == DEFAULT_GROUP => {}
            Operation::RemoveGroup { group } => {
                if let Some(member) =
                    self.partitions.iter().find(|partition| partition.group == *group)
                {
                    return Err(format!("partition {} is still in that group", member.name));
                }
                self.groups.retain(|kept| kept.name != *group);
            }
            Operation::RemoveAllGroups => {
                self.partitions.retain(|partition| partition.group == DEFAULT_GROUP);
                self.groups.retain(|group| group.name == DEFAULT_GROUP);
            }
        }
        Ok(())
    }

    fn resize(&mut self, index: usize, size: u64) -> Result<()> {
        let size = size
            .checked_next_multiple_of(self.geometry.block_size.into())
            .ok_or("the size is too large")?;
        let partition = &self.partitions[index];
        match size.saturating_sub(partition.size()) {
            0 => self.partitions[index].shrink_to(size / SECTOR),
            extra => {
                self.check_limit(&self.groups[self.group_index(&partition.group)?], extra)?;
                self.grow(index, extra / SECTOR)?;
            }
        }
        Ok(())
    }

    fn partition_index(&self, name: &str) -> Result<usize> {
        let index = self.partitions.iter().position(|partition| partition.name == name);
        index.ok_or_else(|| format!("there is no partition {name}"))
    }

    fn group_index(&self, name: &str) -> Result<usize> {
        let index = self.groups.iter().position(|group| group.name == name);
        index.ok_or_else(|| format!("there is no group {name}"))
    }
}
