//! The property values that let a script get past its own checks.

use std::collections::BTreeMap;

use crate::edify::{Expr, Kind, Link, Operator};
use crate::host::reading::script::{aborts, branches, constant};
use crate::text;

#[derive(Default)]
pub struct Conditions {
    pub properties: BTreeMap<String, String>,
    /// What `file_getprop` should find, by path.
    pub files: BTreeMap<String, BTreeMap<String, String>>,
}

impl Conditions {
    /// Where a script accepts several values, the first is taken.
    pub fn of(tree: &Expr) -> Self {
        let mut conditions = Self::default();
        // With each expression goes the truth that it must have, if an abort depends on it.
        let mut pending = vec![(tree, None)];
        while let Some((expr, wanted)) = pending.pop() {
            let first_child = pending.len();
            conditions.satisfy(expr, wanted);
            if let Some((condition, then, otherwise)) = branches(expr) {
                let avoids_abort = match (aborts(then), otherwise.is_some_and(aborts)) {
                    (false, false) => None,
                    (then_aborts, _) => Some(!then_aborts),
                };
                pending.extend([(condition, avoids_abort), (then, wanted)]);
                pending.extend(otherwise.map(|expr| (expr, wanted)));
            } else {
                let inner = wanted_of_parts(expr, wanted);
                pending.extend(expr.children().map(|child| (child, inner)));
            }
            pending[first_child..].reverse();
        }
        conditions
    }

    fn satisfy(&mut self, expr: &Expr, wanted: Option<bool>) {
        if let Some([path, _]) = expr.arguments_of("file_getprop") {
            shown(path).map(|path| self.files.entry(path).or_default());
        }
        let Some(wanted) = wanted else { return };
        if let Kind::Chain(links) = &expr.kind
            && let [Link { operand: left, .. }, Link { operator, operand: right }] = &**links
            && *operator == if wanted { Operator::Equal } else { Operator::NotEqual }
        {
            self.assign(left, shown(right));
            self.assign(right, shown(left));
        } else if let (Some([needle, haystack]), true) = (expr.arguments_of("is_substring"), wanted)
        {
            self.assign(haystack, shown(needle));
            self.assign(needle, shown(haystack));
        } else if let Some([less, more]) = expr.arguments_of("less_than_int") {
            self.order(less, more, wanted);
        } else if let Some([more, less]) = expr.arguments_of("greater_than_int") {
            self.order(less, more, wanted);
        }
    }

    fn order(&mut self, less: &Expr, more: &Expr, strictly: bool) {
        let beside = |other: &Expr, step: i64| {
            let number: i64 = text::decimal(&constant(other)?)?;
            Some(number.saturating_add(if strictly { step } else { 0 }).to_string())
        };
        self.assign(less, beside(more, -1));
        self.assign(more, beside(less, 1));
    }

    /// Does nothing unless `lookup` reads a property that has no value yet.
    fn assign(&mut self, lookup: &Expr, value: Option<String>) -> Option<()> {
        let value = value?;
        let (table, key) =
            match (lookup.arguments_of("getprop"), lookup.arguments_of("file_getprop")) {
                (Some([key]), _) => (&mut self.properties, key),
                (_, Some([path, key])) => (self.files.entry(shown(path)?).or_default(), key),
                _ => return None,
            };
        table.entry(shown(key)?).or_insert(value);
        Some(())
    }
}

fn wanted_of_parts(expr: &Expr, wanted: Option<bool>) -> Option<bool> {
    match &expr.kind {
        Kind::Not { count, .. } => wanted.map(|wanted| wanted == (count % 2 == 0)),
        Kind::Chain(links) => match links.last()? {
            Link { operator: Operator::Or, operand } if aborts(operand) => Some(true),
            Link { operator: Operator::And, operand } if aborts(operand) => Some(false),
            Link { operator: Operator::Or | Operator::And, .. } => wanted,
            _ => None,
        },
        _ => expr.arguments_of("assert").map(|_| true),
    }
}

fn shown(expr: &Expr) -> Option<String> {
    String::from_utf8(constant(expr)?.into_owned()).ok()
}
