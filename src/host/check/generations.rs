//! Which stock updaters could run a script.

use std::collections::BTreeMap;

use crate::block::{Action, TransferList};
use crate::builtins::{Android, Row};
use crate::host::reading::partitions::BlockUpdate;
use crate::host::reading::script::{Runs, Site};

/// The versions whose updaters differ, times ten.
const VERSIONS: [u8; 16] = [23, 40, 41, 42, 44, 50, 51, 60, 70, 71, 80, 81, 90, 100, 110, 120];
const LAST: u8 = VERSIONS[VERSIONS.len() - 1];
/// The last with MTD, and with patches of single files.
const LAST_OF_THE_OLD: u8 = 71;

/// A bit for each of [`VERSIONS`].
type Set = u16;

/// Each set of versions that something in the package demands, with the first such thing.
#[derive(Default)]
pub struct Generations(BTreeMap<Set, String>);

impl Generations {
    pub fn limit_by_call(&mut self, site: &Site<'_>, row: &Row) {
        let (name, count) = (row.name, site.arguments().len());
        // Names are looked up when the script is read, and counts only when a call runs.
        let known = |version| {
            row.forms.iter().any(|form| {
                form.stock.is_some_and(|(first, last)| (first..=last).contains(&version))
            })
        };
        self.limit(known, || format!("`{name}`"));
        if site.runs == Runs::Never || !row.accepts(count) {
            return;
        }
        self.limit(
            |version| row.is_stock(version, count),
            || format!("`{name}` with {count} arguments"),
        );
        let starts = |index, start: &str| {
            site.text(index).is_some_and(|text| text.starts_with(start.as_bytes()))
        };
        match name {
            "mount" | "format" if starts(1, "MTD") => self.between(0, LAST_OF_THE_OLD, "MTD"),
            "format" if starts(0, "f2fs") => self.between(50, LAST, "formatting f2fs"),
            "format" if starts(0, "ext2") || starts(0, "ext3") => {
                self.rule_out("formatting ext2 or ext3")
            }
            "apply_patch"
                if site.text(0).is_some() && !starts(0, "EMMC:") && !starts(1, "EMMC:") =>
            {
                self.between(0, LAST_OF_THE_OLD, "patching a file or MTD");
            }
            "write_raw_image" if site.blob(0).is_some() => {
                self.between(40, LAST, "`write_raw_image` with a blob")
            }
            _ => {}
        }
    }

    pub fn limit_by_list(&mut self, list: &TransferList, update: &BlockUpdate, text: &[u8]) {
        let (first, last) = [(50, LAST_OF_THE_OLD), (51, LAST_OF_THE_OLD), (60, LAST), (70, LAST)]
            [list.version as usize - 1];
        self.between(first, last, &format!("transfer list version {}", list.version));
        if list.commands.iter().any(|command| matches!(command.action, Action::HashTree(_))) {
            self.between(100, LAST, "`compute_hash_tree`");
        }
        if update.new_data.name.ends_with(b".br") {
            self.between(81, LAST, "brotli");
        }
        for (applies, what) in [
            (update.new_data.name.ends_with(b".xz"), "xz"),
            (
                !update.patch_data.is_stored() && update.patch_data.size() > 0,
                "patch data that the zip compresses",
            ),
            (text.contains(&b'\r'), "CRLF in a transfer list"),
        ] {
            if applies {
                self.rule_out(what);
            }
        }
    }

    pub fn between(&mut self, first: u8, last: u8, what: &str) {
        self.limit(|version| (first..=last).contains(&version.0), || what.into());
    }

    pub fn rule_out(&mut self, what: &str) {
        self.limit(|_| false, || what.into());
    }

    fn limit(&mut self, allows: impl Fn(Android) -> bool, what: impl FnOnce() -> String) {
        let allowed = VERSIONS.iter().enumerate().filter(|&(_, &version)| allows(Android(version)));
        self.0.entry(allowed.fold(0, |set, (bit, _)| set | 1 << bit)).or_insert_with(what);
    }

    pub fn names(&self) -> Vec<String> {
        names(self.0.keys().fold(Set::MAX, |all, set| all & set))
    }

    /// Such as "5.0 to 7.1", or "none" and why.
    pub fn describe(&self) -> String {
        if !self.names().is_empty() {
            return span(&self.names());
        }
        if let Some(what) = self.0.get(&0) {
            return format!("none from 2.3 to 12 takes {what}");
        }
        // The one that starts latest, and the one that ends earliest.
        let late = self.0.iter().max_by_key(|(set, _)| set.trailing_zeros());
        let early = self.0.iter().max_by_key(|(set, _)| set.leading_zeros());
        let demands = early
            .into_iter()
            .chain(late)
            .map(|(&set, what)| format!("{what} needs {}", span(&names(set))));
        format!("none, since {}", demands.collect::<Vec<_>>().join(" and "))
    }
}

fn names(set: Set) -> Vec<String> {
    let included = VERSIONS.iter().enumerate().filter(|(bit, _)| set >> bit & 1 == 1);
    included.map(|(_, &version)| Android(version).to_string()).collect()
}

fn span(names: &[String]) -> String {
    match names {
        [first, .., last] => format!("{first} to {last}"),
        _ => names.concat(),
    }
}
