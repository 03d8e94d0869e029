//! The table that the interpreter, `ota check` and the reference page all read.

use std::fmt;

use super::{Call, Outcome, Severity};
use super::{
    blocks, control, extraction, files, metadata, mounting, partitions, patching, programs,
    properties, screen,
};

/// The families, in the order of the reference page.
pub const FAMILIES: [(&str, &[Row]); 11] = [
    ("Control", control::ROWS),
    ("Screen and recovery", screen::ROWS),
    ("Properties", properties::ROWS),
    ("Mounting and formatting", mounting::ROWS),
    ("Extraction", extraction::ROWS),
    ("Files", files::ROWS),
    ("Owners, modes and labels", metadata::ROWS),
    ("Programs", programs::ROWS),
    ("Raw partitions and stages", partitions::ROWS),
    ("Patching", patching::ROWS),
    ("Block images and dynamic partitions", blocks::ROWS),
];

pub fn rows() -> impl Iterator<Item = &'static Row> {
    FAMILIES.iter().flat_map(|(_, rows)| *rows)
}

pub fn find(name: &[u8]) -> Option<&'static Row> {
    rows().find(|row| row.name.as_bytes() == name)
}

pub struct Row {
    pub name: &'static str,
    pub forms: &'static [Form],
    pub changes_device: bool,
    #[cfg_attr(not(test), expect(dead_code, reason = "only the reference page shows it"))]
    pub help: &'static str,
    pub(super) run: fn(&mut Call<'_, '_>) -> Outcome,
    /// What a wrong number of arguments leads to.
    pub(super) miscount: Severity,
}

/// One way to call a function.
pub struct Form {
    /// `a, b[, c]` has an optional `c`; `a, b...` has one or more `b`; `a, (b, c)...` has one or more pairs.
    pub parameters: &'static str,
    /// The stock updaters that take it; `None` for an addition of CyanogenMod.
    #[cfg_attr(
        not(any(test, feature = "host")),
        expect(dead_code, reason = "the device takes every form")
    )]
    pub stock: Option<(Android, Android)>,
}

/// An Android version times ten.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Android(pub u8);

/// A form that stock updaters take from version `first` to `last`, both times ten.
pub(super) const fn stock(parameters: &'static str, first: u8, last: u8) -> Form {
    Form { parameters, stock: Some((Android(first), Android(last))) }
}

/// A form that every stock updater from `first` on takes.
pub(super) const fn since(parameters: &'static str, first: u8) -> Form {
    stock(parameters, first, 120)
}

pub(super) const fn always(parameters: &'static str) -> Form {
    since(parameters, 23)
}

pub(super) const fn cyanogenmod(parameters: &'static str) -> Form {
    Form { parameters, stock: None }
}

impl Row {
    pub(super) const fn reading(
        name: &'static str,
        forms: &'static [Form],
        run: fn(&mut Call<'_, '_>) -> Outcome,
        help: &'static str,
    ) -> Self {
        Self { name, forms, changes_device: false, help, run, miscount: Severity::Fatal }
    }

    pub(super) const fn writing(
        name: &'static str,
        forms: &'static [Form],
        run: fn(&mut Call<'_, '_>) -> Outcome,
        help: &'static str,
    ) -> Self {
        Self { changes_device: true, ..Self::reading(name, forms, run, help) }
    }

    /// A wrong number of arguments gives false instead of an abort.
    pub(super) const fn lenient(self, miscount: Severity) -> Self {
        Self { miscount, ..self }
    }

    pub fn accepts(&self, count: usize) -> bool {
        self.forms.iter().any(|form| form.accepts(count))
    }

    /// Whether the stock updater of that version takes this call.
    #[cfg(feature = "host")]
    pub fn is_stock(&self, version: Android, count: usize) -> bool {
        let has = |form: &&Form| {
            form.stock.is_some_and(|(first, last)| (first..=last).contains(&version))
        };
        self.forms.iter().filter(has).any(|form| form.accepts(count))
    }

    /// Such as `sleep(seconds)`; several forms are joined by "or".
    pub fn usage(&self) -> String {
        let forms: Vec<_> =
            self.forms.iter().map(|form| format!("{}({})", self.name, form.parameters)).collect();
        forms.join(" or ")
    }
}

impl Form {
    /// Read from the parameters, so that the two cannot disagree.
    pub fn accepts(&self, count: usize) -> bool {
        let names = |list: &str| {
            list.split(',')
                .filter(|name| name.bytes().any(|byte| byte.is_ascii_lowercase()))
                .count()
        };
        let required = names(self.parameters.split('[').next().unwrap_or_default());
        let step = self.parameters.split_once('(').map_or(1, |(_, group)| names(group));
        match count.checked_sub(required) {
            Some(extra) if self.parameters.contains("...") => extra % step == 0,
            Some(_) => count <= names(self.parameters),
            None => false,
        }
    }
}

impl fmt::Display for Android {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            90.. => write!(formatter, "{}", self.0 / 10),
            tenths => write!(formatter, "{}.{}", tenths / 10, tenths % 10),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn counts(name: &str) -> Vec<usize> {
        (0..9).filter(|&count| find(name.as_bytes()).unwrap().accepts(count)).collect()
    }

    #[test]
    fn counts_follow_the_parameters() {
        assert_eq!(counts("wipe_cache"), [0]);
        assert_eq!(counts("ifelse"), [2, 3]);
        assert_eq!(counts("format"), [2, 3, 4, 5]);
        assert_eq!(counts("set_metadata"), [1, 3, 5, 7]);
        assert_eq!(counts("set_perm"), [4, 5, 6, 7, 8]);
        assert_eq!(counts("delete").len(), 9);
    }
}
