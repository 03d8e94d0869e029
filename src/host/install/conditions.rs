//! The property values that let a script get past its own checks.

use std::collections::BTreeMap;

use crate::edify::{Expr, Kind, Operator};
use crate::host::reading::script::{Part, aborts, branches, constant};
use crate::text;

#[derive(Default)]
pub struct Conditions {
    pub properties: BTreeMap<String, String>,
    /// What `file_getprop` should find, by path.
    pub files: BTreeMap<String, BTreeMap<String, String>>,
}

/// A part of the script, and the truth that it must have if an abort depends on it.
type Demand<'a> = (Part<'a>, Option<bool>);

impl Conditions {
    /// Where a script accepts several values, the first is taken.
    pub fn of(tree: &Expr) -> Self {
        let mut conditions = Self::default();
        let mut pending = vec![(Part::of(tree), None)];
        while let Some((part, wanted)) = pending.pop() {
            conditions.satisfy(part, wanted);
            pending.extend(demands_on_parts((part, wanted)).into_iter().rev());
        }
        conditions
    }

    fn satisfy(&mut self, part: Part<'_>, wanted: Option<bool>) {
        match (part, wanted) {
            (Part::Operation(left, Operator::Equal, right), Some(true))
            | (Part::Operation(left, Operator::NotEqual, right), Some(false)) => {
                self.equate(Part::of_links(left), Part::of(right));
            }
            (Part::Single(Expr { kind: Kind::Call(call), .. }), _) => {
                match (&*call.name, &*call.arguments, wanted) {
                    (b"file_getprop", [path, _], _) => {
                        if let Some(path) = shown(path) {
                            self.files.entry(path).or_default();
                        }
                    }
                    (b"is_substring", [needle, haystack], Some(true)) => {
                        self.equate(Part::of(needle), Part::of(haystack))
                    }
                    (b"less_than_int", [less, more], Some(strictly))
                    | (b"greater_than_int", [more, less], Some(strictly)) => {
                        self.order(less, more, strictly);
                    }
                    _ => {}
                }
            }
            _ => {}
        }
    }

    fn equate(&mut self, left: Part<'_>, right: Part<'_>) {
        for (lookup, value) in [(left, right), (right, left)] {
            if let (Part::Single(lookup), Some(value)) = (lookup, value.constant()) {
                self.assign(lookup, String::from_utf8(value.into_owned()).ok());
            }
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

fn demands_on_parts((part, wanted): Demand<'_>) -> Vec<Demand<'_>> {
    match part {
        Part::Operation(left, operator, right) => {
            let (of_left, of_right) = match operator {
                Operator::Or | Operator::And if aborts(right) => {
                    (Some(operator == Operator::Or), None)
                }
                Operator::Or | Operator::And => (wanted, wanted),
                Operator::Sequence => (None, wanted),
                _ => (None, None),
            };
            vec![(Part::of_links(left), of_left), (Part::of(right), of_right)]
        }
        Part::Single(expr) => {
            let (of_first, of_others) = match (branches(expr), &expr.kind) {
                (Some((_, then, _)), _) if aborts(then) => (Some(false), wanted),
                (Some((_, _, otherwise)), _) => {
                    (otherwise.is_some_and(aborts).then_some(true), wanted)
                }
                (_, Kind::Not { count, .. }) => {
                    (wanted.map(|wanted| wanted == (count % 2 == 0)), None)
                }
                _ if expr.arguments_of("assert").is_some() => (Some(true), Some(true)),
                _ => (None, None),
            };
            let truths = std::iter::once(of_first).chain(std::iter::repeat(of_others));
            expr.children().map(Part::of).zip(truths).collect()
        }
    }
}

fn shown(expr: &Expr) -> Option<String> {
    String::from_utf8(constant(expr)?.into_owned()).ok()
}
