//! Transfer lists, against the data that comes with them.

use std::io::Read;

use super::checker::Checker;
use super::entries::unknown_patch_format;
use super::findings::{Finding, Text};
use crate::block::{self, Action, BLOCK, MAX_LIST_SIZE, NewData, Origin, TransferList};
use crate::host::binary::Cpu;
use crate::host::reading::partitions::BlockUpdate;
use crate::host::reading::script::{Runs, Site};
use crate::host::{output, progress};
use crate::package::Entry;
use crate::source::Window;

/// A deflated patch entry is unpacked into memory.
const MAX_PATCH_DATA: usize = 1 << 30;
/// In lines.
const LONGEST_HEADER: usize = 4;
/// Placing each one takes a pass over the list.
const MOST_FAULTS: usize = 30;

impl Checker<'_> {
    pub(super) fn check_block_update(&mut self, site: &Site<'_>) {
        if site.text(1).is_some() {
            let finding = Finding::new(
                Self::if_it_matters(site),
                "argument",
                "the transfer list must be a blob, not a name",
            );
            self.add(site, 1, finding.help("put `package_extract_file(...)` around it"));
        }
        // A verification names the entries of the update that follows it.
        if site.name() != "block_image_update" || site.runs == Runs::Never {
            return;
        }
        let Some(update) = BlockUpdate::of(site, self.package) else { return };
        if !self.updates.insert(
            [&update.list, &update.new_data, &update.patch_data].map(|entry| entry.name.clone()),
        ) {
            return;
        }
        match update.list.read(MAX_LIST_SIZE) {
            Ok(list) => self.check_list(site, &update, &Text::new(update.list.shown_name(), &list)),
            Err(error) => self.add_unreadable(site, 1, &error),
        }
    }

    fn check_list(&mut self, site: &Site<'_>, update: &BlockUpdate, text: &Text<'_>) {
        let in_list =
            |line, problem: String| Finding::error("transfer-list", problem).at(text.at_line(line));
        let list = match TransferList::parse(text.bytes) {
            Ok(list) => list,
            Err(error) => return self.findings.add(in_list(error.line, error.problem)),
        };
        let lines = text.bytes.trim_ascii_end().split(|&byte| byte == b'\n');
        if list.promised_blocks == 0 && lines.count() > LONGEST_HEADER {
            let message = "the list promises no blocks, so its commands are skipped";
            self.findings.add(Finding::warning("transfer-list", message).at(text.at_line(2)));
        }
        self.learned.generations.limit_by_list(&list, update, text.bytes);
        match list.check(&update.new_data, &update.patch_data) {
            Ok(cache) => self.learned.cache_needed = self.learned.cache_needed.max(cache),
            Err(block::Error::List(error)) => {
                return self.findings.add(in_list(error.line, error.problem));
            }
            Err(block::Error::Command { line, error, .. }) => {
                return self.findings.add(in_list(line, error.to_string()));
            }
            Err(error) => return self.add(site, 2, Finding::error("new-data", error)),
        }
        let faults = [missing_stashes(&list), bad_patches(&list, &update.patch_data)];
        for (line, problem) in faults.into_iter().flatten().take(MOST_FAULTS) {
            self.findings.add(in_list(line, problem));
        }
        // A damaged entry has been reported with the zip.
        if let Err(error) = self.read_new_data(&update.new_data, list.new_bytes())
            && update.new_data.verify().is_ok()
        {
            self.add(site, 2, Finding::error("new-data", error));
        }
    }

    /// Decompresses it all, and notes the CPUs of the programs that start on its blocks.
    fn read_new_data(&mut self, entry: &Entry, size: u64) -> Result<(), block::Error> {
        let bar = progress::bytes(&output::printable(&entry.shown_name()), size);
        let mut data =
            std::io::BufReader::with_capacity(1 << 20, bar.wrap_read(NewData::open(entry, size)?));
        let mut block = [0; BLOCK as usize];
        for _ in 0..size / BLOCK {
            data.read_exact(&mut block)?;
            if let Some(cpu) = Cpu::of(&block).filter(|cpu| !self.learned.cpus.contains(cpu)) {
                self.learned.cpus.push(cpu);
            }
        }
        Ok(())
    }
}

/// The updater lets these pass at first, in case it is resuming. On a first run they fail.
fn missing_stashes(list: &TransferList) -> Vec<(usize, String)> {
    let (mut held, mut problems) = (std::collections::BTreeSet::new(), Vec::new());
    for command in &list.commands {
        match &command.action {
            Action::Stash { id, .. } => drop(held.insert(*id)),
            Action::Free(id) => drop(held.remove(id)),
            Action::Transfer(transfer) => {
                let is_missing =
                    |origin: &Origin| matches!(origin, Origin::Stash(id) if !held.contains(id));
                if transfer.parts.iter().any(|part| is_missing(&part.origin)) {
                    problems.push((command.line, block::Error::NoStash.to_string()));
                }
            }
            _ => {}
        }
    }
    problems
}

/// The commands whose offset is not the start of a patch.
fn bad_patches(list: &TransferList, patch_data: &Entry) -> Vec<(usize, String)> {
    let Ok(data) = patch_data.source(MAX_PATCH_DATA) else { return Vec::new() };
    let problem = |command: &block::Command| {
        let Action::Transfer(transfer) = &command.action else { return None };
        let place = transfer.patch.as_ref()?;
        let patch = Window::new(&data, place.start, place.end - place.start).ok()?;
        let error = unknown_patch_format(patch)?;
        Some((
            command.line,
            format!("at offset {} of {}, {error}", place.start, patch_data.shown_name()),
        ))
    };
    list.commands.iter().filter_map(problem).collect()
}
