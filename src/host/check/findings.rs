//! What a check finds, and how that is shown.

use std::collections::BTreeMap;
use std::ops::Range;

use annotate_snippets::{Annotation, AnnotationKind, Group, Level, Renderer, Snippet};
use serde::Serialize;

use crate::edify::{Lines, Span};
use crate::host::output;
use crate::text;

/// One mistake, repeated by a generator, must not bury the others.
const MOST_OF_A_KIND: usize = 25;
/// The bytes of a long line that are shown on each side of a place in it.
const CONTEXT: usize = 80;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    /// It would fail on the device.
    Error,
    Warning,
    Note,
}

#[derive(Serialize)]
pub struct Finding {
    severity: Severity,
    code: &'static str,
    message: String,
    #[serde(flatten)]
    place: Option<Place>,
    /// Where the fault probably began.
    origin: Option<Place>,
    help: Option<String>,
}

#[derive(Serialize)]
pub struct Place {
    file: String,
    line: usize,
    column: usize,
    /// The line, or of a long line the part around the place.
    text: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    label: Option<&'static str>,
    #[serde(skip)]
    marked: Range<usize>,
}

/// A text that findings point into.
pub struct Text<'a> {
    name: String,
    pub bytes: &'a [u8],
    lines: Lines<'a>,
}

impl<'a> Text<'a> {
    pub fn new(name: String, bytes: &'a [u8]) -> Self {
        Self { name, bytes, lines: Lines::new(bytes) }
    }

    pub fn at(&self, span: Span) -> Place {
        let (start, column) = (span.start as usize, self.lines.column(span));
        let rest = &self.bytes[start..self.bytes.len().min(start + 2 * CONTEXT)];
        let rest = rest.split(|byte| b"\r\n".contains(byte)).next().unwrap_or_default();
        let (marked, after) = rest.split_at(span.range().len().min(rest.len()).min(CONTEXT));
        let before = &self.bytes[start - (column - 1).min(CONTEXT)..start];
        let shown = |bytes| {
            text::show(bytes)
                .replace('\u{feff}', "")
                .replace(|c: char| c.is_control() && c != '\t', "?")
        };
        let (before, marked) = (shown(before), shown(marked));
        Place {
            file: self.name.clone(),
            line: self.lines.number(span),
            column: if column <= CONTEXT { before.chars().count() + 1 } else { column },
            marked: before.len()..before.len() + marked.len(),
            text: [before, marked, shown(after)].concat(),
            label: None,
        }
    }

    pub fn at_bytes(&self, bytes: Range<usize>) -> Place {
        self.at(Span { start: bytes.start as u32, end: bytes.end as u32 })
    }

    /// A whole line, counted from 1.
    pub fn at_line(&self, line: usize) -> Place {
        let mut ends = memchr::memchr_iter(text::line_end(self.bytes), self.bytes);
        let start = line.checked_sub(2).map_or(Some(0), |index| Some(ends.nth(index)? + 1));
        self.at_bytes(start.unwrap_or(self.bytes.len())..self.bytes.len())
    }
}

impl Place {
    /// Blanks stand for the part of a long line that was left out, so that the column is right.
    fn left_out(&self) -> usize {
        (self.column - 1).saturating_sub(self.text[..self.marked.start].chars().count())
    }

    fn mark(&self, kind: AnnotationKind) -> Annotation<'_> {
        let shift = self.left_out();
        kind.span(self.marked.start + shift..self.marked.end + shift).label(self.label)
    }

    fn snippet(&self, kind: AnnotationKind) -> Snippet<'_, Annotation<'_>> {
        let source = Snippet::source(" ".repeat(self.left_out()) + &self.text);
        source.path(output::printable(&self.file)).line_start(self.line).annotation(self.mark(kind))
    }
}

impl Finding {
    pub fn new(severity: Severity, code: &'static str, message: impl ToString) -> Self {
        Self { severity, code, message: message.to_string(), place: None, origin: None, help: None }
    }

    pub fn error(code: &'static str, message: impl ToString) -> Self {
        Self::new(Severity::Error, code, message)
    }

    pub fn warning(code: &'static str, message: impl ToString) -> Self {
        Self::new(Severity::Warning, code, message)
    }

    pub fn note(code: &'static str, message: impl ToString) -> Self {
        Self::new(Severity::Note, code, message)
    }

    pub fn at(self, place: Place) -> Self {
        Self { place: Some(place), ..self }
    }

    pub fn because(self, place: Place, label: &'static str) -> Self {
        Self { origin: Some(Place { label: Some(label), ..place }), ..self }
    }

    pub fn help(self, help: impl ToString) -> Self {
        Self { help: Some(help.to_string()), ..self }
    }

    pub fn render(&self, renderer: &Renderer) -> String {
        let level = match self.severity {
            Severity::Error => Level::ERROR,
            Severity::Warning => Level::WARNING,
            Severity::Note => Level::NOTE,
        };
        let title = level.primary_title(output::printable(&self.message)).id(self.code);
        let mut snippets: Vec<_> =
            self.place.iter().map(|place| place.snippet(AnnotationKind::Primary)).collect();
        match (&self.place, &self.origin) {
            (Some(place), Some(origin))
                if (place.line, &place.text) == (origin.line, &origin.text) =>
            {
                snippets = vec![
                    place
                        .snippet(AnnotationKind::Primary)
                        .annotation(origin.mark(AnnotationKind::Context)),
                ];
            }
            (_, origin) => {
                snippets.extend(origin.iter().map(|origin| origin.snippet(AnnotationKind::Context)))
            }
        }
        let group = Group::with_title(title).elements(snippets);
        let help = self.help.iter().map(|help| Level::HELP.message(output::printable(help)));
        renderer.render(&[group.elements(help)])
    }
}

#[derive(Default)]
pub struct Findings {
    kept: Vec<Finding>,
    counts: BTreeMap<(Severity, &'static str), usize>,
}

impl Findings {
    pub fn add(&mut self, finding: Finding) {
        let count = self.counts.entry((finding.severity, finding.code)).or_default();
        *count += 1;
        if *count <= MOST_OF_A_KIND {
            self.kept.push(finding);
        }
    }

    pub fn count(&self, severity: Severity) -> usize {
        self.counts.iter().filter(|((of, _), _)| *of == severity).map(|(_, count)| count).sum()
    }

    pub fn has(&self, code: &str) -> bool {
        self.counts.keys().any(|(_, found)| *found == code)
    }

    /// Those about the package first, then by file and line.
    pub fn into_sorted(mut self) -> Vec<Finding> {
        self.kept.sort_by_cached_key(|finding| {
            finding.place.as_ref().map(|place| (place.file.clone(), place.line, place.column))
        });
        for (&(_, code), &count) in self.counts.iter().filter(|&(_, &count)| count > MOST_OF_A_KIND)
        {
            let left_out = count - MOST_OF_A_KIND;
            self.kept
                .push(Finding::note(code, format!("{left_out} more of this kind are not shown")));
        }
        self.kept
    }
}
