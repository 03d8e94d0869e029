//! The edify language: grammar, syntax tree and evaluator. It knows nothing of Android.

mod diagnosis;
mod evaluate;
mod grammar;
mod lines;
mod nesting;
mod tokens;
mod tree;

pub use diagnosis::SyntaxError;
pub use evaluate::{Host, Place, Value, evaluate, evaluate_text};
#[cfg(any(test, fuzzing, feature = "host"))]
pub use grammar::parse;
pub use grammar::{MAX_SCRIPT_SIZE, parse_within};
pub use lines::Lines;
pub use nesting::with_stack_for;
pub use tree::{Call, Expr, Link, Span};
#[cfg(feature = "host")]
pub use {
    grammar::Parsed,
    tree::{Kind, Operator},
};

#[cfg(test)]
mod tests;
