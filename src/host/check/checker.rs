//! The walk over a script's calls.

use std::collections::{BTreeMap, BTreeSet};

use super::findings::{Finding, Findings, Severity, Text};
use super::generations::Generations;
use crate::builtins;
use crate::host::binary::{Binary, Cpu};
use crate::host::output;
use crate::host::reading::script::{OnFailure, Runs, Site};
use crate::package::Package;
use crate::text;

pub struct Checker<'a> {
    pub script: &'a Text<'a>,
    pub package: &'a Package,
    pub updater: Option<&'a Binary>,
    pub findings: &'a mut Findings,
    pub learned: &'a mut Learned,
    /// The sum of the bar's shares so far.
    pub progress: f64,
    /// How many similar names have been looked for.
    pub suggestions: usize,
    /// The folders and the block updates that have been checked, so that a repeat costs nothing.
    pub folders: BTreeSet<(Vec<u8>, Severity)>,
    pub updates: BTreeSet<[Box<[u8]>; 3]>,
    /// Whether the updater has each name that was looked for in it.
    pub linked: BTreeMap<Vec<u8>, bool>,
}

#[derive(Default)]
pub struct Learned {
    pub generations: Generations,
    pub cache_needed: u64,
    /// Of the programs in block images.
    pub cpus: Vec<Cpu>,
}

impl<'a> Checker<'a> {
    pub fn new(
        script: &'a Text<'a>,
        package: &'a Package,
        updater: Option<&'a Binary>,
        findings: &'a mut Findings,
        learned: &'a mut Learned,
    ) -> Self {
        let (progress, suggestions, folders, updates, linked) = Default::default();
        Self {
            script,
            package,
            updater,
            findings,
            learned,
            progress,
            suggestions,
            folders,
            updates,
            linked,
        }
    }

    /// A bare script has no entries to be held against.
    pub fn check(&mut self, site: &Site<'_>, has_entries: bool) {
        let Some(row) = builtins::find(&site.call.name) else {
            self.learned.generations.rule_out(&format!("`{}`", text::excerpt(&site.call.name)));
            return self.check_unknown(site);
        };
        self.learned.generations.limit_by_call(site, row);
        let count = site.arguments().len();
        if !row.accepts(count) {
            let message =
                format!("`{}` cannot take {}", row.name, output::count(count, "argument"));
            let finding = Finding::new(Self::if_reached(site), "argument-count", message);
            let place = self.script.at(site.call.name_span);
            return self.findings.add(finding.at(place).help(format!("write {}", row.usage())));
        }
        self.check_arguments(site);
        if has_entries {
            self.check_entries(site);
        }
    }

    /// Adds a finding that points at an argument.
    pub fn add(&mut self, site: &Site<'_>, index: usize, finding: Finding) {
        self.findings.add(finding.at(self.script.at(site.arguments()[index].span)));
    }

    /// For something that aborts the script.
    pub fn if_reached(site: &Site<'_>) -> Severity {
        if site.runs == Runs::Never { Severity::Warning } else { Severity::Error }
    }

    /// For something that makes a call false, which the script may be ready for.
    pub fn if_it_matters(site: &Site<'_>) -> Severity {
        if site.on_failure == OnFailure::Handles {
            Severity::Warning
        } else {
            Self::if_reached(site)
        }
    }

    pub fn is_ours(&self) -> bool {
        matches!(self.updater, Some(Binary::Ours { .. }))
    }

    pub fn has_foreign_updater(&self) -> bool {
        matches!(self.updater, Some(Binary::Elf { .. }))
    }
}
