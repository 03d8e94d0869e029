//! The syntax tree. Its depth follows the script's nesting, never its length.

use std::ops::Range;

/// Byte offsets into the script.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub start: u32,
    pub end: u32,
}

impl Span {
    pub fn range(self) -> Range<usize> {
        self.start as usize..self.end as usize
    }
}

#[derive(Debug)]
pub struct Expr {
    /// Includes enclosing brackets, but no final `;`.
    pub span: Span,
    pub kind: Kind,
}

#[derive(Debug)]
pub enum Kind {
    Literal(Box<[u8]>),
    Call(Box<Call>),
    /// `!`, written `count` times.
    Not {
        count: u32,
        operand: Box<Expr>,
    },
    /// The condition, the `then` branch and perhaps the `else` branch.
    If(Box<[Expr]>),
    /// Two or more operands, combined strictly from the left. The first operator is a `;` that does nothing.
    Chain(Box<[Link]>),
}

#[derive(Debug)]
pub struct Call {
    pub name: Box<[u8]>,
    pub name_span: Span,
    pub arguments: Box<[Expr]>,
}

#[derive(Debug)]
pub struct Link {
    pub operator: Operator,
    pub operand: Expr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operator {
    Sequence,
    Or,
    And,
    Equal,
    NotEqual,
    Concat,
}

impl Expr {
    pub fn literal(&self) -> Option<&[u8]> {
        match &self.kind {
            Kind::Literal(text) => Some(text),
            _ => None,
        }
    }

    /// Its arguments, if it is a call of `name`.
    pub fn arguments_of(&self, name: &str) -> Option<&[Expr]> {
        match &self.kind {
            Kind::Call(call) if *call.name == *name.as_bytes() => Some(&call.arguments),
            _ => None,
        }
    }

    /// Its direct parts, in source order.
    pub fn children(&self) -> impl DoubleEndedIterator<Item = &Expr> {
        let (plain, links): (&[Expr], &[Link]) = match &self.kind {
            Kind::Literal(_) => (&[], &[]),
            Kind::Call(call) => (&call.arguments, &[]),
            Kind::Not { operand, .. } => (std::slice::from_ref(operand), &[]),
            Kind::If(parts) => (parts, &[]),
            Kind::Chain(links) => (&[], links),
        };
        plain.iter().chain(links.iter().map(|link| &link.operand))
    }

    /// Every call in it, in source order, whether or not it would run.
    pub fn calls(&self) -> impl Iterator<Item = &Call> {
        // One entry for each level, so that a long script costs no memory here.
        let mut levels = Vec::new();
        let mut first = Some(self);
        std::iter::from_fn(move || {
            loop {
                let Some(expr) = first.take().or_else(|| Iterator::next(levels.last_mut()?)) else {
                    drop(levels.pop()?);
                    continue;
                };
                levels.push(expr.children());
                if let Kind::Call(call) = &expr.kind {
                    return Some(&**call);
                }
            }
        })
    }
}
