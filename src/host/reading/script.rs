//! What can be known of a script without running it.

use std::borrow::Cow;

use crate::edify::{Call, Expr, Kind, Link, Operator};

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

/// Every call, in source order.
pub fn sites(tree: &Expr) -> Vec<Site<'_>> {
    let mut sites = Vec::new();
    let mut pending = vec![(tree, OnFailure::Ignores, Runs::Always)];
    while let Some((expr, on_failure, runs)) = pending.pop() {
        let first_child = pending.len();
        if let Kind::Call(call) = &expr.kind {
            sites.push(Site { call, on_failure, runs });
        }
        if let Some((condition, then, otherwise)) = branches(expr) {
            let known = constant(condition).map(|value| !value.is_empty());
            let guard = otherwise.is_some_and(aborts);
            let tested = if guard { OnFailure::Aborts } else { OnFailure::Handles };
            pending.push((condition, tested, runs));
            pending.push((then, on_failure, runs.max(taken(known, true))));
            pending.extend(otherwise.map(|expr| (expr, on_failure, runs.max(taken(known, false)))));
        } else if let Kind::Chain(links) = &expr.kind {
            pending.extend(operands(links, on_failure, runs));
        } else {
            let on_failure = match expr.kind {
                Kind::Not { .. } => OnFailure::Handles,
                _ if expr.arguments_of("assert").is_some() => OnFailure::Aborts,
                _ => on_failure,
            };
            pending.extend(expr.children().map(|child| (child, on_failure, runs)));
        }
        pending[first_child..].reverse();
    }
    sites
}

fn taken(condition: Option<bool>, when: bool) -> Runs {
    match condition {
        None => Runs::Perhaps,
        Some(value) if value == when => Runs::Always,
        Some(_) => Runs::Never,
    }
}

fn operands(
    links: &[Link],
    on_failure: OnFailure,
    runs: Runs,
) -> impl Iterator<Item = (&Expr, OnFailure, Runs)> {
    links.iter().enumerate().map(move |(index, link)| {
        let first = || (index == 1).then(|| constant(&links[0].operand)).flatten();
        let first = || first().map(|value| !value.is_empty());
        let runs = runs.max(match link.operator {
            Operator::And => taken(first(), true),
            Operator::Or => taken(first(), false),
            _ => Runs::Always,
        });
        let on_failure = match links.get(index + 1) {
            Some(Link { operator: Operator::Sequence, .. }) => OnFailure::Ignores,
            Some(Link { operator: Operator::Or, operand }) if aborts(operand) => OnFailure::Aborts,
            Some(Link { operator: Operator::Or, .. }) => OnFailure::Handles,
            Some(Link { operator: Operator::And, .. }) if on_failure == OnFailure::Ignores => {
                OnFailure::Handles
            }
            _ => on_failure,
        };
        (&link.operand, on_failure, runs)
    })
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
    fold(expr, MAX_FOLDING_DEPTH)
}

fn fold(expr: &Expr, depth: u32) -> Option<Cow<'_, [u8]>> {
    let joins = match &expr.kind {
        Kind::Literal(text) => return Some(Cow::Borrowed(text)),
        Kind::Chain(links) => links[1..].iter().all(|link| link.operator == Operator::Concat),
        Kind::Call(call) => matches!(&*call.name, b"concat" | b"add_slot_suffix"),
        _ => false,
    };
    let depth = depth.checked_sub(1).filter(|_| joins)?;
    let mut text = Vec::new();
    for part in expr.children() {
        text.extend_from_slice(&fold(part, depth)?);
    }
    Some(text.into())
}
