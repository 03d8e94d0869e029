//! Turns the point where parsing stuck into what the author needs to hear.

use super::grammar::Grammar;
use super::nesting::MAX_NESTING;
use super::tokens;
use super::tree::Span;
use crate::text;

#[derive(Debug, PartialEq, Eq)]
pub struct SyntaxError {
    pub span: Span,
    pub message: String,
    /// Where the fault probably began, and why we think so.
    pub origin: Option<(Span, &'static str)>,
    pub help: Option<&'static str>,
}

impl SyntaxError {
    pub(super) fn of_whole_script(message: String) -> Self {
        Self { span: Span { start: 0, end: 0 }, message, origin: None, help: None }
    }
}

pub(super) struct Stuck<'a> {
    /// The rest of the script.
    pub at: &'a [u8],
    pub wanted: Wanted,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Wanted {
    Expression,
    Closing { sign: &'static str, opened: Span },
    End,
    LessNesting,
    LessScript { memory: usize },
}

pub(super) fn closes_something(rest: &[u8]) -> bool {
    matches!(tokens::any(rest), Ok((_, b")" | b"," | b"then" | b"else" | b"endif")))
}

pub(super) fn explain(grammar: &Grammar<'_>, stuck: &Stuck<'_>) -> SyntaxError {
    let previous = previous_token(grammar, stuck.at);
    let mut error = match (tokens::any(stuck.at), previous) {
        (Ok((rest, token)), _) => unexpected(
            stuck,
            grammar.span(stuck.at, rest),
            &format!("`{}`", text::excerpt(token)),
            previous,
        ),
        (Err(_), Some(last)) if stuck.at.is_empty() => {
            unexpected(stuck, last, "the end of the script", None)
        }
        (Err(_), None) if stuck.at.is_empty() => {
            SyntaxError::of_whole_script("the script has nothing to run".into())
        }
        (Err(_), _) => foreign(grammar, stuck.at),
    };
    // A lost quote turns the code after it into a string, and the next string into code.
    if let Some(string) = previous.filter(|span| grammar.script[span.range()].contains(&b'\n')) {
        error.origin = Some((
            string,
            "a string that starts here runs over several lines; is its closing `\"` missing?",
        ));
        error.help = None;
    }
    error
}

fn unexpected(stuck: &Stuck<'_>, span: Span, found: &str, previous: Option<Span>) -> SyntaxError {
    let starts_anew = tokens::starts_expression(stuck.at);
    let after_previous = |note| previous.filter(|_| starts_anew).map(|span| (span, note));
    let (message, origin) = match stuck.wanted {
        Wanted::Expression => (format!("expected a value or a call, found {found}"), None),
        Wanted::End if starts_anew => (
            format!("expected `;` before {found}"),
            after_previous("the statement that ends here has no `;`"),
        ),
        Wanted::End => (format!("{found} belongs to nothing before it"), None),
        Wanted::Closing { sign: ")", opened } => (
            format!("expected `,` or `)`, found {found}"),
            Some((opened, "this bracket is still open")),
        ),
        Wanted::Closing { sign, opened } => (
            format!("expected `{sign}`{}, found {found}", if starts_anew { " or `;`" } else { "" }),
            after_previous("what ends here has nothing after it")
                .or(Some((opened, "this `if` is still open"))),
        ),
        Wanted::LessNesting => {
            (format!("nesting is deeper than the limit of {MAX_NESTING} levels"), None)
        }
        Wanted::LessScript { memory } => {
            let mib = memory >> 20;
            (
                format!(
                    "the script is too long: up to here it takes all {mib} MiB of memory it may have"
                ),
                None,
            )
        }
    };
    let help = match stuck.wanted {
        Wanted::Closing { sign: "endif", .. } if !starts_anew => {
            Some("every `if` needs its own `endif`, also after `else`")
        }
        _ => None,
    };
    SyntaxError { span, message, origin, help }
}

/// Something that is no token at all.
fn foreign(grammar: &Grammar<'_>, at: &[u8]) -> SyntaxError {
    const STRAIGHT_QUOTES: &str = "strings take plain double quotes: \"";
    let character =
        at[..at.len().min(4)].utf8_chunks().next().and_then(|chunk| chunk.valid().chars().next());
    let (message, help) = match character {
        Some('"') => ("this string is never closed".into(), None),
        Some(quote @ '\u{2018}'..='\u{201f}') => {
            (format!("curly quote {quote} (U+{:04X})", u32::from(quote)), Some(STRAIGHT_QUOTES))
        }
        None if matches!(at, [0x91..=0x94, ..]) => {
            ("curly quote from a Windows code page".into(), Some(STRAIGHT_QUOTES))
        }
        Some('\u{a0}') => ("no-break space (U+00A0)".into(), Some("use a plain space")),
        Some('\u{feff}') => (
            "byte-order mark (U+FEFF) inside the script".into(),
            Some("remove it; it comes from joining files"),
        ),
        Some(sign) if sign.is_ascii_graphic() => {
            let help = match sign {
                '\'' => STRAIGHT_QUOTES,
                '=' => "compare with `==`",
                '&' => "\"and\" is `&&`",
                '|' => "\"or\" is `||`",
                '%' | '$' | '{' | '[' | '`' => {
                    "edify has no variables; is this a placeholder or a line of shell?"
                }
                _ => "put text that has this character in double quotes",
            };
            (format!("unexpected character `{sign}`"), Some(help))
        }
        Some(other) => (format!("unexpected character U+{:04X}", u32::from(other)), None),
        None => (format!("unexpected byte 0x{:02x}", at.first().copied().unwrap_or(0)), None),
    };
    let span = grammar.span(at, at.get(character.map_or(1, char::len_utf8)..).unwrap_or_default());
    SyntaxError { span, message, origin: None, help }
}

/// Only errors need this, so it reads the script again instead of slowing every parse.
fn previous_token(grammar: &Grammar<'_>, at: &[u8]) -> Option<Span> {
    let mut previous = None;
    let mut rest = grammar.blank(&grammar.script[grammar.start..]);
    while rest.len() > at.len() {
        let after = match tokens::any(rest) {
            Ok((after, _)) => after,
            // A string that never ends holds all the rest, and so would each quote inside it.
            Err(_) if rest.starts_with(b"\"") => return None,
            Err(_) => &rest[1..],
        };
        previous = Some(grammar.span(rest, after));
        rest = grammar.blank(after);
    }
    // An earlier error can put this reading out of step with the parser's.
    previous.filter(|_| rest.len() == at.len())
}
