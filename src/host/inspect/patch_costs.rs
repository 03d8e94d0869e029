//! Which files a block incremental spends its bytes on.

use std::collections::BTreeMap;
use std::ops::Range;

use anyhow::Result;
use serde::Serialize;

use crate::block::{Action, BLOCK, TransferList};
use crate::host::map_text;
use crate::text;

pub const MAX_MAP_SIZE: usize = 64 << 20;
const NO_FILE: &str = "(blocks of no file)";

/// The blocks of each file in an image: lines such as `/system/bin/sh 10-14 20`.
pub struct FileMap {
    names: Vec<String>,
    /// Sorted and apart, each with the index of its name.
    runs: Vec<(Range<u32>, usize)>,
}

#[derive(Debug, Default, PartialEq, Serialize)]
pub struct Cost {
    pub file: String,
    pub patch_bytes: u64,
    /// Before compression.
    pub new_bytes: u64,
}

impl FileMap {
    pub fn parse(map: &[u8]) -> Result<Self> {
        let (mut names, mut runs) = (Vec::new(), Vec::new());
        for file in map_text::parse(map)? {
            runs.extend(file.blocks.into_iter().map(|range| (range, names.len())));
            names.push(text::show(file.path).into_owned());
        }
        runs.sort_by_key(|(range, _)| range.start);
        // Files may share blocks; the first pays for them.
        let mut end = 0;
        runs.retain_mut(|(range, _)| {
            range.start = range.start.max(end);
            end = end.max(range.end);
            range.start < range.end
        });
        Ok(Self { names, runs })
    }

    /// A patch is divided among the files in its target by their blocks. The dearest comes first.
    pub fn costs(&self, list: &TransferList) -> Vec<Cost> {
        let mut costs = BTreeMap::<&str, Cost>::new();
        for command in &list.commands {
            let (target, patch) = match &command.action {
                Action::New(target) => (target, None),
                Action::Transfer(transfer) if transfer.patch.is_some() => {
                    (&transfer.target, transfer.patch.clone())
                }
                _ => continue,
            };
            let (all_blocks, mut blocks_so_far, mut paid) = (u128::from(target.blocks()), 0, 0);
            for (name, blocks) in target.ranges().iter().flat_map(|range| self.owners(range)) {
                let cost = costs.entry(name).or_default();
                let Some(patch) = &patch else {
                    cost.new_bytes = cost.new_bytes.saturating_add(u64::from(blocks) * BLOCK);
                    continue;
                };
                // Rounding the running total keeps the sum exact.
                blocks_so_far += u128::from(blocks);
                let due = (u128::from(patch.end - patch.start) * blocks_so_far / all_blocks) as u64;
                cost.patch_bytes = cost.patch_bytes.saturating_add(due - paid);
                paid = due;
            }
        }
        let mut costs: Vec<_> =
            costs.into_iter().map(|(file, cost)| Cost { file: file.into(), ..cost }).collect();
        costs.sort_by_key(|cost| std::cmp::Reverse((cost.patch_bytes, cost.new_bytes)));
        costs
    }

    fn owners(&self, range: &Range<u32>) -> Vec<(&str, u32)> {
        let first = self.runs.partition_point(|(run, _)| run.end <= range.start);
        let mut owners: Vec<_> = (self.runs[first..].iter())
            .take_while(|(run, _)| run.start < range.end)
            .map(|(run, name)| {
                (&*self.names[*name], run.end.min(range.end) - run.start.max(range.start))
            })
            .collect();
        let unowned =
            range.end - range.start - owners.iter().map(|(_, blocks)| blocks).sum::<u32>();
        owners.extend((unowned > 0).then_some((NO_FILE, unowned)));
        owners
    }
}
