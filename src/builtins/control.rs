//! The functions that belong to the language itself.

use super::numbers::{self, Base};
use super::table::{Row, always};
use super::{Call, Explain, Outcome, Value};
use crate::{edify, text};

pub const ROWS: &[Row] = &[
    Row::reading(
        "ifelse",
        &[always("condition, then[, otherwise]")],
        ifelse,
        "The same as `if`; only the branch taken runs.",
    ),
    Row::reading(
        "abort",
        &[always("[message...]")],
        abort,
        "Ends the script with status 7 and shows the first argument.",
    ),
    Row::reading(
        "assert",
        &[always("[condition...]")],
        assert,
        "Aborts at the first false argument, showing its text and the values it compared. Gives false.",
    ),
    Row::reading("concat", &[always("[text...]")], concat, "Joins its arguments."),
    Row::reading(
        "is_substring",
        &[always("needle, haystack...")],
        is_substring,
        "Whether the first text occurs in the second.",
    ),
    Row::reading(
        "less_than_int",
        &[always("a, b")],
        less_than_int,
        "Compares 64-bit integers, decimal or `0x`. False if either is not a number.",
    ),
    Row::reading(
        "greater_than_int",
        &[always("a, b")],
        greater_than_int,
        "The reverse of `less_than_int`.",
    ),
    Row::reading("stdout", &[always("[text...]")], stdout, "Writes to the log. Gives false."),
    Row::reading(
        "sleep",
        &[always("seconds...")],
        sleep,
        "Waits whole seconds, and gives its argument.",
    ),
];

fn ifelse(call: &mut Call<'_, '_>) -> Outcome {
    let branch = if call.text(0)?.is_empty() { 2 } else { 1 };
    match call.node.arguments.get(branch) {
        Some(branch) => Ok(edify::evaluate(call.session, branch, call.place)?),
        None => Ok(Value::truth(false)),
    }
}

fn abort(call: &mut Call<'_, '_>) -> Outcome {
    let message = if call.count() > 0 { call.text(0)? } else { b"called abort()".into() };
    let line = call.session.context.lines.number(call.node.name_span);
    Err(call.session.abort(message, vec![format!("aborted at line {line} of the script")]).into())
}

fn assert(call: &mut Call<'_, '_>) -> Outcome {
    for (index, argument) in call.node.arguments.iter().enumerate() {
        let outer = call.session.compared.replace(Vec::new());
        let holds = call.text(index);
        let mut context = std::mem::replace(&mut call.session.compared, outer).unwrap_or_default();
        if holds?.is_empty() {
            let lines = call.session.context.lines;
            context.insert(
                0,
                format!("aborted at line {} of the script", lines.number(argument.span)),
            );
            return Err(call
                .session
                .abort([b"assert failed: ", lines.source(argument.span)].concat(), context)
                .into());
        }
    }
    Ok(Value::truth(false))
}

fn concat(call: &mut Call<'_, '_>) -> Outcome {
    Ok(Value::Text(call.texts(0)?.concat()))
}

fn is_substring(call: &mut Call<'_, '_>) -> Outcome {
    let (needle, haystack) = (call.compared_text(0)?, call.compared_text(1)?);
    Ok(Value::truth(memchr::memmem::find(&haystack, &needle).is_some()))
}

fn integers(call: &mut Call<'_, '_>) -> Outcome<(i64, i64)> {
    let (a, b) = (call.compared_text(0)?, call.compared_text(1)?);
    let parse = |operand: &[u8]| {
        numbers::whole(operand, Base::DecimalOrHex)
            .ok_or_else(|| format!("\"{}\" is not a number", text::excerpt(operand)))
            .quiet()
    };
    Ok((parse(&a)?, parse(&b)?))
}

fn less_than_int(call: &mut Call<'_, '_>) -> Outcome {
    integers(call).map(|(a, b)| Value::truth(a < b))
}

fn greater_than_int(call: &mut Call<'_, '_>) -> Outcome {
    integers(call).map(|(a, b)| Value::truth(a > b))
}

fn stdout(call: &mut Call<'_, '_>) -> Outcome {
    for index in 0..call.count() {
        let text = call.text(index)?;
        call.session.screen.log(&text);
    }
    Ok(Value::truth(false))
}

fn sleep(call: &mut Call<'_, '_>) -> Outcome {
    let seconds = call.text(0)?;
    call.device().sleep(numbers::leading(&seconds, Base::Decimal).unwrap_or(0));
    Ok(Value::Text(seconds))
}
