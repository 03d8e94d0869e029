//! From byte offsets to lines.

use super::tree::Span;
use crate::text;

pub struct Lines<'a> {
    script: &'a [u8],
    starts: Vec<u32>,
}

impl<'a> Lines<'a> {
    pub fn new(script: &'a [u8]) -> Self {
        let ends = memchr::memchr_iter(text::line_end(script), script);
        Self { script, starts: std::iter::once(0).chain(ends.map(|end| end as u32 + 1)).collect() }
    }

    /// The line on which `span` starts, counted from 1.
    pub fn number(&self, span: Span) -> usize {
        self.starts.partition_point(|&start| start <= span.start)
    }

    /// The byte of its line at which `span` starts, counted from 1.
    pub fn column(&self, span: Span) -> usize {
        (span.start - self.starts[self.number(span) - 1]) as usize + 1
    }

    pub fn source(&self, span: Span) -> &'a [u8] {
        &self.script[span.range()]
    }

    /// The text of its line; of a long line, the part around its start.
    pub fn around(&self, span: Span) -> String {
        const BEFORE: usize = 60;
        let number = self.number(span);
        let line_start = self.starts[number - 1] as usize;
        let end = self.starts.get(number).map_or(self.script.len(), |&next| next as usize);
        let start = line_start.max((span.start as usize).saturating_sub(BEFORE));
        let cut = if start > line_start { "..." } else { "" };
        format!("{cut}{}", text::excerpt(self.script[start..end].trim_ascii()))
    }
}
