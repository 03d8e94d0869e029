//! Keeps `docs/functions.md` equal to the table. `EDIFY_BLESS=1 cargo test reference` rewrites it.

use std::fmt::Write;

use super::FAMILIES;

const START: &str = "<!-- Generated from the function table from here on; do not edit. -->\n";

fn tables() -> String {
    let mut page = String::new();
    for (family, rows) in FAMILIES {
        writeln!(
            page,
            "\n## {family}\n\n| Call | Stock | Writes | Effect |\n| --- | --- | --- | --- |"
        )
        .unwrap();
        for row in rows {
            let calls: Vec<_> = row
                .forms
                .iter()
                .map(|form| format!("`{}({})`", row.name, form.parameters))
                .collect();
            let versions = row.forms.iter().map(|form| match form.stock {
                Some((first, last)) if first == last => first.to_string(),
                Some((first, last)) => format!("{first} to {last}"),
                None => "CyanogenMod".into(),
            });
            let (calls, versions) = (calls.join("<br>"), versions.collect::<Vec<_>>().join("<br>"));
            let writes = if row.changes_device { "yes" } else { "" };
            writeln!(page, "| {calls} | {versions} | {writes} | {} |", row.help).unwrap();
        }
    }
    page
}

#[test]
fn the_reference_page_is_current() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/functions.md");
    let page = std::fs::read_to_string(path).unwrap();
    let (introduction, _) = page.split_once(START).unwrap();
    let wanted = format!("{introduction}{START}{}", tables());
    if std::env::var_os("EDIFY_BLESS").is_some() {
        std::fs::write(path, &wanted).unwrap();
    }
    assert!(
        std::fs::read_to_string(path).unwrap() == wanted,
        "run: EDIFY_BLESS=1 cargo test reference"
    );
}
