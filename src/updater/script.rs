//! Reading, checking and running a package's script.

use std::io::Write;
use std::path::Path;

use super::report;
use crate::builtins::{self, Context, Function, Session, Stop};
use crate::device::Device;
use crate::edify::{self, Expr, Lines, MAX_SCRIPT_SIZE};
use crate::package::{Package, SCRIPT_ENTRY};
use crate::parallel::{Tuning, with_workers};
use crate::pipe::{Dialect, Pipe};

/// Room for any real script's tree, however little memory seems to be free.
const LEAST_TREE_MEMORY: usize = 16 << 20;

#[derive(Clone, Copy)]
pub struct Options<'a> {
    pub dialect: Dialect,
    pub retry: bool,
    /// As recovery gives it: a path, or `@` and the path of a block map.
    pub location: &'a Path,
    pub tuning: Tuning,
    pub functions: &'a [Function],
}

/// The exit statuses of the originals up to Android 10, which users search for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    /// Also when a simulated device took `reboot_now`.
    Success = 0,
    Usage = 1,
    UnknownApi = 2,
    BadPackage = 3,
    NoScript = 4,
    UnreadableScript = 5,
    SyntaxError = 6,
    Aborted = 7,
}

impl Status {
    pub fn code(self) -> u8 {
        self as u8
    }
}

/// Installs `package` on `device`, sending recovery's commands to `output`.
pub fn run(
    device: &dyn Device,
    package: &Package,
    output: &mut (dyn Write + Send),
    options: &Options<'_>,
) -> Status {
    let mut refuse = |status, message: String| {
        Pipe::new(output, options.dialect).print(message.as_bytes());
        status
    };
    let script = match package.entry(SCRIPT_ENTRY).map(|entry| entry.read(MAX_SCRIPT_SIZE)) {
        Ok(Ok(script)) => script,
        Ok(Err(error)) => return refuse(Status::UnreadableScript, error.to_string()),
        Err(error) => {
            return refuse(Status::NoScript, format!("{error}{}", report::why_no_script(package)));
        }
    };
    // The other half is for running it.
    let memory = (options.tuning.memory.saturating_sub(script.len()) / 2).max(LEAST_TREE_MEMORY);
    let (lines, parsed) = (Lines::new(&script), edify::parse_within(&script, memory));
    let unknown = parsed.tree.iter().flat_map(Expr::calls).filter(|call| {
        builtins::find(&call.name).is_none()
            && !options.functions.iter().any(|function| function.is_named(&call.name))
            && builtins::supplied_by(package, &call.name).is_none()
    });
    if let Some(message) = report::script_errors(&script, &lines, &parsed.errors, unknown) {
        return refuse(Status::SyntaxError, message);
    }
    let Some(tree) = &parsed.tree else { return Status::SyntaxError };

    let Options { dialect, retry, location, tuning, functions } = *options;
    let context = Context { device, package, location, lines: &lines, functions, retry, tuning };
    let patches_files = tree.calls().any(|call| call.name.starts_with(b"apply_patch"));
    let count = if patches_files { tuning.workers } else { 0 };
    edify::with_stack_for(parsed.nesting, || {
        let pipe = Pipe::new(output, dialect);
        match with_workers(count, |workers| Session::new(context, pipe, workers).run(tree)) {
            (Ok(()) | Err(Stop::Rebooted), _) => Status::Success,
            (Err(Stop::Abort(abort)), mut pipe) => {
                report::abort(&mut pipe, &abort);
                Status::Aborted
            }
        }
    })
}
