//! Writing edify text.

use std::fmt::Display;

/// The lexer of stock updaters up to 6.0 overruns its buffer on strings above 1023 bytes.
const LONGEST_STRING: usize = 1000;

#[derive(Default)]
pub struct Script(Vec<u8>);

impl Script {
    /// Adds text as it is, as whole lines.
    pub fn lines(&mut self, text: impl AsRef<[u8]>) {
        self.0.extend_from_slice(text.as_ref());
        if self.0.last().is_some_and(|&last| last != b'\n') {
            self.0.push(b'\n');
        }
    }

    pub fn statement(&mut self, expression: impl Display) {
        self.lines(format!("{expression};"));
    }

    pub fn print(&mut self, text: &str) {
        self.statement(format_args!("ui_print({})", quote(text)));
    }

    /// Gives the next steps a share of the progress bar, filled over `seconds` unless that is 0.
    pub fn progress(&mut self, share: f64, seconds: u32) {
        self.statement(format_args!("show_progress({share:.3}, {seconds})"));
    }

    /// Stock updaters carry on after most failures unless the script tests for them.
    pub fn assert(&mut self, condition: impl Display) {
        self.statement(format_args!("assert({condition})"));
    }

    pub fn require(&mut self, condition: impl Display, otherwise: &str) {
        self.statement(format_args!("{condition} ||\n    abort({})", quote(otherwise)));
    }

    /// Like [`Script::require`], with the value of an expression at the end of the message.
    pub fn require_showing(&mut self, condition: impl Display, otherwise: &str, value: &str) {
        let message = quote(otherwise);
        self.statement(format_args!("{condition} ||\n    abort({message} + {value} + \".\")"));
    }

    /// Calls a function with strings, one to a line, unless there are none.
    pub fn call(&mut self, function: &str, strings: impl IntoIterator<Item = impl AsRef<[u8]>>) {
        let quoted: Vec<String> = strings.into_iter().map(quote).collect();
        if !quoted.is_empty() {
            self.statement(format_args!("{function}({})", quoted.join(",\n    ")));
        }
    }
}

impl AsRef<[u8]> for Script {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

/// An expression in plain ASCII whose value is these bytes.
pub fn quote(bytes: impl AsRef<[u8]>) -> String {
    let mut quoted = String::from('"');
    for (index, &byte) in bytes.as_ref().iter().enumerate() {
        if index > 0 && index % LONGEST_STRING == 0 {
            quoted += "\" +\n    \"";
        }
        match byte {
            b'"' | b'\\' => quoted.extend(['\\', byte.into()]),
            b' '..=b'~' => quoted.push(byte.into()),
            _ => quoted += &format!("\\x{byte:02x}"),
        }
    }
    quoted + "\""
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn odd_bytes_are_escaped_and_long_strings_split() {
        assert_eq!(quote("a\"\\\né"), r#""a\"\\\x0a\xc3\xa9""#);
        let long = "x".repeat(LONGEST_STRING);
        assert_eq!(quote(format!("{long}y")), format!("\"{long}\" +\n    \"y\""));
    }
}
