//! What an install did.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::Result;
use serde::Serialize;

use crate::device::virtual_device::{Change, Changes, Event, RAMDISK, shown_path};
use crate::host::output;

/// For each partition, unless all are asked for.
const FILES_SHOWN: usize = 10;

#[derive(Default, Serialize)]
pub struct Report {
    pub success: bool,
    /// The updater's exit status.
    pub status: u8,
    created: bool,
    pub messages: Vec<String>,
    /// Every line that the updater sent.
    pub pipe: Vec<String>,
    pub programs: Vec<Vec<String>>,
    pub reboots: Vec<String>,
    pub wipe_cache: bool,
    not_simulated: Vec<String>,
    partitions: BTreeMap<String, Partition>,
}

#[derive(Default, Serialize)]
struct Partition {
    formatted: Option<String>,
    bytes_written: u64,
    bytes_erased: u64,
    files: BTreeMap<String, Change>,
}

impl Report {
    pub fn new(created: bool) -> Self {
        Self { created, ..Self::default() }
    }

    /// Whether the image of any of the chosen partitions has changed.
    pub fn has_written(&self, is_chosen: impl Fn(&str) -> bool) -> bool {
        self.partitions.iter().any(|(name, partition)| {
            is_chosen(name)
                && (partition.bytes_written + partition.bytes_erased > 0
                    || partition.formatted.is_some())
        })
    }

    pub fn not_simulated(&mut self, text: String) {
        // A loop of failures would otherwise bury the report.
        const MOST: usize = 100;
        if self.not_simulated.len() < MOST && !self.not_simulated.contains(&text) {
            self.not_simulated.push(text);
        }
    }

    pub fn note(&mut self, event: Event) {
        match event {
            Event::Formatted { partition, file_system } => {
                self.partitions.entry(partition).or_default().formatted = Some(file_system);
            }
            Event::NotSimulated(text) => self.not_simulated(text),
            Event::Program(_) | Event::Reboot(_) => {}
        }
    }

    pub fn add_changes(&mut self, changes: BTreeMap<String, Changes>) {
        for (name, changes) in changes {
            let partition = self.partitions.entry(name).or_default();
            partition.bytes_written = changes.bytes_written;
            partition.bytes_erased = changes.bytes_erased;
            partition.files =
                changes.files.iter().map(|(path, change)| (shown_path(path), *change)).collect();
        }
        if !self.programs.is_empty() {
            self.not_simulated(
                "programs are not run, so what they would mount or change is missing".into(),
            );
        }
    }

    pub fn print(&self, folder: &Path, all_files: bool) -> Result<()> {
        let mut lines = vec![String::new()];
        if self.partitions.is_empty() {
            lines.push(format!("Nothing changed in {}.", folder.display()));
        } else {
            lines.push(format!("Changed in {}:", folder.display()));
        }
        for (name, partition) in &self.partitions {
            partition.describe(name, if all_files { usize::MAX } else { FILES_SHOWN }, &mut lines);
        }
        if !self.not_simulated.is_empty() {
            lines.push("Not simulated:".into());
            lines.extend(self.not_simulated.iter().map(|limit| format!("  {limit}")));
        }
        if self.success {
            lines.push("Installed.".into());
        }
        lines.iter().try_for_each(|line| output::line(output::printable(line)))
    }
}

impl Partition {
    fn describe(&self, name: &str, most_files: usize, lines: &mut Vec<String>) {
        let amounts = [(self.bytes_written, "written"), (self.bytes_erased, "erased")];
        let amounts = amounts.iter().filter(|(bytes, _)| *bytes > 0);
        let image: Vec<_> =
            amounts.map(|(bytes, what)| format!("{} {what}", output::size(*bytes))).collect();
        if !image.is_empty() {
            lines.push(format!("  {name}.img: {}", image.join(", ")));
        }
        let mut summary: Vec<_> =
            self.formatted.iter().map(|name| format!("formatted as {name}")).collect();
        for kind in [Change::Added, Change::Changed, Change::Metadata, Change::Removed] {
            let count = self.files.values().filter(|&&change| change == kind).count();
            summary.extend((count > 0).then(|| format!("{count} {}", words(kind).1)));
        }
        if summary.is_empty() {
            return;
        }
        let remark =
            if name == RAMDISK { " (in RAM, which a real device loses at reboot)" } else { "" };
        lines.push(format!("  {name}/: {}{remark}", summary.join(", ")));
        let shown = self.files.iter().take(most_files);
        lines.extend(shown.map(|(path, change)| format!("    {} {path}", words(*change).0)));
        if self.files.len() > most_files {
            lines.push(format!(
                "    and {} more; --verbose lists all",
                self.files.len() - most_files
            ));
        }
    }
}

fn words(change: Change) -> (char, &'static str) {
    match change {
        Change::Added => ('+', "added"),
        Change::Changed => ('~', "changed"),
        Change::Metadata => ('=', "with a new owner, mode or label"),
        Change::Removed => ('-', "removed"),
    }
}
