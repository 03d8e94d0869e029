//! The zips that get mistaken for a package with an edify script.

use std::fmt;

use crate::package::{Package, SCRIPT_ENTRY};

pub const MISC_INFO: &str = "META/misc_info.txt";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scriptless {
    /// It has a script in the language of Android 1.
    Amend,
    Ab,
    TargetFiles,
}

impl Scriptless {
    /// `None` if the zip has an edify script, or is of no known kind.
    pub fn of(zip: &Package) -> Option<Self> {
        let marks = [
            ("META-INF/com/google/android/update-script", Self::Amend),
            ("payload.bin", Self::Ab),
            (MISC_INFO, Self::TargetFiles),
        ];
        let (_, kind) = marks.into_iter().find(|(name, _)| zip.entry(name.as_bytes()).is_ok())?;
        zip.entry(SCRIPT_ENTRY).is_err().then_some(kind)
    }
}

impl fmt::Display for Scriptless {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Amend => "it has only an update-script, in the amend language of Android 1",
            Self::Ab => "it is an A/B package, which has a payload.bin and no script",
            Self::TargetFiles => "it is a target-files zip, of which `ota pack` makes a package",
        })
    }
}
