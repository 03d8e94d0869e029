//! Writing to the user. Unlike `println!`, nothing here panics.

use std::fmt::Display;
use std::io::{self, ErrorKind, Write};

use anyhow::{Context, Result};
use indicatif::BinaryBytes;
use serde::Serialize;

pub use crate::text::count;

/// Writes to standard output. A reader that has left, as `head` does, is no failure:
/// the work goes on and the exit code stays true.
pub fn bytes(data: &[u8]) -> Result<()> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(data).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        result => result.context("cannot write to standard output"),
    }
}

/// Writes a line to standard output.
pub fn line(text: impl Display) -> Result<()> {
    bytes(format!("{text}\n").as_bytes())
}

/// Writes a report as one JSON object, with the version of its format in front.
pub fn json(report: &impl Serialize) -> Result<()> {
    #[derive(Serialize)]
    struct Versioned<'a, T> {
        version: u32,
        #[serde(flatten)]
        report: &'a T,
    }
    line(serde_json::to_string_pretty(&Versioned { version: 1, report })?)
}

/// Writes a line to standard error.
pub fn note(text: impl Display) {
    // There is nowhere left to report a failure.
    let _ = writeln!(io::stderr(), "{text}");
}

pub fn warning(text: impl Display) {
    note(format_args!("warning: {text}"));
}

/// A size for people, such as "1.50 MiB".
pub fn size(bytes: u64) -> impl Display {
    BinaryBytes(bytes)
}

/// Text from a package, without the control characters that would steer a terminal.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() && character != '\t' {
            shown.extend(character.escape_default());
        } else {
            shown.push(character);
        }
    }
    shown
}
