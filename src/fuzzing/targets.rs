//! The fuzz targets, by name.

use super::entries;

/// Gives `None` for refused input, and panics if something that must always hold does not.
type Entry = fn(&[u8]) -> Option<()>;

/// The first byte of an input picks one of the target's parsers.
pub const TARGETS: &[(&str, &[Entry])] = &[
    ("edify", &[entries::script]),
    ("zip", &[entries::zip]),
    ("block-map", &[entries::block_map, entries::fstab]),
    ("transfer-list", &[entries::transfer_list, entries::journal_record]),
    ("bsdiff", &[entries::patch, entries::retouch]),
    ("imgdiff", &[entries::patch]),
    ("properties", &[entries::property_area, entries::property_index, entries::file_contexts]),
    ("super", &[entries::super_metadata]),
    ("signature", &[entries::signature]),
    ("keys", &[entries::keys]),
    ("verity", &[entries::verity]),
];

/// Runs the parser of a target, and tells whether it accepted the input.
pub fn run(target: &str, input: &[u8]) -> bool {
    let Some((_, entries)) = TARGETS.iter().find(|(name, _)| *name == target) else {
        panic!("there is no fuzz target \"{target}\"")
    };
    let Some((&choice, input)) = input.split_first() else { return false };
    entries[usize::from(choice) % entries.len()](input).is_some()
}
