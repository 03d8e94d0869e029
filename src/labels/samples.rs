//! Writes compiled file contexts, for tests and fuzzers.

use super::compiled::MAGIC;

/// `rules` are patterns with their labels. What PCRE would have compiled is filler.
pub fn compiled(version: u32, pcre_version: &str, rules: &[(&str, &str)]) -> Vec<u8> {
    let number = |number: usize| (number as u32).to_le_bytes().to_vec();
    let counted = |text: &str| [number(text.len()), text.into()].concat();
    let since = |first: u32, field: Vec<u8>| if version >= first { field } else { Vec::new() };
    let mut fields = vec![
        MAGIC.to_vec(),
        number(version as usize),
        since(2, counted(pcre_version)),
        since(5, counted("8-8-el")),
        [number(1), counted("/system"), vec![0]].concat(),
        number(rules.len()),
    ];
    for (pattern, label) in rules {
        fields.extend([counted(&format!("{label}\0")), counted(&format!("{pattern}\0"))]);
        fields.extend([number(0), vec![0xff; 4], number(1), since(4, number(1))]);
        fields.push(counted("compiled pattern"));
        fields.extend(pcre_version.starts_with("8.").then(|| counted("study data")));
    }
    fields.concat()
}
