//! The op list that takes the logical partitions of Android 10+ from one layout to another.

use std::collections::BTreeMap;

use anyhow::{Context, Result};

use super::target_files::TargetFiles;

#[derive(Default)]
pub struct Layout {
    /// The size limit of each group.
    groups: BTreeMap<String, u64>,
    /// The group and size of each partition.
    partitions: BTreeMap<String, (String, u64)>,
}

impl Layout {
    /// `sizes` has those partitions that have an image.
    pub fn of(build: &TargetFiles, sizes: &BTreeMap<&str, u64>) -> Result<Self> {
        let mut layout = Self::default();
        for group in build.setting("super_partition_groups").split_whitespace() {
            let key = format!("super_{group}_group_size");
            let limit =
                build.size(&key)?.with_context(|| format!("META/misc_info.txt lacks {key}"))?;
            layout.groups.insert(group.into(), limit);
            for name in build.setting(&format!("super_{group}_partition_list")).split_whitespace() {
                let size = sizes
                    .get(name)
                    .with_context(|| format!("the build lacks IMAGES/{name}.img"))?;
                layout.partitions.insert(name.into(), (group.into(), *size));
            }
        }
        Ok(layout)
    }

    /// Space is given up before any is taken, so that no step overfills a group or the device.
    pub fn operations(&self, old: Option<&Self>) -> String {
        let mut lines = Vec::from_iter(old.is_none().then(|| "remove_all_groups".to_owned()));
        let nothing = Self::default();
        let old = old.unwrap_or(&nothing);
        for (name, (old_group, old_size)) in &old.partitions {
            let Some((group, size)) = self.partitions.get(name) else {
                lines.push(format!("remove {name}"));
                continue;
            };
            lines.extend((group != old_group).then(|| format!("move {name} default")));
            lines.extend((size < old_size).then(|| format!("resize {name} {size}")));
        }
        let gone = old.groups.keys().filter(|name| !self.groups.contains_key(*name));
        lines.extend(gone.map(|name| format!("remove_group {name}")));
        for (name, limit) in &self.groups {
            match old.groups.get(name) {
                None => lines.push(format!("add_group {name} {limit}")),
                Some(before) if before != limit => {
                    lines.push(format!("resize_group {name} {limit}"))
                }
                Some(_) => {}
            }
        }
        for (name, (group, size)) in &self.partitions {
            let before = old.partitions.get(name);
            lines.extend(before.is_none().then(|| format!("add {name} {group}")));
            lines.extend(
                before
                    .is_none_or(|before| before.1 < *size)
                    .then(|| format!("resize {name} {size}")),
            );
            lines.extend(
                before
                    .is_some_and(|before| before.0 != *group)
                    .then(|| format!("move {name} {group}")),
            );
        }
        lines.into_iter().map(|line| line + "\n").collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn layout(groups: &[(&str, u64)], partitions: &[(&str, &str, u64)]) -> Layout {
        Layout {
            groups: groups.iter().map(|&(name, limit)| (name.into(), limit)).collect(),
            partitions: partitions
                .iter()
                .map(|&(name, group, size)| (name.into(), (group.into(), size)))
                .collect(),
        }
    }

    #[test]
    fn space_is_freed_before_it_is_taken() {
        let old = layout(
            &[("main", 32), ("old", 16)],
            &[("system", "main", 12), ("vendor", "old", 8), ("odm", "old", 1)],
        );
        let new =
            layout(&[("main", 40), ("soc", 12)], &[("system", "main", 14), ("vendor", "soc", 6)]);
        assert_eq!(
            new.operations(Some(&old)),
            "remove odm\nmove vendor default\nresize vendor 6\nremove_group old\nresize_group main 40\n\
             add_group soc 12\nresize system 14\nmove vendor soc\n"
        );
    }
}
