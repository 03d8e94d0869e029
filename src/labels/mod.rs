//! SELinux labels for paths, from the recovery's file contexts.

mod compiled;
mod rule;
#[cfg(all(test, feature = "host"))]
pub mod samples;
#[cfg(all(test, feature = "host"))]
mod tests;

use std::cmp::Reverse;
use std::path::{Path, PathBuf};

use crate::device::Device;
use crate::text;
use rule::Rule;

/// The first set that has any rule is used. Within one, later files override earlier ones.
const FILE_SETS: [&[&str]; 3] = [
    &["/file_contexts"],
    &[
        "/plat_file_contexts",
        "/system_ext_file_contexts",
        "/product_file_contexts",
        "/nonplat_file_contexts",
        "/vendor_file_contexts",
        "/odm_file_contexts",
    ],
    &["/file_contexts.bin"],
];
const MAX_FILE_SIZE: usize = 2 << 20;

#[derive(Default)]
pub struct Labels {
    /// Sorted by prefix, so that a lookup tries only the few that can match.
    rules: Vec<Rule>,
}

/// A rule as a file of either form gives it.
struct Entry<'a> {
    pattern: &'a [u8],
    label: &'a [u8],
}

impl Labels {
    /// Never fails: an install goes on unlabelled, and the log says why.
    pub fn load(device: &dyn Device) -> Self {
        let read = |path: &&str| {
            let content = device.read_if_present(Path::new(path), MAX_FILE_SIZE);
            content.inspect_err(|error| log::warn!("{error}")).ok().flatten()
        };
        let mut sets = FILE_SETS.iter().map(|set| Self::parse(set.iter().filter_map(read)));
        sets.find(|labels| !labels.rules.is_empty()).unwrap_or_else(|| {
            log::info!("no file contexts; only the script's own labels are set");
            Self::default()
        })
    }

    /// Each file is text or compiled, whatever its name: custom recoveries have both under either.
    pub fn parse(files: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        let mut rules = Vec::new();
        for file in files {
            let file = file.as_ref();
            let entries = match file.strip_prefix(&compiled::MAGIC) {
                Some(rest) => compiled::entries(rest),
                None => text::plain(file).map(text_entries).map_err(|error| error.to_string()),
            };
            let entries = entries.inspect_err(|error| log::warn!("file contexts ignored: {error}"));
            for Entry { pattern, label } in entries.unwrap_or_default() {
                rules.push(Rule::new(pattern, label, rules.len()));
            }
        }
        rules.sort_unstable_by(|a, b| a.prefix.cmp(&b.prefix));
        Self { rules }
    }

    /// The label for a path, without a final NUL. As in the originals, the file's type plays no part.
    pub fn lookup(&self, path: &Path) -> Option<&[u8]> {
        if self.rules.is_empty() {
            return None;
        }
        let given = path.as_os_str().as_encoded_bytes();
        let tidy: PathBuf = path.components().collect();
        let tidy = tidy.as_os_str().as_encoded_bytes();
        let rule =
            self.best_rule(tidy).or_else(|| (given != tidy).then(|| self.best_rule(given))?);
        rule?.label.as_deref()
    }

    fn best_rule(&self, path: &[u8]) -> Option<&Rule> {
        let mut candidates = Vec::new();
        // These agree with the first `depth` bytes of the path.
        let mut rules = &self.rules[..];
        for depth in 0..=path.len() {
            let (ended, longer) =
                rules.split_at(rules.partition_point(|rule| rule.prefix.len() == depth));
            candidates.extend(ended);
            let Some(&byte) = path.get(depth) else { break };
            rules = &longer[longer.partition_point(|rule| rule.prefix[depth] < byte)..];
            rules = &rules[..rules.partition_point(|rule| rule.prefix[depth] == byte)];
        }
        candidates.sort_unstable_by_key(|rule| Reverse(rule.rank));
        candidates.into_iter().find(|rule| rule.matches(path))
    }
}

fn text_entries(file: &[u8]) -> Vec<Entry<'_>> {
    let entry = |(number, line)| {
        let words: Vec<_> = text::words(line).take_while(|word| !word.starts_with(b"#")).collect();
        match words[..] {
            [pattern, label] | [pattern, [b'-', _], label] if !label.starts_with(b"-") => {
                Some(Entry { pattern, label })
            }
            _ => {
                log::warn!("file contexts line {number} ignored: {}", text::excerpt(line));
                None
            }
        }
    };
    text::content_lines(file).filter_map(entry).collect()
}
