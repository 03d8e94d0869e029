//! Whether our updater can take the place of a package's own.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, bail, ensure};

use crate::builtins;
use crate::edify::Lines;
use crate::host::binary::{self, Binary, Cpu};
use crate::host::output::printable;
use crate::host::reading::script;
use crate::package::{Entry, FUNCTIONS_FOLDER, Package};
use crate::text;

/// Gives the functions that the script calls and the package supplies.
pub fn check(package: &Package, old: Option<&Binary>) -> Result<Vec<Entry>> {
    if let Some(installer @ (Binary::Shell | Binary::Aroma)) = old {
        bail!("its update-binary is {installer}, which does more than run the script");
    }
    let (script, tree) = script::read(package)?;
    let lines = Lines::new(&script);
    let mut supplied = BTreeMap::new();
    let (mut named, mut lacking) = (BTreeSet::new(), Vec::new());
    for call in tree.calls() {
        let count = call.arguments.len();
        let form = match builtins::find(&call.name) {
            Some(row) if row.accepts(count) => continue,
            Some(_) => format!(" with {}", text::count(count, "argument")),
            None => match builtins::supplied_by(package, &call.name) {
                Some(entry) => {
                    supplied.insert(&call.name, entry);
                    continue;
                }
                None => String::new(),
            },
        };
        if named.insert(&call.name) {
            let name = printable(&text::excerpt(&call.name));
            lacking.push(format!("{name}{form} (line {})", lines.number(call.name_span)));
        }
    }
    ensure!(
        lacking.is_empty(),
        "its script needs what this updater lacks: {}. A package can supply a function of its \
         own as the program {}NAME",
        lacking.join(", "),
        text::show(FUNCTIONS_FOLDER)
    );
    Ok(supplied.into_values().collect())
}

/// Refuses a supplied function that cannot run on the same device as an updater for `cpu`.
pub fn check_functions(supplied: &[Entry], cpu: Cpu) -> Result<()> {
    for entry in supplied {
        let (name, content) = (entry.shown_name(), entry.read(binary::MAX_SIZE)?);
        match Cpu::of(&content) {
            Some(own) => {
                ensure!(own.runs(cpu) || cpu.runs(own), "{name:?} is for {own}, not {cpu}")
            }
            None => ensure!(content.starts_with(b"#!"), "{name:?} is neither ELF nor a #! script"),
        }
    }
    Ok(())
}
