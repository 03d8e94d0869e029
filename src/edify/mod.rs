//! The edify language: grammar, syntax tree and evaluator. It knows nothing of Android.

mod diagnosis;
mod evaluate;
mod grammar;
mod lines;
mod stack;
mod tokens;
mod tree;

pub use diagnosis::SyntaxError;
pub use evaluate::{Host, Place, Value, evaluate, evaluate_text};
pub use grammar::{MAX_SCRIPT_SIZE, Parsed, parse};
pub use lines::Lines;
pub use stack::with_deep_stack;
pub use tree::{Call, Expr, Kind, Link, Operator, Span};

#[cfg(test)]
mod tests;
