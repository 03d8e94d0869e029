//! The script as text: whether it is edify at all, and what only this updater forgives.

use super::findings::{Finding, Findings, Text};
use crate::edify::{Parsed, Span, SyntaxError};
use crate::text;

const AMEND_COMMANDS: [&[u8]; 9] = [
    b"copy_dir",
    b"delete",
    b"delete_recursive",
    b"format",
    b"run_program",
    b"set_perm",
    b"show_progress",
    b"symlink",
    b"write_raw_image",
];
const OWN_BINARY: &str =
    "such a package needs its own shell script as update-binary; do not replace that";
const STATUS_6: &str = "this updater runs it; stock updaters stop with \"Status 6\"";

/// Tells whether the script is edify, even if faulty.
pub fn check(script: &Text<'_>, parsed: &Parsed, findings: &mut Findings) -> bool {
    if let Some(finding) = parsed.errors.first().and_then(|error| other_language(script, error)) {
        findings.add(finding);
        return false;
    }
    parsed.errors.iter().for_each(|error| findings.add(explain(script, error)));
    if let Some(tree) = &parsed.tree {
        check_bytes(script, findings);
        if parsed.errors.is_empty() && tree.calls().next().is_none() {
            findings.add(
                Finding::warning("no-effect", "the script calls no function, so it does nothing")
                    .at(script.at(tree.span)),
            );
        }
    }
    true
}

fn explain(script: &Text<'_>, error: &SyntaxError) -> Finding {
    let mut finding = Finding::error("syntax", &error.message);
    if error.span != (Span { start: 0, end: 0 }) {
        finding = finding.at(script.at(error.span));
    }
    if let Some((span, label)) = error.origin {
        finding = finding.because(script.at(span), label);
    }
    match error.help {
        Some(help) => finding.help(help),
        None => finding,
    }
}

fn other_language(script: &Text<'_>, first_error: &SyntaxError) -> Option<Finding> {
    let body = text::plain(script.bytes).ok()?;
    let lines: Vec<_> = text::content_lines(body).collect();
    // `copy_dir PACKAGE:a SYSTEM:a`: a command, then arguments without brackets.
    let is_amend = |line: &[u8]| match text::split_once(line, b' ') {
        Some((command, rest)) => AMEND_COMMANDS.contains(&command) && !rest.contains(&b'('),
        None => false,
    };
    let is_edify = |line: &[u8]| line.ends_with(b");");
    let mostly_edify = lines.iter().filter(|(_, line)| is_edify(line)).count() * 2 > lines.len();
    Some(if body.trim_ascii().is_empty() {
        Finding::error("dummy-script", "the script is empty").help(OWN_BINARY)
    } else if lines.is_empty() {
        Finding::error("dummy-script", "the script is a dummy: it has only comments")
            .at(script.at_line(1))
            .help(OWN_BINARY)
    } else if mostly_edify {
        return None;
    } else if body.starts_with(b"#!") {
        Finding::error("shell-script", "this is a shell script, not edify")
            .at(script.at_line(1))
            .help(OWN_BINARY)
    } else if let Some(&(line, _)) = lines.iter().find(|(_, line)| is_amend(line)) {
        Finding::error("amend", "this is amend, the script language of Android 1, not edify")
            .at(script.at_line(line))
            .help("in edify, `copy_dir PACKAGE:app SYSTEM:app` is `package_extract_dir(\"app\", \"/system/app\");`")
    } else if lines
        .iter()
        .any(|(_, line)| matches!(*line, b"fi" | b"done" | b"esac") || line.starts_with(b"echo "))
    {
        Finding::error("shell-script", "this looks like a shell script, not edify")
            .at(script.at(first_error.span))
            .help(OWN_BINARY)
    } else {
        return None;
    })
}

fn check_bytes(script: &Text<'_>, findings: &mut Findings) {
    let code = text::until_nul(script.bytes);
    let mark = code.len() - text::plain(code).map_or(code.len(), <[u8]>::len);
    if mark > 0 {
        let finding =
            Finding::warning("byte-order-mark", "the script starts with a byte-order mark (BOM)");
        findings.add(finding.at(script.at_bytes(0..mark)).help(STATUS_6));
    }
    if script.bytes[code.len()..].iter().any(|byte| *byte != 0 && !byte.is_ascii_whitespace()) {
        let finding =
            Finding::warning("nul", "a NUL byte ends the script, and the rest is ignored");
        findings.add(finding.at(script.at_bytes(code.len()..code.len() + 1)));
    }
    let (bare_return, open_comment) = scan(code);
    if let Some(at) = bare_return {
        let finding =
            Finding::warning("crlf", "the script has CRLF line ends (carriage returns), not LF");
        findings.add(finding.at(script.at_bytes(at..at)).help(STATUS_6));
    }
    if let Some(at) = open_comment {
        let finding = Finding::warning(
            "final-comment",
            "the last line is a comment with no newline after it",
        );
        findings.add(finding.at(script.at_bytes(at..code.len())).help(STATUS_6));
    }
}

/// Finds the first CR outside strings and comments, and a comment that reaches the end.
fn scan(code: &[u8]) -> (Option<usize>, Option<usize>) {
    let (mut bare_return, mut comment, mut in_string) = (None, None, false);
    let line_end = text::line_end(code);
    let mut bytes = code.iter().enumerate();
    while let Some((at, &byte)) = bytes.next() {
        match byte {
            _ if comment.is_some() && byte != line_end => {}
            b'\\' if in_string => drop(bytes.next()),
            b'"' => in_string = !in_string,
            _ if in_string => {}
            b'#' => comment = Some(at),
            _ => {
                comment = None;
                bare_return = bare_return.or((byte == b'\r').then_some(at));
            }
        }
    }
    (bare_return, comment)
}
