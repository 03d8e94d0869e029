//! The meaning of operators and `if`. Functions are the host's business.

use super::tree::{Call, Expr, Kind, Link, Operator, Span};

pub enum Value<Blob> {
    /// Empty is false, and all else is true.
    Text(Vec<u8>),
    Blob(Blob),
}

impl<Blob> Value<Blob> {
    pub fn text(text: impl Into<Vec<u8>>) -> Self {
        Self::Text(text.into())
    }

    pub fn truth(holds: bool) -> Self {
        Self::text(if holds { "t" } else { "" })
    }
}

/// Where an expression stands in the script.
#[derive(Clone, Copy)]
pub struct Place<'s> {
    /// Nothing will look at its value.
    pub discarded: bool,
    /// The statements after the one that it is in.
    pub following: &'s [Link],
}

impl Place<'_> {
    pub const WHOLE_SCRIPT: Self = Self { discarded: true, following: &[] };

    pub fn used(self) -> Self {
        Self { discarded: false, ..self }
    }
}

pub trait Host<'s> {
    type Blob;
    type Abort;

    /// The arguments are unevaluated; the function decides which of them run.
    fn call(&mut self, call: &'s Call, place: Place<'s>) -> Result<Value<Self::Blob>, Self::Abort>;
    /// The expression at `span` gave a blob where text is needed.
    fn blob_as_text(&mut self, blob: Self::Blob, span: Span) -> Result<Vec<u8>, Self::Abort>;
    /// The expression at `span` gave `text` to a comparison.
    fn compared(&mut self, span: Span, text: &[u8]);
}

pub fn evaluate<'s, H: Host<'s>>(
    host: &mut H,
    expr: &'s Expr,
    place: Place<'s>,
) -> Result<Value<H::Blob>, H::Abort> {
    match &expr.kind {
        Kind::Literal(text) => Ok(Value::text(&**text)),
        Kind::Call(call) => host.call(call, place),
        Kind::Not { count, operand } => {
            Ok(Value::truth(evaluate_text(host, operand, place)?.is_empty() == (count % 2 == 1)))
        }
        Kind::If(parts) => {
            let holds = !evaluate_text(host, &parts[0], place)?.is_empty();
            parts
                .get(if holds { 1 } else { 2 })
                .map_or(Ok(Value::truth(false)), |branch| evaluate(host, branch, place))
        }
        Kind::Chain(links) => chain(host, links, place),
    }
}

pub fn evaluate_text<'s, H: Host<'s>>(
    host: &mut H,
    expr: &'s Expr,
    place: Place<'s>,
) -> Result<Vec<u8>, H::Abort> {
    let value = evaluate(host, expr, place.used())?;
    into_text(host, value, expr.span)
}

fn into_text<'s, H: Host<'s>>(
    host: &mut H,
    value: Value<H::Blob>,
    span: Span,
) -> Result<Vec<u8>, H::Abort> {
    match value {
        Value::Text(text) => Ok(text),
        Value::Blob(blob) => host.blob_as_text(blob, span),
    }
}

fn chain<'s, H: Host<'s>>(
    host: &mut H,
    links: &'s [Link],
    outer: Place<'s>,
) -> Result<Value<H::Blob>, H::Abort> {
    let mut value = Value::truth(false);
    let mut so_far = Span { start: 0, end: 0 };
    for (index, Link { operator, operand }) in links.iter().enumerate() {
        let place = match &links[index + 1..] {
            [] => outer,
            following @ [Link { operator: Operator::Sequence, .. }, ..] => {
                Place { discarded: true, following }
            }
            _ => outer.used(),
        };
        value = if *operator == Operator::Sequence {
            so_far = operand.span;
            evaluate(host, operand, place)?
        } else {
            let left = into_text(host, value, so_far)?;
            let result = combine(host, (left, so_far), *operator, operand, place)?;
            so_far.end = operand.span.end;
            result
        };
    }
    Ok(value)
}

fn combine<'s, H: Host<'s>>(
    host: &mut H,
    (mut left, left_span): (Vec<u8>, Span),
    operator: Operator,
    operand: &'s Expr,
    place: Place<'s>,
) -> Result<Value<H::Blob>, H::Abort> {
    match operator {
        Operator::Or if !left.is_empty() => Ok(Value::Text(left)),
        Operator::And if left.is_empty() => Ok(Value::Text(left)),
        Operator::Sequence | Operator::Or | Operator::And => evaluate(host, operand, place),
        Operator::Concat => {
            left.extend_from_slice(&evaluate_text(host, operand, place)?);
            Ok(Value::Text(left))
        }
        Operator::Equal | Operator::NotEqual => {
            let right = evaluate_text(host, operand, place)?;
            host.compared(left_span, &left);
            host.compared(operand.span, &right);
            Ok(Value::truth((left == right) == (operator == Operator::Equal)))
        }
    }
}
