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
pub use grammar::{MAX_SCRIPT_SIZE, Parsed, parse};
pub use lines::Lines;
pub use nesting::with_stack_for;
pub use tree::{Call, Expr, Kind, Link, Operator, Span};

#[cfg(test)]
mod tests;

#[cfg(any(test, fuzzing, feature = "host"))]
pub fn with_deep_stack<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    with_stack_for(nesting::MAX_NESTING, work)
}
