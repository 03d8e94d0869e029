//! Running other programs.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::table::{Row, always, since};
use super::{Call, Cause, Explain, Outcome, Value};
use crate::device::{self, Finished, Program};

pub const ROWS: &[Row] = &[
    Row::writing(
        "run_program",
        &[always("path[, argument...]")],
        run_program,
        "Runs a program, with no shell and no search of `PATH`. Gives the wait status: `0`, the exit code times 256, or a signal. Every status is true.",
    ),
    Row::writing(
        "tune2fs",
        &[since("argument...", 51)],
        tune2fs,
        "Runs the recovery's `tune2fs`. Aborts if that is missing or fails.",
    ),
];

/// What a program that cannot be started looks like in the originals: exit code 1.
const NOT_STARTED: i32 = 256;

/// Call [`Call::settle`] first: the program may unmount what has been written, and with it our
/// chance to hear of an error, or may switch the device over to it.
pub fn start(
    call: &mut Call<'_, '_>,
    path: &Path,
    arguments: &[Vec<u8>],
    capture: bool,
) -> device::Result<Finished> {
    let arguments: Vec<&OsStr> =
        arguments.iter().map(|argument| OsStr::from_bytes(argument)).collect();
    let environment = [("UPDATE_PACKAGE", call.session.context.location.as_os_str())];
    log::info!("running {} with {} arguments", path.display(), arguments.len());
    call.session.ran_program = true;
    call.device().run(&Program { path, arguments: &arguments, environment: &environment, capture })
}

pub fn describe(program: &Path, wait_status: i32) -> String {
    match wait_status & 0x7f {
        0 => format!("{} exited with {}", program.display(), wait_status >> 8),
        signal => format!("{} was killed by signal {signal}", program.display()),
    }
}

fn run_program(call: &mut Call<'_, '_>) -> Outcome {
    let (path, arguments) = (call.path(0)?, call.texts(1)?);
    call.settle()?;
    let finished = start(call, &path, &arguments, false);
    let status = match call.tolerate(finished.quiet())? {
        None => NOT_STARTED,
        Some(Finished::NotRun | Finished::Ran { wait_status: 0, .. }) => 0,
        Some(Finished::Ran { wait_status, .. }) => {
            call.tolerate(Err(describe(&path, wait_status)).quiet())?.unwrap_or(wait_status)
        }
    };
    Ok(Value::text(status.to_string()))
}

fn tune2fs(call: &mut Call<'_, '_>) -> Outcome {
    const PLACES: [&str; 2] = ["/sbin/tune2fs", "/system/bin/tune2fs"];
    let arguments = call.texts(0)?;
    call.settle()?;
    let path = PLACES.map(Path::new).into_iter().find(|path| call.device().metadata(path).is_ok());
    let path = path.unwrap_or(Path::new(PLACES[0]));
    match start(call, path, &arguments, false) {
        Err(error) if error.is_missing() => {
            Err(format!("this recovery has neither {}", PLACES.join(" nor "))).fatal(Cause::Tune2fs)
        }
        Ok(Finished::Ran { wait_status, .. }) if wait_status != 0 => {
            Err(describe(path, wait_status)).fatal(Cause::Tune2fs)
        }
        other => other.fatal(Cause::Tune2fs).map(|_| Value::truth(true)),
    }
}
