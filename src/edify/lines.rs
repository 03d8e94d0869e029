//! From byte offsets to lines.

use memchr::{memchr, memchr_iter, memrchr};

use super::tree::Span;
use crate::text;

/// An index of every line could be four times as large as the script.
const STRIDE: usize = 256;

pub struct Lines<'a> {
    script: &'a [u8],
    line_end: u8,
    /// The line's number at each multiple of [`STRIDE`].
    numbers: Vec<u32>,
}

impl<'a> Lines<'a> {
    pub fn new(script: &'a [u8]) -> Self {
        let (line_end, mut number) = (text::line_end(script), 1);
        let mut numbers = vec![number];
        for part in script.chunks(STRIDE) {
            number += memchr_iter(line_end, part).count() as u32;
            numbers.push(number);
        }
        Self { script, line_end, numbers }
    }

    /// The line on which `span` starts, counted from 1.
    pub fn number(&self, span: Span) -> usize {
        let at = span.range().start;
        let since_index = &self.script[at - at % STRIDE..at];
        self.numbers[at / STRIDE] as usize + memchr_iter(self.line_end, since_index).count()
    }

    /// The byte of its line at which `span` starts, counted from 1.
    pub fn column(&self, span: Span) -> usize {
        let at = span.range().start;
        memrchr(self.line_end, &self.script[..at]).map_or(at + 1, |end| at - end)
    }

    pub fn source(&self, span: Span) -> &'a [u8] {
        &self.script[span.range()]
    }

    /// The text of its line; of a long line, the part around its start.
    pub fn around(&self, span: Span) -> String {
        const BEFORE: usize = 60;
        let before = self.column(span) - 1;
        let rest = &self.script[span.range().start - before.min(BEFORE)..];
        let line = &rest[..memchr(self.line_end, rest).unwrap_or(rest.len())];
        let cut = if before > BEFORE { "..." } else { "" };
        format!("{cut}{}", text::excerpt(line.trim_ascii()))
    }
}
