//! What can be known of a script without running it.

use std::borrow::Cow;

use anyhow::{Context, Result, bail};

use super::Scriptless;
use crate::edify::{self, Call, Expr, Kind, Lines, Link, MAX_SCRIPT_SIZE, Operator};
use crate::host::output::printable;
use crate::package::{Package, SCRIPT_ENTRY};
use crate::text;

/// Generators nest `concat` twice. The cap keeps the work linear.
const MAX_FOLDING_DEPTH: u32 = 8;

/// What a script does when a call gives false.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnFailure {
    Ignores,
    Aborts,
    /// It tests the result and goes on another way.
    Handles,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Runs {
    Always,
    Perhaps,
    /// A constant condition rules it out.
    Never,
}

/// A call, and what surrounds it.
#[derive(Clone, Copy)]
pub struct Site<'a> {
    pub call: &'a Call,
    pub on_failure: OnFailure,
    pub runs: Runs,
}

impl<'a> Site<'a> {
    pub fn name(&self) -> &'a str {
        str::from_utf8(&self.call.name).unwrap_or_default()
    }

    pub fn arguments(&self) -> &'a [Expr] {
        &self.call.arguments
    }

    /// An argument, if it is constant.
    pub fn text(&self, index: usize) -> Option<Cow<'a, [u8]>> {
        constant(self.arguments().get(index)?)
    }

    /// The package entry that an argument is the blob of.
    pub fn blob(&self, index: usize) -> Option<Cow<'a, [u8]>> {
        match self.arguments().get(index)?.arguments_of("package_extract_file")? {
            [entry] => constant(entry),
            _ => None,
        }
    }
}

/// An expression, or the start of a chain. With it, a chain reads as the binary tree that it means.
#[derive(Clone, Copy)]
pub enum Part<'a> {
    Single(&'a Expr),
    /// The links before the last, its operator, and its operand.
    Operation(&'a [Link], Operator, &'a Expr),
}

impl<'a> Part<'a> {
    pub fn of(expr: &'a Expr) -> Self {
        match &expr.kind {
            Kind::Chain(links) => Self::of_links(links),
            _ => Self::Single(expr),
        }
    }

    pub fn of_links(links: &'a [Link]) -> Self {
        match links {
            [only] => Self::of(&only.operand),
            [before @ .., last] => Self::Operation(before, last.operator, &last.operand),
            [] => unreachable!("a chain has two links or more"),
        }
    }

    pub fn constant(self) -> Option<Cow<'a, [u8]>> {
        fold(self, MAX_FOLDING_DEPTH)
    }
}

/// The text and the tree of a package's script, which must be there and have no syntax error.
pub fn read(package: &Package) -> Result<(Vec<u8>, Expr)> {
    let Ok(entry) = package.entry(SCRIPT_ENTRY) else {
        match Scriptless::of(package) {
            Some(kind) => bail!(kind.to_string()),
            None => bail!("it has no {}; `ota check` may say why", text::show(SCRIPT_ENTRY)),
        }
    };
    let script = entry.read(MAX_SCRIPT_SIZE)?;
    let parsed = edify::parse(&script);
    if let Some(error) = parsed.errors.first() {
        let (line, problem) = (Lines::new(&script).number(error.span), printable(&error.message));
        bail!("line {line} of its script is not edify: {problem}; `ota check` says more");
    }
    let tree = parsed.tree.context("its script is empty")?;
    Ok((script, tree))
}

/// Every call, in source order.
pub fn sites(tree: &Expr) -> Vec<Site<'_>> {
    let mut sites = Vec::new();
    let mut pending = vec![(Part::of(tree), OnFailure::Ignores, Runs::Always)];
    while let Some((part, on_failure, runs)) = pending.pop() {
        let first_child = pending.len();
        match part {
            Part::Operation(left, operator, right) => {
                let left = Part::of_links(left);
                let (of_left, right_runs) = match operator {
                    Operator::Sequence => (OnFailure::Ignores, runs),
                    Operator::Or if aborts(right) => (OnFailure::Aborts, taken(left, false)),
                    Operator::Or => (OnFailure::Handles, taken(left, false)),
                    Operator::And if on_failure == OnFailure::Aborts => {
                        (on_failure, taken(left, true))
                    }
                    Operator::And => (OnFailure::Handles, taken(left, true)),
                    _ => (on_failure, runs),
                };
                pending.extend([
                    (left, of_left, runs),
                    (Part::of(right), on_failure, runs.max(right_runs)),
                ]);
            }
            Part::Single(expr) => {
                if let Kind::Call(call) = &expr.kind {
                    sites.push(Site { call, on_failure, runs });
                }
                if let Some((condition, then, otherwise)) = branches(expr) {
                    let tested = if otherwise.is_some_and(aborts) {
                        OnFailure::Aborts
                    } else {
                        OnFailure::Handles
                    };
                    let branch = |expr, when| {
                        (Part::of(expr), on_failure, runs.max(taken(Part::of(condition), when)))
                    };
                    pending.extend([(Part::of(condition), tested, runs), branch(then, true)]);
                    pending.extend(otherwise.map(|expr| branch(expr, false)));
                } else {
                    let on_failure = match expr.kind {
                        Kind::Not { .. } => OnFailure::Handles,
                        _ if expr.arguments_of("assert").is_some() => OnFailure::Aborts,
                        _ => on_failure,
                    };
                    pending
                        .extend(expr.children().map(|child| (Part::of(child), on_failure, runs)));
                }
            }
        }
        pending[first_child..].reverse();
    }
    sites
}

/// Whether something runs that needs `condition` to be `when`.
fn taken(condition: Part<'_>, when: bool) -> Runs {
    match condition.constant() {
        None => Runs::Perhaps,
        Some(value) if value.is_empty() == when => Runs::Never,
        Some(_) => Runs::Always,
    }
}

/// The condition and the branches of an `if` or an `ifelse`.
pub fn branches(expr: &Expr) -> Option<(&Expr, &Expr, Option<&Expr>)> {
    let parts = match &expr.kind {
        Kind::If(parts) => parts,
        _ => expr.arguments_of("ifelse")?,
    };
    match parts {
        [condition, then] => Some((condition, then, None)),
        [condition, then, otherwise] => Some((condition, then, Some(otherwise))),
        _ => None,
    }
}

/// Whether it is a call of `abort`, or a sequence with one among its statements.
pub fn aborts(expr: &Expr) -> bool {
    let is_abort = |expr: &Expr| expr.arguments_of("abort").is_some();
    match &expr.kind {
        Kind::Chain(links) => {
            links.iter().any(|link| link.operator == Operator::Sequence && is_abort(&link.operand))
        }
        _ => is_abort(expr),
    }
}

/// The value of literals and of their concatenation, on a device without A/B slots.
pub fn constant(expr: &Expr) -> Option<Cow<'_, [u8]>> {
    Part::of(expr).constant()
}

fn fold(part: Part<'_>, depth: u32) -> Option<Cow<'_, [u8]>> {
    let pieces: Vec<&Expr> = match part {
        Part::Single(expr) => match &expr.kind {
            Kind::Literal(text) => return Some(Cow::Borrowed(text)),
            Kind::Call(call) if matches!(&*call.name, b"concat" | b"add_slot_suffix") => {
                call.arguments.iter().collect()
            }
            _ => return None,
        },
        Part::Operation(before, Operator::Concat, last)
            if before[1..].iter().rev().all(|link| link.operator == Operator::Concat) =>
        {
            before.iter().map(|link| &link.operand).chain([last]).collect()
        }
        Part::Operation(..) => return None,
    };
    let mut text = Vec::new();
    for piece in pieces {
        text.extend_from_slice(&fold(Part::of(piece), depth.checked_sub(1)?)?);
    }
    Some(text.into())
}
