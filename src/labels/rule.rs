//! One rule of the file contexts: a pattern for paths, and their label.

use std::sync::OnceLock;

use regex_lite::{Regex, RegexBuilder};

use crate::text;

const MAX_MATCHER_SIZE: usize = 64 << 10;
const SPECIAL: &[u8] = b".^$?*+|[({";

pub struct Rule {
    /// Every path that matches starts with it.
    pub prefix: Vec<u8>,
    /// `None` if the prefix is the whole path.
    pattern: Option<Pattern>,
    /// Higher wins: rules with no special characters, and then later ones.
    pub rank: (bool, usize),
    pub label: Option<Box<[u8]>>,
}

struct Pattern {
    text: Box<[u8]>,
    compiled: OnceLock<Option<Regex>>,
}

impl Rule {
    /// `position` counts the rules before it.
    pub fn new(pattern: &[u8], label: &[u8], position: usize) -> Self {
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

    /// `path` must start with the prefix.
    pub fn matches(&self, path: &[u8]) -> bool {
        match &self.pattern {
            None => self.prefix.len() == path.len(),
            Some(pattern) => pattern.matches(&one_character_per_byte(path)),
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
            let regex = RegexBuilder::new(&whole).size_limit(MAX_MATCHER_SIZE).build();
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
