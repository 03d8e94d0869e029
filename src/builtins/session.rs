//! One run of a script: what its functions share, and how their failures are dealt with.

use std::cell::OnceCell;
use std::collections::{BTreeMap, VecDeque};
use std::path::{Path, PathBuf};

use super::look_ahead::LookAhead;
use super::mounting::FailedMount;
use super::patching::PatchState;
use super::screen::Screen;
use super::{
    Abort, Blob, Call, Cause, Failure, Function, Reason, Severity, Stop, Value, table, vendor,
};
use crate::cache::Cache;
use crate::device::{Device, File};
use crate::edify::{self, Expr, Host, Lines, Place, Span};
use crate::labels::Labels;
use crate::package::Package;
use crate::parallel::{Tuning, Workers};
use crate::patch::Patcher;
use crate::pipe::Pipe;
use crate::text;
use crate::unsynced::Unsynced;

/// How much of `read_file` can be used as text.
const MAX_TEXT: usize = 16 << 20;
const REMEMBERED_FAILURES: usize = 3;
const REMEMBERED_VALUES: usize = 8;

/// What stays the same for the whole run.
#[derive(Clone, Copy)]
pub struct Context<'s> {
    pub device: &'s dyn Device,
    pub package: &'s Package,
    /// As recovery gave it: a path, or `@` and the path of a block map.
    pub location: &'s Path,
    pub lines: &'s Lines<'s>,
    pub functions: &'s [Function],
    pub retry: bool,
    pub tuning: Tuning,
}

impl<'s> Context<'s> {
    pub(super) fn cache(&self) -> Cache<'s> {
        let location = self.location.as_os_str().as_encoded_bytes();
        Cache {
            device: self.device,
            spared: text::path(location.strip_prefix(b"@").unwrap_or(location)),
        }
    }
}

pub struct Session<'s> {
    pub(super) context: Context<'s>,
    pub(super) screen: Screen<'s>,
    pub(super) look_ahead: LookAhead<'s>,
    pub(super) unsynced: Unsynced,
    pub(super) patches: PatchState,
    pub(super) failed_mounts: Vec<FailedMount>,
    /// The paths that `map_partition` gave.
    pub(super) mapped: Vec<PathBuf>,
    /// The partitions that the script has hashed or verified.
    pub(super) hashed: Vec<PathBuf>,
    /// Those hashed since the last change. Linux forgets what it read of a partition at its last close.
    pub(super) kept_open: BTreeMap<PathBuf, Box<dyn File>>,
    /// A program may have written anywhere.
    pub(super) ran_program: bool,
    pub(super) warned_of_attributes: bool,
    /// While an `assert` runs: the values that it has compared.
    pub(super) compared: Option<Vec<String>>,
    labels: OnceCell<Labels>,
    /// The last few that did not reach the screen.
    quiet_failures: VecDeque<String>,
    cause: Option<Cause>,
}

impl<'s> Session<'s> {
    pub fn new(context: Context<'s>, pipe: Pipe<'s>, workers: Workers<'s>) -> Self {
        Self {
            context,
            screen: Screen::new(pipe),
            look_ahead: LookAhead::new(workers, context.tuning),
            unsynced: Unsynced::default(),
            patches: PatchState::default(),
            failed_mounts: Vec::new(),
            mapped: Vec::new(),
            hashed: Vec::new(),
            kept_open: BTreeMap::new(),
            ran_program: false,
            warned_of_attributes: false,
            compared: None,
            labels: OnceCell::new(),
            quiet_failures: VecDeque::new(),
            cause: None,
        }
    }

    /// Runs the script and makes all that it did durable, however it ends.
    pub fn run(mut self, script: &'s Expr) -> (Result<(), Stop>, Pipe<'s>) {
        let result = edify::evaluate(&mut self, script, Place::WHOLE_SCRIPT);
        if let Ok(Value::Text(value)) = &result {
            log::info!("script succeeded: result was [{}]", text::excerpt(value));
        }
        self.look_ahead.clear();
        let result = match (result, self.settle_all()) {
            (Ok(_), Ok(())) => {
                self.remove_leftover_backup();
                Ok(())
            }
            (Ok(_), Err(reason)) => {
                let message = format!("the changes could not be saved: {}", reason.message).into();
                Err(Stop::Abort(Box::new(Abort {
                    message,
                    context: Vec::new(),
                    cause: reason.cause,
                })))
            }
            (Err(stop), settled) => {
                settled.unwrap_or_else(|reason| log::warn!("{}", reason.message));
                Err(stop)
            }
        };
        (result, self.screen.finish())
    }

    pub(super) fn settle_all(&mut self) -> Result<(), Reason> {
        self.unsynced.settle(self.context.device)?;
        if std::mem::take(&mut self.ran_program) {
            self.context.device.sync_all()?;
        }
        Ok(())
    }

    fn remove_leftover_backup(&mut self) {
        let sources = std::mem::take(&mut self.patches.sources);
        if !sources.is_empty() {
            let removed = self.patcher().remove_leftover(&sources).map_err(Reason::from);
            let settled = removed.and_then(|()| Ok(self.unsynced.settle(self.context.device)?));
            settled.unwrap_or_else(|reason| log::warn!("{}", reason.message));
        }
    }

    pub(super) fn patcher(&mut self) -> Patcher<'_> {
        Patcher {
            cache: self.context.cache(),
            tuning: self.context.tuning,
            unsynced: &mut self.unsynced,
        }
    }

    pub(super) fn label_for(&self, path: &Path) -> Option<&[u8]> {
        self.labels.get_or_init(|| Labels::load(self.context.device)).lookup(path)
    }

    /// Deals with a failure of the function at `span`. `Err` means that it ends the script.
    pub(super) fn fail(
        &mut self,
        span: Span,
        discarded: bool,
        severity: Severity,
        reason: Reason,
    ) -> Result<(), Stop> {
        let message = format!("line {}: {}", self.context.lines.number(span), reason.message);
        if severity > Severity::Quiet || reason.is_fault_of_medium() {
            self.cause = reason.cause.or(self.cause);
        }
        match severity {
            Severity::Quiet => {
                log::info!("{message}");
                if self.quiet_failures.len() == REMEMBERED_FAILURES {
                    self.quiet_failures.pop_front();
                }
                self.quiet_failures.push_back(message);
            }
            Severity::Fatal => return Err(self.abort(message.into(), Vec::new())),
            Severity::Grave if discarded => return Err(self.abort(message.into(), Vec::new())),
            Severity::Soft | Severity::Grave => self.screen.pipe.print(message.as_bytes()),
        }
        Ok(())
    }

    pub(super) fn abort(&mut self, message: Vec<u8>, mut context: Vec<String>) -> Stop {
        context
            .extend(self.quiet_failures.drain(..).map(|failure| format!("before that, {failure}")));
        Stop::Abort(Box::new(Abort { message, context, cause: self.cause }))
    }
}

/// What scripts call between hashing a partition and updating it, and that update.
fn leaves_partitions_alone(call: &edify::Call) -> bool {
    matches!(
        (&*call.name, call.arguments.len()),
        (b"apply_patch_space" | b"map_partition" | b"block_image_update", _)
            | (b"package_extract_file", 1)
    )
}

impl<'s> Host<'s> for Session<'s> {
    type Blob = Blob;
    type Abort = Stop;

    fn call(&mut self, node: &'s edify::Call, place: Place<'s>) -> Result<Value, Stop> {
        let row = table::find(&node.name);
        let changes_device = row.is_none_or(|row| row.changes_device);
        if changes_device && !leaves_partitions_alone(node) {
            self.kept_open.clear();
        }
        let mut call = Call { session: self, node, place, changes_device };
        let outcome = match row {
            Some(row) if !row.accepts(call.count()) => {
                let message = format!(
                    "it has {}; expected {}",
                    text::count(call.count(), "argument"),
                    row.usage()
                );
                Err(Failure::Of(row.miscount, Reason::from(message).because(Cause::Arguments)))
            }
            Some(row) => call.begin().and_then(|()| (row.run)(&mut call)),
            None => call.begin().and_then(|()| vendor::run(&mut call)),
        };
        Ok(call.tolerate(outcome)?.unwrap_or(Value::truth(false)))
    }

    fn blob_as_text(&mut self, blob: Blob, span: Span) -> Result<Vec<u8>, Stop> {
        let reason = match blob {
            Blob::Failed { serves_as_text: true, .. } => return Ok(Vec::new()),
            Blob::File(_) => match blob.bytes(MAX_TEXT) {
                Ok(text) => return Ok(text),
                Err(error) => error.into(),
            },
            _ => {
                let source = text::excerpt(self.context.lines.source(span));
                Reason::from(format!("{source} gives data, but text is needed here"))
                    .because(Cause::Arguments)
            }
        };
        self.fail(span, true, Severity::Fatal, reason).map(|()| Vec::new())
    }

    fn compared(&mut self, span: Span, value: &[u8]) {
        let Some(compared) = &mut self.compared else { return };
        let source = self.context.lines.source(span);
        let is_literal = source == value || source.get(1..source.len() - 1) == Some(value);
        let note = format!("{} is \"{}\"", text::excerpt(source), text::excerpt(value));
        if !is_literal && !compared.contains(&note) && compared.len() < REMEMBERED_VALUES {
            compared.push(note);
        }
    }
}
