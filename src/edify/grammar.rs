//! From text to a syntax tree.

use std::cell::Cell;

use nom::bytes::complete::tag;
use nom::combinator::opt;
use nom::error::{ErrorKind, ParseError};
use nom::{Finish, IResult, Parser};

use super::diagnosis::{self, Stuck, SyntaxError, Wanted};
use super::nesting::{self, with_stack_for};
use super::tokens;
use super::tree::{Call, Expr, Kind, Link, Operator, Span};
use crate::text;

/// The largest real script seen has 738 kB.
pub const MAX_SCRIPT_SIZE: usize = 16 << 20;

const MAX_ERRORS: usize = 20;
/// What the allocator adds to a small allocation, at most.
const ALLOCATION: usize = 32;

pub struct Parsed {
    /// With errors, only the parts that made sense: fit for checking, never for running.
    pub tree: Option<Expr>,
    /// Never empty when there is no tree.
    pub errors: Vec<SyntaxError>,
    /// The deepest level, for [`with_stack_for`].
    pub nesting: u32,
}

#[cfg(any(test, fuzzing, feature = "host"))]
pub fn parse(script: &[u8]) -> Parsed {
    parse_within(script, usize::MAX)
}

/// Gives up once the tree takes about `memory` bytes. It can be over 30 times as large as its text.
pub fn parse_within(script: &[u8], memory: usize) -> Parsed {
    let refuse = |message| Parsed {
        tree: None,
        errors: vec![SyntaxError::of_whole_script(message)],
        nesting: 0,
    };
    if script.len() > MAX_SCRIPT_SIZE {
        return refuse(format!(
            "the script has {} bytes; the limit is {MAX_SCRIPT_SIZE}",
            script.len()
        ));
    }
    let body = match text::plain(script) {
        Ok(body) => body,
        Err(error) => return refuse(format!("the script cannot be read: {error}")),
    };
    let mark = script.len() - body.len();
    let (script, cut) = text::split_once(script, 0).unwrap_or((script, b""));
    if cut.iter().any(u8::is_ascii_graphic) {
        if text::content_lines(&script[mark..]).next().is_none() {
            return refuse("a NUL byte ends the script before it has anything to run".into());
        }
        log::warn!("a NUL byte ends the script; the {} bytes after it are ignored", cut.len());
    }
    let line_end = text::line_end(script);
    let grammar = |levels| Grammar {
        script,
        start: mark,
        line_end,
        levels_left: Cell::new(levels),
        memory,
        memory_used: Cell::new(0),
    };
    match nesting::measure(&script[mark..], line_end) {
        Ok(levels) => with_stack_for(levels, || grammar(levels).script()),
        Err(at) => {
            let error = diagnosis::explain(&grammar(0), &Stuck { at, wanted: Wanted::LessNesting });
            Parsed { tree: None, errors: vec![error], nesting: 0 }
        }
    }
}

pub(super) struct Grammar<'a> {
    pub script: &'a [u8],
    /// Past any byte-order mark.
    pub start: usize,
    line_end: u8,
    /// Only a reading that an error has put out of step can run out.
    levels_left: Cell<u32>,
    memory: usize,
    memory_used: Cell<usize>,
}

/// Every rule starts at a token, and leaves its rest just past the last one that it took.
type Rule<'a, T> = IResult<&'a [u8], T, Stuck<'a>>;

impl<'a> ParseError<&'a [u8]> for Stuck<'a> {
    fn from_error_kind(at: &'a [u8], _: ErrorKind) -> Self {
        Self { at, wanted: Wanted::Expression }
    }

    fn append(_: &'a [u8], _: ErrorKind, inner: Self) -> Self {
        inner
    }
}

fn stuck<T>(at: &[u8], wanted: Wanted) -> Rule<'_, T> {
    Err(nom::Err::Failure(Stuck { at, wanted }))
}

fn binding(operator: Operator) -> u8 {
    match operator {
        Operator::Sequence => 0,
        Operator::Or => 1,
        Operator::And => 2,
        Operator::Equal | Operator::NotEqual => 3,
        Operator::Concat => 4,
    }
}

impl<'a> Grammar<'a> {
    fn script(&self) -> Parsed {
        let (mut links, mut errors) = (Vec::new(), Vec::new());
        let mut input = self.blank(&self.script[self.start..]);
        loop {
            let failure = match self.links(input, 0, &mut links).finish() {
                Ok((rest, ())) if self.blank(rest).is_empty() => break,
                Ok((rest, ())) => Stuck { at: self.blank(rest), wanted: Wanted::End },
                Err(failure) => failure,
            };
            let is_past_limit =
                matches!(failure.wanted, Wanted::LessNesting | Wanted::LessScript { .. });
            // After an error inside a bracket or `if`, their ends look stray.
            let follows_on = is_past_limit || diagnosis::closes_something(failure.at);
            if errors.is_empty() || !follows_on {
                errors.push(diagnosis::explain(self, &failure));
            }
            input = self.next_statement(&failure);
            if input.is_empty() || errors.len() == MAX_ERRORS || is_past_limit {
                break;
            }
        }
        Parsed { tree: chain(links), errors, nesting: self.levels_left.get() }
    }

    /// Where to look for further errors: after the next line that ends with `;`.
    fn next_statement(&self, failure: &Stuck<'a>) -> &'a [u8] {
        let mut rest = failure.at;
        for line in failure.at.split_inclusive(|&byte| byte == self.line_end) {
            rest = &rest[line.len()..];
            if line.trim_ascii_end().ends_with(b";") {
                break;
            }
        }
        self.blank(rest)
    }

    fn expression(&self, input: &'a [u8], loosest: u8) -> Rule<'a, Expr> {
        let (rest, first) = self.negation(input)?;
        if self.operator(rest, loosest).is_none() {
            return Ok((rest, first));
        }
        let mut links = vec![Link { operator: Operator::Sequence, operand: first }];
        let (rest, ()) = self.more_links(rest, loosest, &mut links)?;
        self.charge(input, 0)?;
        chain(links).map_or_else(|| stuck(input, Wanted::Expression), |expr| Ok((rest, expr)))
    }

    fn links(&self, input: &'a [u8], loosest: u8, links: &mut Vec<Link>) -> Rule<'a, ()> {
        let (rest, operand) = self.negation(input)?;
        links.push(Link { operator: Operator::Sequence, operand });
        self.more_links(rest, loosest, links)
    }

    /// Precedence climbing. What would be a tree leaning left is one flat list.
    fn more_links(&self, mut input: &'a [u8], loosest: u8, links: &mut Vec<Link>) -> Rule<'a, ()> {
        while let Some((after, operator)) = self.operator(input, loosest) {
            input = after;
            let next = self.blank(after);
            if operator != Operator::Sequence || tokens::starts_expression(next) {
                let (rest, operand) = self.expression(next, binding(operator) + 1)?;
                links.push(Link { operator, operand });
                input = rest;
            }
        }
        Ok((input, ()))
    }

    fn operator(&self, input: &'a [u8], loosest: u8) -> Option<(&'a [u8], Operator)> {
        tokens::operator(self.blank(input))
            .ok()
            .filter(|&(_, operator)| binding(operator) >= loosest)
    }

    fn negation(&self, input: &'a [u8]) -> Rule<'a, Expr> {
        let (mut rest, mut count) = (input, 0);
        while let [b'!', after @ ..] = rest
            && !after.starts_with(b"=")
        {
            (rest, count) = (self.blank(after), count + 1);
        }
        let (rest, operand) = self.operand(rest)?;
        if count == 0 {
            return Ok((rest, operand));
        }
        self.node(input, rest, Kind::Not { count, operand: Box::new(operand) })
    }

    fn operand(&self, input: &'a [u8]) -> Rule<'a, Expr> {
        let (rest, kind) = if let Ok((after, text)) = tokens::literal(input) {
            match self.blank(after) {
                bracket @ [b'(', ..] => {
                    let (rest, arguments) = self.nested(bracket, Self::arguments)?;
                    let call = Call { name: text, name_span: self.span(input, after), arguments };
                    (rest, Kind::Call(Box::new(call)))
                }
                _ => (after, Kind::Literal(text)),
            }
        } else if input.starts_with(b"(") {
            self.nested(input, Self::bracket)?
        } else if tokens::keyword(input, "if").is_ok() {
            self.nested(input, Self::conditional)?
        } else {
            return stuck(input, Wanted::Expression);
        };
        self.node(input, rest, kind)
    }

    fn node(&self, input: &'a [u8], rest: &'a [u8], kind: Kind) -> Rule<'a, Expr> {
        let owned = match &kind {
            Kind::Literal(text) => text.len(),
            Kind::Call(call) => size_of::<Call>() + call.name.len() + ALLOCATION,
            _ => 0,
        };
        self.charge(input, owned)?;
        Ok((rest, Expr { span: self.span(input, rest), kind }))
    }

    /// Accounts for one more node, with `owned` bytes of its own.
    fn charge(&self, input: &'a [u8], owned: usize) -> Rule<'a, ()> {
        self.memory_used.update(|used| used + size_of::<Link>() + ALLOCATION + owned);
        if self.memory_used.get() > self.memory {
            return stuck(input, Wanted::LessScript { memory: self.memory });
        }
        Ok((input, ()))
    }

    fn nested<T>(&self, input: &'a [u8], rule: fn(&Self, &'a [u8]) -> Rule<'a, T>) -> Rule<'a, T> {
        if self.levels_left.get() == 0 {
            return stuck(input, Wanted::LessNesting);
        }
        self.levels_left.update(|left| left - 1);
        let result = rule(self, input);
        self.levels_left.update(|left| left + 1);
        result
    }

    fn bracket(&self, input: &'a [u8]) -> Rule<'a, Kind> {
        let (rest, _) = tag("(").parse(input)?;
        let (rest, inner) = self.expression(self.blank(rest), 0)?;
        let (rest, ()) = self.closing_bracket(rest, input)?;
        Ok((rest, inner.kind))
    }

    fn arguments(&self, input: &'a [u8]) -> Rule<'a, Box<[Expr]>> {
        let (mut rest, _) = tag("(").parse(input)?;
        let mut arguments = Vec::new();
        // The first argument may be left out, even before a comma.
        let mut more = !matches!(self.blank(rest), [b',' | b')', ..]);
        loop {
            if more {
                let (after, argument) = self.expression(self.blank(rest), 0)?;
                arguments.push(argument);
                rest = after;
            }
            let (after, comma) = opt(tag(",")).parse(self.blank(rest))?;
            (rest, more) = (after, comma.is_some());
            if !more {
                let (rest, ()) = self.closing_bracket(rest, input)?;
                return Ok((rest, arguments.into()));
            }
        }
    }

    fn closing_bracket(&self, input: &'a [u8], opening: &'a [u8]) -> Rule<'a, ()> {
        match self.blank(input) {
            [b')', rest @ ..] => Ok((rest, ())),
            other => stuck(
                other,
                Wanted::Closing { sign: ")", opened: self.span(opening, &opening[1..]) },
            ),
        }
    }

    fn conditional(&self, input: &'a [u8]) -> Rule<'a, Kind> {
        let opened = self.span(input, &input["if".len()..]);
        let keyword = |rest: &'a [u8], sign| {
            tokens::keyword(self.blank(rest), sign)
                .or_else(|_| stuck(self.blank(rest), Wanted::Closing { sign, opened }))
        };
        let (mut rest, mut parts) = (input, Vec::new());
        for sign in ["if", "then", "else"] {
            let after = match keyword(rest, sign) {
                Err(_) if sign == "else" => break,
                found => found?.0,
            };
            let (after, part) = self.expression(self.blank(after), 0)?;
            parts.push(part);
            rest = after;
        }
        Ok((keyword(rest, "endif")?.0, Kind::If(parts.into())))
    }

    pub fn blank(&self, input: &'a [u8]) -> &'a [u8] {
        tokens::blank(input, self.line_end)
    }

    /// From the start of one rest of the script to the start of another.
    pub fn span(&self, from: &[u8], to: &[u8]) -> Span {
        Span {
            start: (self.script.len() - from.len()) as u32,
            end: (self.script.len() - to.len()) as u32,
        }
    }
}

fn chain(mut links: Vec<Link>) -> Option<Expr> {
    if links.len() < 2 {
        return links.pop().map(|link| link.operand);
    }
    let span =
        Span { start: links.first()?.operand.span.start, end: links.last()?.operand.span.end };
    Some(Expr { span, kind: Kind::Chain(links.into()) })
}
