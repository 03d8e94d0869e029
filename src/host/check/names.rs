//! Functions that this updater does not have.

use super::checker::Checker;
use super::findings::{Finding, Severity};
use crate::builtins;
use crate::host::reading::script::Site;
use crate::package::FUNCTIONS_FOLDER;
use crate::text;

/// No function has a name anywhere near this long, and comparing names is quadratic.
const LONGEST_COMPARED: usize = 64;

impl Checker<'_> {
    pub(super) fn check_unknown(&mut self, site: &Site<'_>) {
        let name = text::excerpt(&site.call.name);
        let is_ours = self.is_ours();
        let entry = [FUNCTIONS_FOLDER, &site.call.name].concat();
        let finding = if builtins::supplied_by(self.package, &site.call.name).is_some() {
            if !self.has_foreign_updater() {
                return;
            }
            Finding::warning(
                "vendor-function",
                format!("the package supplies `{name}`, but its updater does not look there"),
            )
            .help("`ota refit` puts in the updater that does")
        } else {
            let near = self.nearest(&name);
            let is_misspelt = near.as_ref().is_some_and(|near| near.is_misspelling);
            let severity = if is_ours || is_misspelt { Severity::Error } else { Severity::Warning };
            let supply = format!("supply it as the executable {}", text::excerpt(&entry));
            let (code, help) = match near {
                Some(near) if is_misspelt => {
                    ("unknown-function", format!("did you mean `{}`?", near.name))
                }
                Some(near) => (
                    "vendor-function",
                    format!("did you mean `{}`? If it is a vendor's, {supply}", near.name),
                ),
                None if is_ours => ("vendor-function", format!("if it is a vendor's, {supply}")),
                None => (
                    "vendor-function",
                    format!("a vendor's updater may have it; for this updater, {supply}"),
                ),
            };
            Finding::new(severity, code, format!("unknown function `{name}`")).help(help)
        };
        self.findings.add(finding.at(self.script.at(site.call.name_span)));
    }

    fn nearest(&self, name: &str) -> Option<Near> {
        if name.len() > LONGEST_COMPARED {
            return None;
        }
        let standard = builtins::rows().map(|row| (row.name.to_owned(), true));
        let supplied = (self.package.entries(FUNCTIONS_FOLDER).take(LONGEST_COMPARED))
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
