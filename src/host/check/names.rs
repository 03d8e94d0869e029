//! Functions that this updater does not have.

use super::checker::Checker;
use super::findings::{Finding, Severity};
use crate::builtins;
use crate::host::binary::{self, Binary};
use crate::host::reading::entries;
use crate::host::reading::script::Site;
use crate::package::{Entry, FUNCTIONS_FOLDER};
use crate::text;

/// No function has a name anywhere near this long, and comparing names is quadratic.
const LONGEST_COMPARED: usize = 64;
/// Of the functions that the package supplies.
const MOST_COMPARED: usize = 64;

impl Checker<'_> {
    pub(super) fn check_unknown(&mut self, site: &Site<'_>) {
        let name = text::excerpt(&site.call.name);
        let finding = match builtins::supplied_by(self.package, &site.call.name) {
            Some(program) => self.judge_supplied(site, &name, &program),
            None if self.seems_linked(&site.call.name) => {
                let message = format!("`{name}` seems to be linked into update-binary");
                Some(
                    Finding::note("vendor-function", message).help("its arguments are not checked"),
                )
            }
            None => Some(self.explain_missing(site, &name)),
        };
        if let Some(finding) = finding {
            self.findings.add(finding.at(self.script.at(site.call.name_span)));
        }
    }

    /// Each answer takes a search of the whole updater.
    fn seems_linked(&mut self, name: &[u8]) -> bool {
        let search = || self.updater.is_some_and(|updater| updater.seems_to_link(name));
        *self.linked.entry(name.to_vec()).or_insert_with(search)
    }

    fn judge_supplied(&self, site: &Site<'_>, name: &str, program: &Entry) -> Option<Finding> {
        if self.has_foreign_updater() {
            let message =
                format!("the package supplies `{name}`, but its updater does not look there");
            let finding = Finding::warning("vendor-function", message);
            return Some(finding.help("`ota refit` puts in the updater that does"));
        }
        // The faults of ELF files and of `#!` lines are found with the other programs.
        (binary::recognise(&entries::start(program)) == Binary::Unknown).then(|| {
            let message = format!("the package's `{name}` is neither ELF nor a #! script");
            Finding::new(Self::if_reached(site), "vendor-function", message)
                .help("a shell script needs a first line such as `#!/sbin/sh`")
        })
    }

    /// Even in a branch that never runs, an unknown name stops the script from starting.
    fn explain_missing(&self, site: &Site<'_>, name: &str) -> Finding {
        let (is_ours, near) = (self.is_ours(), self.nearest(name));
        let is_misspelt = near.as_ref().is_some_and(|near| near.is_misspelling);
        let entry = [FUNCTIONS_FOLDER, &site.call.name].concat();
        let supply = format!("supply it as the executable {}", text::excerpt(&entry));
        let help = match near {
            Some(near) if is_misspelt => format!("did you mean `{}`?", near.name),
            Some(near) => format!("did you mean `{}`? If it is a vendor's, {supply}", near.name),
            None if is_ours => format!("if it is a vendor's, {supply}"),
            None => format!("a vendor's updater may have it; for this updater, {supply}"),
        };
        let severity = if is_ours || is_misspelt { Severity::Error } else { Severity::Warning };
        let code = if is_misspelt { "unknown-function" } else { "vendor-function" };
        Finding::new(severity, code, format!("unknown function `{name}`")).help(help)
    }

    fn nearest(&self, name: &str) -> Option<Near> {
        if name.len() > LONGEST_COMPARED {
            return None;
        }
        let standard = builtins::rows().map(|row| (row.name.to_owned(), true));
        let supplied = (self.package.entries(FUNCTIONS_FOLDER).take(MOST_COMPARED))
            .map(|entry| (text::excerpt(&entry.name[FUNCTIONS_FOLDER.len()..]), false));
        let bare = |name: &str| name.to_lowercase().replace('_', "");
        let (edits, near, is_standard) = (standard.chain(supplied))
            .map(|(known, is_standard)| {
                (strsim::osa_distance(&bare(name), &bare(&known)), known, is_standard)
            })
            .min_by_key(|(edits, ..)| *edits)?;
        // Two edits turn many a short name into another word.
        let is_close = edits <= if near.len() < 8 { 1 } else { 2 };
        (is_close || edits <= near.len() / 3)
            .then_some(Near { name: near, is_misspelling: is_close && is_standard })
    }
}

struct Near {
    name: String,
    is_misspelling: bool,
}
