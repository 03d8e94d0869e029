//! What the user and recovery are told when an install fails.

use std::fmt::Write;

use crate::builtins::numbers::{self, Base};
use crate::builtins::{Abort, Cause};
use crate::edify::{Call, Lines, Span, SyntaxError};
use crate::package::{FUNCTIONS_FOLDER, Package, SCRIPT_ENTRY};
use crate::pipe::Pipe;
use crate::text;

/// More would push the first one off a recovery's screen.
const SHOWN_ERRORS: usize = 5;
/// Recovery's `error:` for an abort whose message has no code.
const NO_CODE: u32 = 25;

/// A hint to follow the news that the script is missing.
pub fn why_no_script(package: &Package) -> String {
    if package.entry(b"payload.bin").is_ok() {
        return "\nThis is an A/B package, which update_engine installs.".into();
    }
    if package.entry(b"META-INF/com/google/android/update-script").is_ok() {
        return "\nIts update-script is in Amend, the language before edify.".into();
    }
    let is_misplaced =
        |name: &[u8]| name.ends_with(SCRIPT_ENTRY) || name.ends_with(b"\\updater-script");
    let misplaced = package.entries(b"").find(|entry| is_misplaced(&entry.name));
    misplaced
        .map(|entry| {
            format!(
                "\nIt has \"{}\" instead; zip the folder's content, with / in names.",
                entry.shown_name()
            )
        })
        .unwrap_or_default()
}

/// `None` if the script can run.
pub fn script_errors<'a>(
    script: &[u8],
    lines: &Lines<'_>,
    errors: &[SyntaxError],
    unknown: impl Iterator<Item = &'a Call>,
) -> Option<String> {
    let quote = |span: Span, message: &str| {
        format!(
            "line {}, column {}: {message}\n  {}\n",
            lines.number(span),
            lines.column(span),
            lines.around(span)
        )
    };
    let mut report = String::new();
    for error in errors.iter().take(SHOWN_ERRORS) {
        report += &match error.span.range().is_empty() {
            true => format!("line 1: {}\n", error.message),
            false => quote(error.span, &error.message),
        };
        if let Some((span, note)) = error.origin {
            write!(report, "line {}: {note}\n  {}\n", lines.number(span), lines.around(span)).ok();
        }
        report.extend(error.help.map(|help| format!("{help}\n")));
    }
    let mut named: Vec<&[u8]> = Vec::new();
    for call in unknown {
        if !named.contains(&&*call.name) && named.len() < SHOWN_ERRORS {
            named.push(&call.name);
            report += &quote(
                call.name_span,
                &format!("unknown function \"{}\"", text::excerpt(&call.name)),
            );
        }
    }
    if !named.is_empty() {
        writeln!(
            report,
            "A package can supply its own functions in {}",
            text::show(FUNCTIONS_FOLDER)
        )
        .ok();
    }
    if !errors.is_empty()
        && (script.starts_with(b"#!")
            || script.starts_with(b"#MAGISK")
            || text::content_lines(script).next().is_none())
    {
        report += "This package probably needs its own update-binary, a shell script.\n";
    }
    (!report.is_empty()).then(|| report + "The script was not run, and nothing was changed.")
}

pub fn abort(pipe: &mut Pipe<'_>, abort: &Abort) {
    let is_blank = abort.message.iter().all(|&byte| byte == b'\n');
    pipe.print(if is_blank { b"script aborted (no error message)" } else { &abort.message });
    abort.context.iter().for_each(|line| pipe.print(format!("  {line}").as_bytes()));

    let code = |line: &[u8]| {
        numbers::leading(
            line.strip_prefix(b"E").filter(|rest| rest.first().is_some_and(u8::is_ascii_digit))?,
            Base::Decimal,
        )
    };
    let code: u32 = abort.message.rsplit(|&byte| byte == b'\n').find_map(code).unwrap_or(NO_CODE);
    pipe.record(&format!("error: {code}"));
    if let Some(cause) = abort.cause {
        pipe.record(&format!("cause: {}", cause as u32));
    }
    if matches!(abort.cause, Some(Cause::Patch | Cause::InputOutput)) {
        pipe.retry_update();
    }
}
