//! The entries that a script names.

use std::io::Read;

use super::archive::{REPACK, leaves_its_folder};
use super::checker::Checker;
use super::findings::{Finding, Severity, Text};
use crate::host::reading::entries::is_symlink;
use crate::host::reading::partitions::MAX_OP_LIST_SIZE;
use crate::host::reading::script::Site;
use crate::package::{self, Entry};
use crate::patch::{self, Patch, PatchError};
use crate::storage::dynamic::{self, Layout, OpList, Operation};
use crate::text;

/// Each suggestion reads every name in the package.
const MOST_SUGGESTIONS: usize = 25;
/// Large enough for any list, since the real size is not in the package.
const ROOMY_SUPER: u64 = 1 << 44;

impl Checker<'_> {
    /// The call has an allowed number of arguments.
    pub(super) fn check_entries(&mut self, site: &Site<'_>) {
        match site.name() {
            "package_extract_file" => self.check_file(site),
            "package_extract_dir" => self.check_folder(site),
            "block_image_update" | "block_image_verify" => {
                self.require(site, 2);
                self.require(site, 3);
                self.check_block_update(site);
            }
            "apply_patch" => (5..site.arguments().len())
                .step_by(2)
                .for_each(|index| self.check_patch(site, index)),
            "patch_partition" => self.check_patch(site, 2),
            "update_dynamic_partitions" => self.check_op_list(site),
            _ => {}
        }
    }

    fn check_file(&mut self, site: &Site<'_>) {
        if let Some(entry) = self.require(site, 0) {
            self.check_link(site, &entry);
        }
    }

    fn require(&mut self, site: &Site<'_>, index: usize) -> Option<Entry> {
        let name = site.text(index)?;
        let error = match self.package.entry(&name) {
            Ok(entry) => return Some(entry),
            Err(error) => error,
        };
        let severity = Self::if_it_matters(site);
        let mut finding = Finding::new(severity, "missing-entry", error);
        if self.package.entries(&[&name[..], b"/"].concat()).next().is_some() {
            finding = finding.help("that is a folder, which `package_extract_dir` extracts");
        } else if let Some(help) = self.suggest(&name, |entry| entry) {
            finding = finding.help(help);
        }
        self.add(site, index, finding);
        None
    }

    /// `cut` shortens an entry's name to what should be compared with `wanted`.
    fn suggest(&mut self, wanted: &[u8], cut: impl Fn(&str) -> &str) -> Option<String> {
        self.suggestions += 1;
        if self.suggestions > MOST_SUGGESTIONS || wanted.len() > 255 {
            return None;
        }
        let wanted = text::show(wanted).to_lowercase().replace('\\', "/");
        let wanted = wanted.trim_start_matches(['/', '.']);
        let distance = |entry: Entry| {
            let name = entry.shown_name().replace('\\', "/");
            let (shown, lower) = (cut(&name).to_owned(), cut(&name).to_lowercase());
            let edits = match lower.len().abs_diff(wanted.len()) {
                _ if lower.ends_with(&format!("/{wanted}")) => 1,
                0..=3 => strsim::osa_distance(&lower, wanted),
                _ => return None,
            };
            (edits <= (wanted.len() / 4).min(3))
                .then(|| (edits, shown, entry.name.contains(&b'\\')))
        };
        Some(match self.package.entries(b"").filter_map(distance).min()? {
            (0, _, true) => format!("the zip has it with backslashes; {REPACK}"),
            (_, name, _) => format!("did you mean \"{name}\"?"),
        })
    }

    fn check_folder(&mut self, site: &Site<'_>) {
        if site.text(1).is_some_and(|destination| !destination.starts_with(b"/")) {
            let message = "nothing is extracted unless the destination starts with `/`";
            self.add(site, 1, Finding::new(Self::if_it_matters(site), "argument", message));
        }
        let Some(mut prefix) = site.text(0).map(|prefix| prefix.into_owned()) else { return };
        if prefix.starts_with(b"/") {
            let message =
                "nothing is extracted, since a folder of the package does not start with `/`";
            return self.add(site, 0, Finding::new(Self::if_it_matters(site), "argument", message));
        }
        if !prefix.is_empty() && !prefix.ends_with(b"/") {
            prefix.push(b'/');
        }
        if !self.folders.insert((prefix.clone(), Self::if_it_matters(site))) {
            return;
        }
        let package = self.package;
        for entry in package.entries(&prefix).filter(|entry| !entry.is_folder()) {
            self.check_link(site, &entry);
            if leaves_its_folder(&entry.name) {
                let message = format!(
                    "\"{}\" would leave the destination, so nothing is extracted",
                    entry.shown_name()
                );
                self.add(site, 0, Finding::new(Self::if_it_matters(site), "entry-name", message));
            }
        }
        self.check_folder_is_there(site, &prefix);
    }

    /// `prefix` ends with `/`, unless it is empty and stands for the whole package.
    fn check_folder_is_there(&mut self, site: &Site<'_>, prefix: &[u8]) {
        let Some((_, folder)) = prefix.split_last() else { return };
        let package = self.package;
        let backslashed: Vec<_> =
            prefix.iter().map(|&byte| if byte == b'/' { b'\\' } else { byte }).collect();
        if let Some(entry) = package.entries(&backslashed).next() {
            let message = format!(
                "\"{}\" is not extracted, since its name has backslashes",
                entry.shown_name()
            );
            self.add(
                site,
                0,
                Finding::new(Self::if_it_matters(site), "backslash", message).help(REPACK),
            );
        } else if package.entries(prefix).next().is_none() {
            // The call succeeds, and generators emit it for folders that turned out empty.
            let message = format!(
                "the package has nothing in \"{}\", so nothing is extracted",
                text::excerpt(prefix)
            );
            let mut finding = Finding::warning("missing-entry", message);
            let depth = folder.split(|&byte| byte == b'/').count();
            let help = match package.entry(folder) {
                Ok(_) => Some("that is a file, which `package_extract_file` extracts".into()),
                Err(_) => self.suggest(folder, |name| {
                    name.match_indices('/').nth(depth - 1).map_or("", |(end, _)| &name[..end])
                }),
            };
            if let Some(help) = help {
                finding = finding.help(help);
            }
            self.add(site, 0, finding);
        }
    }

    fn check_link(&mut self, site: &Site<'_>, entry: &Entry) {
        if is_symlink(entry) {
            let message = format!(
                "the symlink \"{}\" is extracted as a plain file that holds its target",
                entry.shown_name()
            );
            self.add(
                site,
                0,
                Finding::warning("symlink-entry", message)
                    .help("make it with `symlink` in the script"),
            );
        }
    }

    fn check_patch(&mut self, site: &Site<'_>, index: usize) {
        let Some(entry) = site.blob(index).and_then(|name| self.package.entry(&name).ok()) else {
            return;
        };
        if let Some(error) = entry.reader().ok().and_then(unknown_patch_format) {
            self.add(
                site,
                index,
                Finding::new(
                    Self::if_it_matters(site),
                    "patch",
                    format!("{}: {error}", entry.shown_name()),
                ),
            );
        }
    }

    fn check_op_list(&mut self, site: &Site<'_>) {
        let Some(entry) = site.blob(0).and_then(|name| self.package.entry(&name).ok()) else {
            return;
        };
        let content = match entry.read(MAX_OP_LIST_SIZE) {
            Ok(content) => content,
            Err(error) => return self.add_unreadable(site, 0, &error),
        };
        let outcome = OpList::parse(&content, str::to_owned).and_then(|list| {
            // Only a list that clears the layout first can be judged without the device.
            match list.operations().next() {
                Some(Operation::RemoveAllGroups) => {
                    list.apply_to(&Layout::empty(ROOMY_SUPER)).map(drop)
                }
                _ => Ok(()),
            }
        });
        let severity = Self::if_it_matters(site);
        match outcome {
            Ok(()) => {}
            Err(dynamic::Error::Operation { line, problem, .. }) => {
                let place = Text::new(entry.shown_name(), &content).at_line(line);
                self.findings.add(Finding::new(severity, "op-list", problem).at(place));
            }
            Err(error) => self.add(site, 0, Finding::new(severity, "op-list", error)),
        }
    }

    /// Damage has been reported with the zip already.
    pub(super) fn add_unreadable(&mut self, site: &Site<'_>, index: usize, error: &package::Error) {
        if matches!(error, package::Error::TooLarge { .. }) {
            self.add(site, index, Finding::new(Severity::Error, "too-large", error));
        }
    }
}

/// Lets the patcher judge the start of a patch, since it knows the formats.
pub fn unknown_patch_format(patch: impl Read) -> Option<PatchError> {
    const HEADER: usize = 32;
    let mut start = Vec::new();
    patch.take(HEADER as u64).read_to_end(&mut start).ok()?;
    start.resize(HEADER, 0);
    let patch = Patch { data: &start, bonus: &[], limit: 0 };
    let error = patch::apply(patch, &Vec::new(), &mut std::io::sink()).err();
    error.filter(|error| matches!(error, PatchError::UnknownFormat(_)))
}
