//! SELinux labels for paths, from the recovery's file contexts.

use std::cmp::Reverse;
use std::path::Path;
use std::sync::OnceLock;

use regex_lite::{Regex, RegexBuilder};

use crate::device::Device;
use crate::text;

/// The first set that has any rule is used. Within one, later files override earlier ones.
const FILE_SETS: [&[&str]; 2] = [
    &["/file_contexts"],
    &[
        "/plat_file_contexts",
        "/system_ext_file_contexts",
        "/product_file_contexts",
        "/nonplat_file_contexts",
        "/vendor_file_contexts",
        "/odm_file_contexts",
    ],
];
const MAX_FILE_SIZE: usize = 2 << 20;
const MAX_COMPILED_SIZE: usize = 64 << 10;
const COMPILED_MAGIC: [u8; 4] = 0xf97c_ff8a_u32.to_le_bytes();
const SPECIAL: &[u8] = b".^$?*+|[({";

#[derive(Default)]
pub struct Labels {
    /// Sorted by prefix, so that a lookup tries only the few that can match.
    rules: Vec<Rule>,
}

struct Rule {
    /// Every path that matches starts with it.
    prefix: Vec<u8>,
    /// `None` if the prefix is the whole path.
    pattern: Option<Pattern>,
    /// Higher wins: rules with no special characters, and then later ones.
    rank: (bool, usize),
    label: Option<Box<[u8]>>,
}

struct Pattern {
    text: Box<[u8]>,
    compiled: OnceLock<Option<Regex>>,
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

    pub fn parse(files: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        let mut rules = Vec::new();
        for file in files {
            match text::plain(file.as_ref()) {
                Err(error) => log::warn!("file contexts ignored: {error}"),
                Ok(file) if file.starts_with(&COMPILED_MAGIC) => {
                    log::warn!("file contexts ignored: they are compiled, not text");
                }
                Ok(file) => add_rules(&mut rules, file),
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
        let tidy: std::path::PathBuf = path.components().collect();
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
        let characters = one_character_per_byte(path);
        candidates.into_iter().find(|rule| match &rule.pattern {
            None => rule.prefix.len() == path.len(),
            Some(pattern) => pattern.matches(&characters),
        })
    }
}

fn add_rules(rules: &mut Vec<Rule>, file: &[u8]) {
    for (number, line) in text::content_lines(file) {
        let words: Vec<_> = text::words(line).take_while(|word| !word.starts_with(b"#")).collect();
        match words[..] {
            [pattern, label] | [pattern, [b'-', _], label] if !label.starts_with(b"-") => {
                rules.push(Rule::new(pattern, label, rules.len()));
            }
            _ => log::warn!("file contexts line {number} ignored: {}", text::excerpt(line)),
        }
    }
}

impl Rule {
    fn new(pattern: &[u8], label: &[u8], position: usize) -> Self {
        let (mut prefix, mut rest) = (Vec::new(), pattern);
        loop {
            let (byte, after) = match rest {
                [b'\\', byte, after @ ..] if byte.is_ascii_punctuation() => (byte, after),
                [byte, after @ ..] if *byte != b'\\' && !SPECIAL.contains(byte) => (byte, after),
                _ => break,
            };
            if let [b'?' | b'*' | b'{', ..] = after {
                break;
            }
            prefix.push(*byte);
            rest = after;
        }
        if has_outer_alternatives(rest) {
            prefix.clear();
        }
        Self {
            prefix,
            pattern: (!rest.is_empty())
                .then(|| Pattern { text: pattern.into(), compiled: OnceLock::new() }),
            rank: (!unescaped(rest).any(|byte| SPECIAL.contains(&byte)), position),
            label: (label != b"<<none>>").then(|| label.into()),
        }
    }
}

/// The bytes of a pattern, less each backslash and the byte after it.
fn unescaped(pattern: &[u8]) -> impl Iterator<Item = u8> {
    let mut escaped = false;
    pattern.iter().copied().filter(move |&byte| {
        let was_escaped = escaped;
        escaped = !was_escaped && byte == b'\\';
        !was_escaped && !escaped
    })
}

/// May say yes wrongly, which costs only time.
fn has_outer_alternatives(pattern: &[u8]) -> bool {
    let (mut depth, mut in_class) = (0, false);
    unescaped(pattern).any(|byte| {
        match byte {
            b'[' | b']' => in_class = byte == b'[',
            b'(' if !in_class => depth += 1,
            b')' => depth -= 1,
            _ => {}
        }
        byte == b'|' && depth <= 0
    })
}

impl Pattern {
    fn matches(&self, path: &str) -> bool {
        let compile = || {
            let whole = format!("^(?s:{})$", one_character_per_byte(&self.text));
            let regex = RegexBuilder::new(&whole).size_limit(MAX_COMPILED_SIZE).build();
            let shown = || text::excerpt(&self.text);
            regex.inspect_err(|error| log::warn!("file context {} ignored: {error}", shown())).ok()
        };
        self.compiled.get_or_init(compile).as_ref().is_some_and(|regex| regex.is_match(path))
    }
}

/// Paths and patterns are bytes, but the matcher takes only text.
fn one_character_per_byte(bytes: &[u8]) -> String {
    bytes.iter().copied().map(char::from).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn label(contexts: &str, path: &[u8]) -> String {
        let labels = Labels::parse([contexts]);
        text::show(labels.lookup(text::path(path)).unwrap_or(b"-")).into_owned()
    }

    #[test]
    fn plain_rules_beat_patterns_and_later_rules_beat_earlier_ones() {
        let contexts = "\u{feff}# comment\r\n/.* root\r\n/system/bin/a\\.sh first\n\
            /system/bin/a\\.sh -- script\n/system/bin/.* bin\n/system(/.*)? system # all\n\
            /system/x[0-9]+ -d numbered\n/system/tmp(/.*)? <<none>>\n";
        for (path, expected) in [
            ("/system/bin/a.sh", "script"),
            ("/system/bin/axsh", "system"),
            ("/system/bin/a.sh2", "system"),
            ("/system//bin/./a.sh", "script"),
            ("/system/", "system"),
            ("/systems", "root"),
            ("/system/x12", "numbered"),
            ("/system/x12/y", "system"),
            ("/system/tmp/a", "-"),
            ("relative", "-"),
        ] {
            assert_eq!(label(contexts, path.as_bytes()), expected, "{path}");
        }
    }

    #[test]
    fn the_prefix_of_a_pattern_never_hides_a_match() {
        for (pattern, path) in [
            ("/libs?", "/lib"),
            ("/ab*c", "/ac"),
            ("/ab{0,2}", "/a"),
            ("/a\\.?", "/a"),
            ("/a|/b", "/b"),
            ("/a[(]|/b", "/b"),
            ("/a\\(|/b", "/b"),
            ("/(vendor|system/vendor)/x", "/system/vendor/x"),
            ("/tty\\d", "/tty1"),
            ("/data/.*", "/data/"),
        ] {
            assert_eq!(label(&format!("{pattern} yes"), path.as_bytes()), "yes", "{pattern}");
        }
    }

    #[test]
    fn paths_are_matched_as_bytes() {
        assert_eq!(label("/a... yes", b"/a\xff\n\xfe"), "yes");
        assert_eq!(label("/caf\u{e9}.* yes", "/caf\u{e9}s".as_bytes()), "yes");
    }

    #[test]
    fn a_broken_line_spoils_only_itself() {
        assert_eq!(label("/a.* good\n/a( broken\n/a\n/a --\n/a b c d\n", b"/a"), "good");
    }
}
