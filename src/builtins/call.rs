//! One call of a function, as its implementation sees it.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use super::{Blob, Explain, Failure, Outcome, Reason, Session, Severity, Stop, Value};
use crate::device::Device;
use crate::edify::{self, Host, Place};
use crate::text;

pub struct Call<'c, 's> {
    pub session: &'c mut Session<'s>,
    pub node: &'s edify::Call,
    pub place: Place<'s>,
    pub changes_device: bool,
}

pub fn into_path(text: Vec<u8>) -> PathBuf {
    OsString::from_vec(text).into()
}

impl<'s> Call<'_, 's> {
    pub fn device(&self) -> &'s dyn Device {
        self.session.context.device
    }

    pub fn count(&self) -> usize {
        self.node.arguments.len()
    }

    /// Patches may run ahead of one another, and share a sync, but nothing else may pass them.
    pub fn begin(&mut self) -> Outcome<()> {
        let is_part_of_patch = matches!(
            (&*self.node.name, self.count()),
            (b"apply_patch", _) | (b"package_extract_file", 1)
        );
        if self.changes_device && !is_part_of_patch {
            self.session.look_ahead.clear();
            if self.session.unsynced.has_patches {
                self.settle()?;
            }
        }
        Ok(())
    }

    /// Makes every change to files so far durable. Those changes were reported as done, so a failure aborts.
    pub fn settle(&mut self) -> Outcome<()> {
        self.session.unsynced.settle(self.device()).failing(Severity::Fatal)
    }

    /// Evaluates an argument. Do so once for each, from left to right.
    pub fn value(&mut self, index: usize) -> Outcome {
        Ok(edify::evaluate(self.session, &self.node.arguments[index], self.place.used())?)
    }

    pub fn text(&mut self, index: usize) -> Outcome<Vec<u8>> {
        Ok(edify::evaluate_text(self.session, &self.node.arguments[index], self.place)?)
    }

    /// Like [`Call::text`], for a value that a failed `assert` should show.
    pub fn compared_text(&mut self, index: usize) -> Outcome<Vec<u8>> {
        let text = self.text(index)?;
        self.session.compared(self.node.arguments[index].span, &text);
        Ok(text)
    }

    pub fn path(&mut self, index: usize) -> Outcome<PathBuf> {
        self.text(index).map(into_path)
    }

    /// Aborts if the argument is empty.
    pub fn filled(&mut self, index: usize) -> Outcome<Vec<u8>> {
        match self.text(index)? {
            text if text.is_empty() => {
                Err(Failure::arguments(format!("argument {} is empty", index + 1)))
            }
            text => Ok(text),
        }
    }

    /// The arguments from `first` on.
    pub fn texts(&mut self, first: usize) -> Outcome<Vec<Vec<u8>>> {
        (first..self.count()).map(|index| self.text(index)).collect()
    }

    pub fn paths(&mut self, first: usize) -> Outcome<Vec<PathBuf>> {
        Ok(self.texts(first)?.into_iter().map(into_path).collect())
    }

    /// A blob, or the reason why the argument is none.
    pub fn blob(&mut self, index: usize) -> Outcome<Result<Blob, Reason>> {
        Ok(match self.value(index)? {
            Value::Blob(blob) => Ok(blob),
            Value::Text(text) => {
                let (number, text) = (index + 1, text::excerpt(&text));
                let message = format!(
                    "argument {number} must be data, as from package_extract_file, not the text \"{text}\""
                );
                Err(Reason::from(message).because(super::Cause::Arguments))
            }
        })
    }

    /// Reports a failure and goes on with `None`, unless it ends the script.
    pub fn tolerate<T>(&mut self, outcome: Outcome<T>) -> Result<Option<T>, Stop> {
        let (mut severity, reason) = match outcome {
            Ok(value) => return Ok(Some(value)),
            Err(Failure::Stop(stop)) => return Err(stop),
            Err(Failure::Of(severity, reason)) => (severity, reason),
        };
        if self.changes_device && reason.is_fault_of_medium() {
            severity = severity.max(Severity::Grave);
        }
        let reason = reason.about(text::show(&self.node.name));
        self.session
            .fail(self.node.name_span, self.place.discarded, severity, reason)
            .map(|()| None)
    }

    /// Shows something that the user should know, although the call goes on.
    pub fn warn(&mut self, message: String) {
        let line = self.session.context.lines.number(self.node.name_span);
        self.session
            .screen
            .pipe
            .print(format!("line {line}: {}: {message}", text::show(&self.node.name)).as_bytes());
    }
}
