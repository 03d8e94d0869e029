//! Whether our updater can take the place of a package's own.

use std::collections::BTreeSet;

use anyhow::{Result, bail, ensure};

use crate::builtins;
use crate::edify::{Expr, Lines};
use crate::host::binary::{self, Binary, Cpu};
use crate::host::output::printable;
use crate::host::reading::{entries, script};
use crate::package::{Entry, FUNCTIONS_FOLDER, Package};
use crate::text;

/// Gives the script, unless the package needs its own update-binary to be what it is.
pub fn script_of(package: &Package, old: Option<&Binary>) -> Result<(Vec<u8>, Expr)> {
    if let Some(installer @ (Binary::Shell | Binary::Aroma)) = old {
        bail!("its update-binary is {installer}, which does more than run the script");
    }
    script::read(package)
}

/// Refuses a script that the updater `new` could not run, in any branch.
pub fn check_calls(
    package: &Package,
    (script, tree): &(Vec<u8>, Expr),
    new: &Binary,
) -> Result<()> {
    let lines = Lines::new(script);
    let (mut judged, mut lacking) = (BTreeSet::new(), Vec::new());
    for call in tree.calls() {
        let (row, count) = (builtins::find(&call.name), call.arguments.len());
        if row.is_some_and(|row| row.accepts(count)) || !judged.insert(&call.name) {
            continue;
        }
        let form = match (row, builtins::supplied_by(package, &call.name)) {
            (Some(_), _) => format!(" with {}", text::count(count, "argument")),
            (None, Some(program)) => {
                check_supplied(&program, new)?;
                continue;
            }
            (None, None) if new.seems_to_link(&call.name) => continue,
            (None, None) => String::new(),
        };
        let name = printable(&text::excerpt(&call.name));
        lacking.push(format!("{name}{form} (line {})", lines.number(call.name_span)));
    }
    ensure!(
        lacking.is_empty(),
        "its script needs what this updater lacks: {}. A package can supply a function of its \
         own as the program {}NAME",
        lacking.join(", "),
        text::show(FUNCTIONS_FOLDER)
    );
    Ok(())
}

fn check_supplied(program: &Entry, updater: &Binary) -> Result<()> {
    program.verify()?;
    let (name, start) = (program.shown_name(), entries::start(program));
    if let Some(fault) = binary::start_fault(&start) {
        bail!("{name:?} cannot start: {fault}");
    }
    if let Some((own, cpu)) = Cpu::of(&start).zip(updater.cpu()) {
        ensure!(own.goes_with(cpu), "{name:?} is for {own}, not {cpu}");
    }
    Ok(())
}
